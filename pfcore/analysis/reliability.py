"""Whether the reference of a record can be trusted. A pool tests itself, unless an older release made it."""

import numpy as np
import xarray as xr

_STORED = "The pooled reference was stored by a release that did not test its pools"
_AGAIN = "Run the study again to get a pool that is tested."
UNTESTED = f"{_STORED}, so all its runs may share an error. {_AGAIN}"
# Without the record, a row is surprising by how far it falls more than _ORDINARY below the better rows.
_ORDINARY, _VERY_SURPRISING = 3.0, 18.0


def reference_reliability(exact: xr.Dataset, pooled: np.ndarray) -> dict[str, np.ndarray]:
    """`reference_reliable` and `reference_doubt` for each record of the reference."""
    if "doubt" in exact:
        doubts = [str(text) for text in exact["doubt"].values]
    else:
        doubts = [_old_doubt(exact.isel(record=k)) if is_pool else "" for k, is_pool in enumerate(pooled)]
    reliable = [-1 if doubt == UNTESTED else not doubt for doubt in doubts]
    return {"reference_reliable": np.array(reliable, "int8"), "reference_doubt": np.array(doubts, object)}


def _old_doubt(exact: xr.Dataset) -> str:
    """The signs that can be read from the stored variables alone."""
    if np.isinf(exact.get("log_likelihood_error_bound", 0.0)):
        return f"{_STORED}, and its runs disagree so much that its likelihood has no bound. {_AGAIN}"
    if "log_predictive" in exact:
        exact = exact.isel(time=exact["observed"].values) if "observed" in exact else exact
        terms = exact["log_predictive"].values
        shortfalls = np.quantile(terms, 0.75) - terms - _ORDINARY if terms.size else terms
        sums = np.cumsum(np.concatenate([[0.0], shortfalls]))
        if (sums - np.minimum.accumulate(sums)).max() > _VERY_SURPRISING:
            time = exact["time"].values[terms.argmin()]
            return (
                f"{_STORED}, and some observations are very surprising, most of all at t = {time:g}. {_AGAIN}"
            )
    return UNTESTED


def doubt_of(record: xr.Dataset) -> str:
    """What stands against the reference in one record's summary, of any release. Empty if nothing does."""
    if "reference_doubt" in record:
        return str(record["reference_doubt"].item())
    if record.get("reference_pooled", 0) != 1:
        return ""
    bound = record.get("reference_log_likelihood_error_bound", 0.0)
    return _old_doubt(xr.Dataset({"log_likelihood_error_bound": bound}))


def is_unreliable(record: xr.Dataset) -> bool:
    """Whether no verdict and no N may rest on the reference of this record's summary."""
    return doubt_of(record) not in ("", UNTESTED)
