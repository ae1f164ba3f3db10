"""The registry of stored variables: their dimensions, types and long names, in a module for each store."""

from pfcore.variables.registry import (
    COORDINATES,
    OPTIONAL,
    RECORDS,
    REFERENCE,
    REPLICATIONS,
    RUN,
    Status,
    Variable,
    make_dataset,
)

__all__ = [
    "COORDINATES",
    "OPTIONAL",
    "RECORDS",
    "REFERENCE",
    "REPLICATIONS",
    "RUN",
    "Status",
    "Variable",
    "make_dataset",
]
