"""IEEE C37.118.2 (2005 and 2011) frames, free of I/O so that files and sockets share it."""
