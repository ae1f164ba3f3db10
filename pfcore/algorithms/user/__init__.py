"""A filter of the user's own, as an Algorithm."""
