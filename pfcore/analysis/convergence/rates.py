"""Slopes, constants and verdicts for every moment, and the ratios between filters."""

import numpy as np
import xarray as xr

from pfcore.analysis import inputs
from pfcore.analysis.convergence.diagnostics import Setting, Tail
from pfcore.analysis.convergence.fitting import LOST_SHARE, Curve
from pfcore.analysis.convergence.verdicts import judge
from pfcore.analysis.inputs import doubt_of, is_unreliable, theory_of
from pfcore.analysis.moments import REFERENCE_MATTERS_ABOVE, unseen_moment
from pfcore.analysis.statistics.errors import top_bias
from pfcore.analysis.statistics.sums import bootstrap_interval
from pfcore.analysis.statistics.truth import ROUNDING
from pfcore.errors import PfcoreError
from pfcore.variables.summary import (
    ADVISED_RUNGS,
    COMPARISONS,
    RATES,
    RESAMPLES,
    SERIES,
    Reason,
    blank,
    labelled,
)

_SLIGHT_SHARE = 0.05  # a part of a moment below this changes no slope by more than a band can tell
DIMS = ("record", "filter", "n_particles", "order", "functional")


def as_moments(moments: xr.Dataset) -> xr.Dataset:
    """Check the result of `error_moments`, or a selection from it, and restore its original order."""
    moments = inputs.holding(moments, RESAMPLES, "the result of error_moments(replications, reference)")
    if dropped := [dim for dim in DIMS if not moments.sizes.get(dim)]:
        raise PfcoreError(f'the moments have no "{dropped[0]}" dimension; select with {dropped[0]}=[...]')
    return moments.sortby("n_particles").transpose(*DIMS[:3], "resample", *DIMS[3:], ...)


@np.errstate(all="ignore")
def convergence_rates(moments: xr.Dataset) -> xr.Dataset:
    """The window, slope, constant and verdict of each moment and of ``E sup |error|``.

    Parameters
    ----------
    moments : xarray.Dataset
        The result of `error_moments`, or a selection from it.

    Returns
    -------
    xarray.Dataset
        `slope`, `constant` and `verdict` with its `reason`, and for an open verdict the design that should
        settle it. Those of ``E sup |error|`` have the prefix `sup_`.

    Examples
    --------
    >>> import pfcore, xarray as xr
    >>> from pfcore import analysis
    >>> model, y = pfcore.models.LinearGaussian(), [0.5, -1.0, 0.3, 1.2]
    >>> rungs = [pfcore.run_filter(model, y, n, 100).assign_coords(n_particles=n) for n in (16, 128, 1024)]
    >>> runs, exact = xr.concat(rungs, "n_particles"), pfcore.exact_filter(model, y)
    >>> rates = analysis.convergence_rates(analysis.error_moments(runs, exact, orders=2))
    >>> round(rates["slope"].item())
    -1
    """
    moments = as_moments(moments)
    coords = {dim: moments[dim].values for dim in DIMS}
    coords["rung"] = np.arange(ADVISED_RUNGS)
    values = blank(RATES, coords)
    # Selecting from fewer variables is quicker.
    moments = moments.drop_dims(["time", "scaled_error", "exceedance"], errors="ignore")
    values["expected_slope"][:] = -coords["order"] / 2
    for record, column, functional in np.ndindex(*(moments.sizes[dim] for dim in SERIES)):
        series = moments.isel(record=record, filter=column, functional=functional)
        setting = _setting(series)
        if setting.bias.persists and not (
            setting.doubt or setting.reference_matters or setting.exact or setting.theory.slow_bias
        ):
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
    curve = Curve(
        ladder=series["n_particles"].values,
        moment=series[name].values,
        se=series[f"{name}_se"].values,
        resampled=series[f"resampled_{name}"].values,
        completed=series["replications"].values - collapsed,
        collapsed=collapsed,
        lost_share=series[f"{prefix}lost_share"].values,
        rare_share=np.nan * collapsed,
        lost_tracks=series["lost_tracks"].values,
        sample_tail_index=np.nan * collapsed if prefix else series["sample_tail_index"].values,
        unreached_share=series["unreached_share"].values,
        smallest_ess=series["smallest_ess"].values,
        largest_share=series[f"{prefix}largest_share"].values,
        effective_particles=series["effective_particles"].values,
        reference_part=-order / 2 * np.log1p(-reference_share),
        expected_slope=-order / 2,
        tail_order=1.4 if prefix else order,
    )
    if prefix or "rare_moment" not in series:
        return curve
    curve = _with_rare_losses(curve, unseen_moment(series).values, series["rare_moment_se"].values)
    # A few hits give no figure to add, but they are enough not to trust a point.
    suspected = series["rare_moment_suspected"].values
    share = suspected / (curve.moment + suspected)
    return curve._replace(
        rare_share=np.where(share > LOST_SHARE, share, curve.rare_share),
        lost_share=np.where(share > LOST_SHARE, np.fmax(share, curve.lost_share), curve.lost_share),
    )


def _with_rare_losses(curve: Curve, rare: np.ndarray, rare_se: np.ndarray) -> Curve:
    """Add to a moment the part from losses too rare for the replications, wherever that part matters."""
    curve = curve._replace(rare_share=rare / (curve.moment + rare))
    if not (counts := curve.rare_share > _SLIGHT_SHARE).any():
        return curve
    rare, rare_se = np.where(counts, rare, 0), np.where(counts, rare_se, 0)
    draws = np.random.default_rng(0).standard_normal(curve.resampled.shape)
    seen = curve.moment / (curve.moment + rare)
    return curve._replace(
        moment=curve.moment + rare,
        se=np.hypot(curve.se, rare_se),
        resampled=curve.resampled + np.maximum(rare[:, None] + rare_se[:, None] * draws, 0),
        lost_share=np.where(counts, 1 - seen * (1 - curve.lost_share), curve.lost_share),
        largest_share=curve.largest_share * seen,
    )


def _setting(series: xr.Dataset) -> Setting:
    name = str(series["filter"].item())
    tails = {
        f"{of}_tail": Tail(series[f"{of}_tail_index"].item(), series[f"{of}_tail_time"].item())
        for of in ("posterior", "error", "weight")
    }
    theory = inputs.theory_of(series, name)
    return Setting(
        theory=theory,
        bias=top_bias(series, theory),
        exact=bool(
            series["rms_error"].values[-1] <= ROUNDING * np.nan_to_num(series["expectation_rms"].values)
        ),
        has_reference=inputs.has_reference(series),
        pooled=bool(series["reference_pooled"] == 1),
        doubt=doubt_of(series) if is_unreliable(series) else "",
        reference_ratio=float(series["reference_ratio"].values[-1]),
        reference_matters=bool(series["reference_matters"].values[-1] == 1),
        wrong_parameters=inputs.wrong_parameters(series, name),
        has_threshold=bool(inputs.options_of(series, name).get("threshold")),
        **tails,
    )


def _rate(curve: Curve, setting: Setting) -> dict[str, object]:
    fit, judgement = judge(curve, setting)
    found: dict[str, object] = {
        "verdict": judgement.verdict.value,
        "reason_code": judgement.reason_code.value,
        "reason": judgement.reason,
        "remedy": judgement.remedy,
    }
    if fit:
        found |= {name: value for name, value in fit._asdict().items() if name in RATES}
    if advice := judgement.advice:
        found |= {"advised_particles": advice.ladder, "advised_replications": advice.replications}
        few = judgement.reason_code == Reason.FEW_REPLICATIONS
        found["replications_needed"] = advice.replications if few else advice.on_same_ladder
    return found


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
