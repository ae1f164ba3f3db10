"""Functions and random variates on whole vectors."""
