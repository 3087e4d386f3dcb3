"""`coalescer run`: the wrapped command, its environment and its signals."""
