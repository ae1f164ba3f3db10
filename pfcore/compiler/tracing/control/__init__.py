"""Python's own loops, `is`, `try` and subscripts, which no symbol can intercept: rewritten as calls."""
