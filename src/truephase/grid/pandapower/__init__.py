"""pandapower networks, which are read as data and translated into OpenDSS commands."""
