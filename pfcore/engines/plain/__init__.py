"""The NumPy engine, which defines what the compiled one must do."""
