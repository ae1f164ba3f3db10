"""Reduce replications to moments and counts."""
