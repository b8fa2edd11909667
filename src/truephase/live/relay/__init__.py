"""The process that receives, repairs and publishes frames."""
