"""The models that a study file can name."""
