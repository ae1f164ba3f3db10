"""Dask: clusters, tasks and the driver that feeds them."""
