"""The process that judges one feeder's frames."""
