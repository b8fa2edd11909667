"""C37.118 on the network: sockets, timestamps, the alignment of senders, and replay."""
