"""The database, and each feeder's records."""
