"""Slopes, constants and verdicts for every record, filter, order and functional."""

import numpy as np
import xarray as xr

from pfcore.analysis import inputs
from pfcore.analysis.convergence.fitting import Curve, fit_rate
from pfcore.analysis.convergence.judgement import Setting
from pfcore.analysis.convergence.verdicts import judge
from pfcore.analysis.statistics.bias import top_bias
from pfcore.analysis.statistics.moments import REFERENCE_MATTERS_ABOVE
from pfcore.analysis.statistics.truth import ROUNDING
from pfcore.errors import PfcoreError
from pfcore.variables.summary import RATES, RESAMPLES, SERIES, blank, labelled

DIMS = ("record", "filter", "n_particles", "order", "functional")


def as_moments(moments: xr.Dataset) -> xr.Dataset:
    """The result of `error_moments`, or a selection from it, in the order that it was made in."""
    moments = inputs.holding(moments, RESAMPLES, "the result of error_moments(replications, reference)")
    if dropped := [dim for dim in DIMS if not moments.sizes.get(dim)]:
        raise PfcoreError(f'the moments have no "{dropped[0]}" dimension; select with {dropped[0]}=[...]')
    return moments.sortby("n_particles").transpose(*DIMS[:3], "resample", *DIMS[3:], ...)


@np.errstate(all="ignore")
def convergence_rates(moments: xr.Dataset) -> xr.Dataset:
    """The window, slope, constant and verdict of each moment and of E sup |error|.

    `moments` is the result of `error_moments`, or a selection from it.
    """
    moments = as_moments(moments)
    coords = {dim: moments[dim].values for dim in DIMS}
    values = blank(RATES, coords)
    values["expected_slope"][:] = -coords["order"] / 2
    for record, column, functional in np.ndindex(*(moments.sizes[dim] for dim in SERIES)):
        series = moments.isel(record=record, filter=column, functional=functional)
        setting = _setting(series)
        if setting.bias.persists and not setting.reference_matters and not setting.exact:
            values["bias_floor"][record, column, functional] = setting.bias.rms
        for row, order in enumerate(coords["order"]):
            curve = _curve(series.isel(order=row), "error_moment", "", order)
            for name, value in _rate(curve, setting).items():
                values[name][record, column, row, functional] = value
        for name, value in _rate(_curve(series, "sup_error", "sup_", 1), setting).items():
            values[f"sup_{name}"][record, column, functional] = value
    return labelled(values, coords)


def _curve(series: xr.Dataset, name: str, prefix: str, order: float) -> Curve:
    collapsed = series["collapsed"].values
    # The reference's error is independent of the filter's, so their squares add.
    reference_share = (
        np.minimum(np.nan_to_num(series["reference_ratio"].values), REFERENCE_MATTERS_ABOVE) ** 2
    )
    return Curve(
        ladder=series["n_particles"].values,
        moment=series[name].values,
        se=series[f"{name}_se"].values,
        resampled=series[f"resampled_{name}"].values,
        completed=series["replications"].values - collapsed,
        collapsed=collapsed,
        lost_share=series[f"{prefix}lost_share"].values,
        largest_share=series[f"{prefix}largest_share"].values,
        effective_particles=series["effective_particles"].values,
        reference_part=-order / 2 * np.log1p(-reference_share),
        expected_slope=-order / 2,
    )


def _setting(series: xr.Dataset) -> Setting:
    name = str(series["filter"].item())
    return Setting(
        bias=top_bias(series),
        exact=bool(series["rms_error"].values[-1] <= ROUNDING * series["expectation_rms"].values),
        reference_ratio=float(series["reference_ratio"].values[-1]),
        reference_matters=bool(series["reference_matters"].values[-1] == 1),
        lost_tracks=series["lost_tracks"].values,
        wrong_parameters=inputs.wrong_parameters(series, name),
        options=inputs.options_of(series, name),
        continuous=bool(inputs.study_of(series).get("continuous")),
    )


def _rate(curve: Curve, setting: Setting) -> dict[str, object]:
    fit = None if setting.exact else fit_rate(curve)
    judgement = judge(curve, fit, setting)
    figures = {name: value for name, value in fit._asdict().items() if name in RATES} if fit else {}
    words = {"verdict": judgement.verdict.value, "reason_code": judgement.reason_code.value}
    return figures | judgement._asdict() | words
