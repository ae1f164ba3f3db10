"""The extensions that a filter's options ask for."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pfcore.compiler.kernels.extensions import smoothers
from pfcore.compiler.kernels.extensions.base import Extension, Host
from pfcore.compiler.kernels.program import (
    MAX_LOG_WEIGHT,
    LoopPart,
    checked_kernel,
    relative_weight,
    summing_kernel,
)
from pfcore.compiler.simd.plans import WEIGHTS, row
from pfcore.compiler.tracing.graph import Expr

if TYPE_CHECKING:
    from pfcore.algorithms.particle.options import FilterOptions


def extensions_of(options: FilterOptions, host: Host) -> list[Extension]:
    """In the order in which their steps run."""
    found = []
    if options.smoother == "path":
        found.append(smoothers.path(host))
    elif options.smoother == "paris":
        found.append(smoothers.paris(host))
    elif isinstance(options.smoother, dict):
        found.append(smoothers.fixed_lag(host, options.smoother["lag"]))
    if options.variance is not None:
        found.append(_variance(host, options.variance))
    if options.estimate == "resampled":
        found.append(_resampled_mean(host))
    if options.jitter:
        found.append(_jitter(host, options.jitter, [number for item in found for number in item.inherited]))
    return found


def _variance(host: Host, lag: str | int) -> Extension:
    """A particle carries the index of its ancestor: in the last weighted cloud, or in the first."""
    values = host.functionals_at(host.state)
    (origin,), value_rows = host.more_rows(1), host.more_rows(len(values))
    part = LoopPart(
        "genealogy.ChanLaiSteps",
        numbers={"origin_row": origin, "value_row": value_rows[0]},
        rows={"group_sums": (1, "f8"), "groups": (1, "i4"), "history": (1, "i4")},
        outputs=("estimate_variance",),
        needs_sorted_parents=True,
        nanoseconds=2.5 * len(values),
    )
    if lag != "chan_lai":
        depth = min(host.n_steps, lag) if isinstance(lag, int) else host.n_steps
        part = part._replace(
            steps="genealogy.FixedLagSteps" if isinstance(lag, int) else "genealogy.AdaptiveLagSteps",
            numbers={**part.numbers, "lag": depth},
            rows={**part.rows, "history": (max(depth, 1), "i4")},
            grows=() if isinstance(lag, int) else ("history",),
            arrays={"slots": (max(depth, 1), "i8"), "lags": (len(values), "i8")},
            nanoseconds=(2.5 + min(depth, 4)) * len(values),
        )
    kernels = {"functionals": checked_kernel(dict(zip(value_rows, values, strict=True)))}
    return Extension(part, kernels, lambda _: {origin: row(origin)}, inherited=[origin])


def _resampled_mean(host: Host) -> Extension:
    log_weight, kernels = host.resampled_log_weight(), {}
    if isinstance(log_weight, Expr):
        kernels["resampled_max"] = checked_kernel({}, log_weight=log_weight, follows_parents=True)
        log_weight = log_weight - MAX_LOG_WEIGHT
    kernels["resampled_mean"] = summing_kernel(
        {}, *relative_weight(log_weight), host.functionals_at(host.state), follows_parents=True
    )
    return Extension(LoopPart("estimators.ResampledMean", resamples_at_end=True), kernels)


def _jitter(host: Host, scale: float, inherited: list[int]) -> Extension:
    d = len(host.state)
    writes = {number: row(number) for number in (*range(d), *inherited)}
    if host.log_weight_row != WEIGHTS:
        writes[host.log_weight_row] = host.resampled_log_weight()
    part = LoopPart(
        "regularising.Jitter",
        numbers={"dimension": d, "jitter": float(scale)},
        arrays={"centre": (d, "f8"), "root": (d * d, "f8"), "bandwidth": (1, "f8")},
        nanoseconds=2.0 * d + 0.25 * d * d,
    )
    return Extension(part, {"offspring": checked_kernel(writes, follows_parents=True)})
