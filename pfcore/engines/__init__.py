"""The two particle loops, one in NumPy and one compiled. Both run any filter that is a Feynman-Kac model."""
