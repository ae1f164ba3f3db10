"""Filters against each other, on their common random numbers."""

import numpy as np
import xarray as xr

from pfcore.analysis.convergence.rates import DIMS, as_moments
from pfcore.analysis.inputs import theory_of
from pfcore.analysis.statistics.intervals import bootstrap_interval
from pfcore.variables.summary import COMPARISONS, blank, labelled


@np.errstate(all="ignore")
def compare_filters(moments: xr.Dataset) -> xr.Dataset:
    """The ratio of each filter's error moments to each baseline's, with paired intervals.

    The resamples draw the same replications for every filter, so the noise that two filters share cancels.

    Parameters
    ----------
    moments : xarray.Dataset
        The result of `error_moments`, or a selection from it.

    Returns
    -------
    xarray.Dataset
        `moment_ratio` and `sup_ratio`. A ratio below 1 favours `filter`. It is NaN between a smoother and
        a filter, which estimate different things.

    Examples
    --------
    >>> import pfcore, xarray as xr
    >>> from pfcore import analysis
    >>> model, y = pfcore.models.LinearGaussian(), [0.5, -1.0, 0.3, 1.2]
    >>> rungs = [pfcore.run_filter(model, y, n, 100).assign_coords(n_particles=n) for n in (16, 128, 1024)]
    >>> runs, exact = xr.concat(rungs, "n_particles"), pfcore.exact_filter(model, y)
    >>> analysis.compare_filters(analysis.error_moments(runs, exact))["moment_ratio"].max().item()
    1.0
    """
    moments = as_moments(moments)
    coords = {dim: moments[dim].values for dim in DIMS} | {"baseline": moments["filter"].values}
    values = blank(COMPARISONS, coords)
    completed = (moments["replications"] - moments["collapsed"]).values
    targets = [theory_of(moments, str(name)).target for name in coords["filter"]]
    for name, of in (("moment_ratio", "error_moment"), ("sup_ratio", "sup_error")):
        logs, resampled = np.log(moments[of].values), np.log(moments[f"resampled_{of}"].values)
        for record, one, baseline in np.ndindex(values[name].shape[:3]):
            if targets[one] != targets[baseline]:
                continue
            difference = logs[record, one] - logs[record, baseline]
            differences = np.moveaxis(resampled[record, one] - resampled[record, baseline], 1, 0)
            count = np.minimum(completed[record, one], completed[record, baseline])
            count = count.reshape(-1, *[1] * (difference.ndim - 1))
            ends = bootstrap_interval(difference, differences, count)
            for suffix, value in zip(("", "_low", "_high"), (difference, *ends), strict=True):
                values[name + suffix][record, one, baseline] = np.exp(value)
    return labelled(values, coords)
