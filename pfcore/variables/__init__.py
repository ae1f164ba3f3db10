"""The registry of stored variables, with their dimensions, types and long names."""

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
