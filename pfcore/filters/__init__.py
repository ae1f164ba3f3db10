"""Particle filters: arrays in, arrays out."""
