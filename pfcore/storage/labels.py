"""What the analysis needs to know of a study's replications, beside their values."""

import xarray as xr

from pfcore.storage.attributes import common_attributes
from pfcore.storage.layout import report_times
from pfcore.study.study import Study
from pfcore.variables import make_dataset


def labels_of(study: Study, records: xr.Dataset) -> xr.Dataset:
    """The coordinates and attributes of the replications, with the records' own times."""
    coords = {
        "record": range(study.n_records),
        "filter": list(study.algorithms),
        "n_particles": study.particles,
        "time": report_times(study),
        "functional": study.functionals,
    }
    labels = make_dataset({}, {}, coords).assign_attrs(common_attributes(study))
    if "record_time" in records.coords:
        return labels.assign_coords(record_time=records["record_time"].variable.to_base_variable())
    return labels
