"""Prepare a model to run: as graphs if they agree with its Python, or else as plain Python or arrays."""
