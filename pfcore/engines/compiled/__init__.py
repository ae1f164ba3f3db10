"""The compiled engine: a filter's methods become kernels, and one loop in machine code calls them."""
