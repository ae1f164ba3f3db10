"""The joint summary of a sweep."""

import json
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from pfcore.analysis import inputs
from pfcore.errors import PfcoreError
from pfcore.variables.summary import COORDINATES, SUMMARY, missing


def join_summaries(key: str, values: Sequence[Any], summaries: Sequence[xr.Dataset]) -> xr.Dataset:
    """The summaries of a sweep over `key`, along a leading `sweep` dimension.

    Its labels are the values if all are numbers, and otherwise their text. Functionals, ladders, times and
    the rest are united; what a value lacks is NaN, empty text, a flag of -1 or a count of 0.

    Parameters
    ----------
    key : str
        The swept key of the study file.
    values : sequence
        Its values.
    summaries : sequence of xarray.Dataset
        The summary for each value.

    Returns
    -------
    xarray.Dataset
        Every variable of a summary, with `sweep` before its other dimensions.

    Examples
    --------
    >>> import pfcore, xarray as xr
    >>> from pfcore import analysis
    >>> model, y = pfcore.models.LinearGaussian(), [0.5, -1.0, 0.3, 1.2]
    >>> rungs = [pfcore.run_filter(model, y, n, 100).assign_coords(n_particles=n) for n in (16, 128, 1024)]
    >>> runs, exact = xr.concat(rungs, "n_particles"), pfcore.exact_filter(model, y)
    >>> analysis.join_summaries("seed", [0, 1], [analysis.summarise(runs, exact)] * 2).sizes["sweep"]
    2
    """
    if not len(summaries) or len(values) != len(summaries):
        raise PfcoreError(f"{key}: need one summary for each value, not {len(summaries)} for {len(values)}")
    parts = [inputs.holding(summary, ("error_moment",), "a summary") for summary in summaries]
    coords: dict[Any, Any] = {"sweep": _labels(values)}
    for dim in dict.fromkeys(dim for part in parts for dim in part.dims):
        labels = np.concatenate([part[dim].values for part in parts if dim in part.dims])
        is_text = labels.dtype.kind in "OUT"
        coords[dim] = np.array(list(dict.fromkeys(labels.tolist())), object) if is_text else np.unique(labels)
    joint = xr.Dataset(coords={dim: (dim, coords[dim], {"long_name": COORDINATES[dim]}) for dim in coords})

    for name, entry in SUMMARY.items():
        if not any(name in part for part in parts):
            continue
        dims = ("sweep", *entry.dims)
        array = np.full([joint.sizes[dim] for dim in dims], missing(entry.dtype), entry.dtype)
        for row, part in enumerate(parts):
            if name in part:
                places = [joint.get_index(dim).get_indexer(part.get_index(dim)) for dim in entry.dims]
                array[row][np.ix_(*places)] = part[name].transpose(*entry.dims).values
        joint[name] = (dims, array, {"long_name": entry.long_name})
    times = [part.coords.get("record_time") for part in parts]
    if times[0] is not None and all(times[0].equals(other) for other in times):
        joint = joint.assign_coords(record_time=times[0].variable)
    return joint.assign_attrs(parts[0].attrs | _differing(parts) | {"sweep_key": key})


def _labels(values: Sequence[Any]) -> np.ndarray:
    if all(isinstance(value, Real) and not isinstance(value, bool) for value in values):
        return np.array(values)
    return np.array([v if isinstance(v, str) else json.dumps(v, default=str) for v in values], object)


def _differing(parts: list[xr.Dataset]) -> dict[str, Any]:
    """Attributes for which the first summary's would not speak for all."""
    attrs: dict[str, Any] = {}
    for name, separator in (("reference_method", ", "), ("reference_method_reason", " ")):
        if texts := dict.fromkeys(part.attrs[name] for part in parts if name in part.attrs):
            attrs[name] = separator.join(texts)
    if components := dict.fromkeys(text for part in parts for text in part.attrs.get("norm_of", ())):
        attrs["norm_of"] = list(components)
    return attrs
