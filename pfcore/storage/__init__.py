"""Store results in Zarr, in such a way that they survive a killed process."""
