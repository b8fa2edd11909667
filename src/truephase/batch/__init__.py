"""One job on files: correct, calibrate, convert, inspect, init, check."""
