"""The version of pfcore and of what it stores."""

__version__ = "0.3.0"

FORMAT_VERSION = 1
"""Layout of the Zarr stores. Raising it requires a tested migration."""

STREAM_VERSION = 3
"""Raise it with any change that makes a seed give other particles."""
