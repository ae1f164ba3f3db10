"""Arithmetic typed into a study file, as expression graphs."""
