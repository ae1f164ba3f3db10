"""Observation records: reading them and simulating them."""
