"""The variables of records.zarr."""

from pfcore.variables.base import Variable

RECORDS = {
    "observation": Variable(("record", "time", "channel"), "observation (NaN where missing)"),
    "state": Variable(("record", "time", "component"), "simulated state"),
}
