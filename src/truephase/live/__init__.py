"""Live operation: stream client and server, the monitor, its database and its dashboard."""
