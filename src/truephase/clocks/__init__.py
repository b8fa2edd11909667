"""One window's clock offsets, with no memory of other windows."""
