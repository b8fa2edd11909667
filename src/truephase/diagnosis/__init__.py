"""Why a window does not fit: bad channels, wiring, bad meters, switching."""
