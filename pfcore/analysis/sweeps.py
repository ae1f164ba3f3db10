"""The joint summary of a sweep, or of the points of `at`."""

import json
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from pfcore.analysis import inputs
from pfcore.analysis.crossing import Needed
from pfcore.errors import PfcoreError
from pfcore.variables import questions
from pfcore.variables.summary import COORDINATES, SUMMARY, blank, missing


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
    parts = [inputs.holding(summary, ("rms_error", "replications"), "a summary") for summary in summaries]
    coords: dict[Any, Any] = {"sweep": _labels(values)}
    for dim in dict.fromkeys(dim for part in parts for dim in part.dims):
        labels = np.concatenate([part[dim].values for part in parts if dim in part.dims])
        is_text = labels.dtype.kind in "OUT"
        coords[dim] = np.array(list(dict.fromkeys(labels.tolist())), object) if is_text else np.unique(labels)
    joint = xr.Dataset(coords={dim: (dim, coords[dim], {"long_name": COORDINATES[dim]}) for dim in coords})

    for name, entry in (SUMMARY | questions.TRUTH).items():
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


def joint_summary(study: Mapping[str, Any], summaries: Sequence[xr.Dataset]) -> xr.Dataset:
    """The summary of a resolved study with `sweep` or `at`, from those of its sub-studies.

    A point of `at` is labelled by the first row that holds it, counted from 1.
    """
    if "points" not in study:
        ((key, values),) = study["sweep"].items()
        return join_summaries(key, values, summaries).assign_attrs(study=dict(study))
    joint = join_summaries("at", study["points"]["rows"], summaries).assign_attrs(study=dict(study))
    coords = {str(dim): joint[dim].values for dim in joint.dims}
    values = {"point_repeats": np.array(study["points"]["repeats"], np.int64)}
    for name, serving in questions.SERVING.items():
        if name in joint:
            fields = [joint[each].values for each in Needed().named(name)]
            values |= blank({each: questions.POINTS[each] for each in Needed().named(serving)}, coords)
            for index in np.ndindex(fields[0].shape[1:]):
                counts = [Needed(*row) for row in zip(*(each[:, *index] for each in fields), strict=True)]
                for each, value in serving_most(counts, values["point_repeats"]).named(serving).items():
                    values[each][index] = value
    return joint.assign(questions.labelled(values, coords).data_vars)


def serving_most(counts: Sequence[Needed], repeats: np.ndarray) -> Needed:
    """The least N that serves 90% of the rows, given each point's N and how many rows hold that point.

    A point whose N is unknown counts as not served. The interval's ends are the same quantile of the points'.
    """

    def deciding(*keys: np.ndarray) -> int:
        order = np.lexsort(keys)
        return int(order[np.argmax(repeats[order].cumsum() >= questions.SERVED_SHARE * repeats.sum() - 1e-9)])

    value, low, high = (np.array([each[field] for each in counts], float) for field in range(3))
    found = counts[deciding(np.isinf(value), np.where(np.isnan(value), np.inf, value))]
    if np.isnan(found.low):
        return found
    low, high = np.where(np.isnan(low), 1, low), np.where(np.isnan(high), np.inf, high)
    return found._replace(low=low[deciding(low)], high=high[deciding(high)])


def _labels(values: Sequence[Any]) -> np.ndarray:
    if all(isinstance(value, Real) and not isinstance(value, bool) for value in values):
        return np.array(values)
    return np.array([v if isinstance(v, str) else json.dumps(v, default=str) for v in values], object)


def _differing(parts: list[xr.Dataset]) -> dict[str, Any]:
    """Return the attributes in which the summaries differ, so that the first one's would be misleading."""
    attrs: dict[str, Any] = {}
    for name, separator in (("reference_method", ", "), ("reference_method_reason", " ")):
        if texts := dict.fromkeys(part.attrs[name] for part in parts if name in part.attrs):
            attrs[name] = separator.join(texts)
    if components := dict.fromkeys(text for part in parts for text in part.attrs.get("norm_of", ())):
        attrs["norm_of"] = list(components)
    return attrs
