"""Trace a model's methods into expression graphs, and check the graphs against plain Python."""
