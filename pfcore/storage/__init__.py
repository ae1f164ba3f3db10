"""Zarr: the stores, and how they survive a kill."""
