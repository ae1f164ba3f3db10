"""A model made ready to run: traced where that is faithful, and as plain Python or arrays otherwise."""
