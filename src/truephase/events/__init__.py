"""Events: episodes of clocks, of channels and of the feeder, and the words for them."""
