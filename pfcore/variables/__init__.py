"""The registry of stored variables: their dimensions, types and long names, in a module for each store."""

from pfcore.variables.base import COORDINATES, Variable, make_dataset
from pfcore.variables.records import RECORDS
from pfcore.variables.reference import REFERENCE
from pfcore.variables.replications import OPTIONAL, REPLICATIONS, RUN, Status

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
