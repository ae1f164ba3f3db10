"""The loop that calls a filter's kernels, written as machine code for each kind of filter."""
