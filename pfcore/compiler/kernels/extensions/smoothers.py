"""The rows and kernels of the smoothers. They estimate the sum over s <= t of phi(x_s)."""

import math
from collections.abc import Sequence

from pfcore.compiler.kernels.checks import Check
from pfcore.compiler.kernels.extensions.base import Extension, Host
from pfcore.compiler.kernels.program import TIME, LoopPart, checked_kernel, summing_kernel
from pfcore.compiler.simd.plans import LIVE, WEIGHTS, row
from pfcore.compiler.tracing.graph import Value, apply
from pfcore.compiler.tracing.noise import SymbolicNoise
from pfcore.math import log, where

METROPOLIS_STEPS = 2
"""PaRIS averages over a particle's own ancestor and the states of this many steps from it."""


def _after_first_row(value: Value) -> Value:
    return where(TIME > 1, value, 0.0)


def path(host: Host) -> Extension:
    """A particle carries the sum up to its parent, as that was when it was predicted from."""
    values = host.functionals_at(host.state)
    past = host.more_rows(len(values))
    sums = [row(number) + value for number, value in zip(past, values, strict=True)]
    writes = dict(zip(past, map(_after_first_row, sums), strict=True))
    return Extension(predicted=lambda _: writes, inherited=past, estimated=sums)


def fixed_lag(host: Host, lag: int) -> Extension:
    """A particle carries its parent's index and functionals. The loop keeps those of its older ancestors."""
    values, lag = host.functionals_at(host.state), min(lag, host.n_steps)
    (origin,), parent_rows = host.more_rows(1), host.more_rows(len(values))
    part = LoopPart(
        "smoothers.LagSmootherSteps",
        numbers={"origin_row": origin, "parent_row": parent_rows[0], "lag": lag},
        rows={"window": (2 * lag * len(values), "f8"), "ancestors": (1, "i4")},
        arrays={"fixed": (len(values), "f8")},
        nanoseconds=0.5 + 0.4 * lag * len(values),
    )
    writes = {origin: row(origin), **dict(zip(parent_rows, values, strict=True))}
    return Extension(part, predicted=lambda _: writes, inherited=[origin])


def paris(host: Host) -> Extension:
    """A Metropolis chain on the old particles, which starts at the particle's own parent."""
    values = host.functionals_at(host.state)
    sums, present, visited, proposed_sums = (host.more_rows(len(values)) for _ in range(4))
    (density,), proposed_state = host.more_rows(1), host.more_rows(len(host.state))

    def predicted(state: Sequence[Value]) -> dict[int, Value]:
        start = [_after_first_row(row(number)) for number in sums]
        writes = dict(zip([*present, *visited], start * 2, strict=True))
        return writes | {density: _backward_density(host, state, host.state)[0]}

    proposal = dict(zip([*proposed_state, *proposed_sums], [*host.state, *map(row, sums)], strict=True))
    proposed_density, checks = _backward_density(host, host.state, [row(k) for k in proposed_state])
    accepted = log(SymbolicNoise().uniform()) < proposed_density - row(density)
    step = {density: where(accepted, proposed_density, row(density))}
    for now, so_far, proposed in zip(present, visited, proposed_sums, strict=True):
        step[now] = where(accepted, row(proposed), row(now))
        step[so_far] = row(so_far) + step[now]
    new_sums = [value + row(k) / (METROPOLIS_STEPS + 1) for value, k in zip(values, visited, strict=True)]
    counts = apply("logical_and", LIVE, row(WEIGHTS) > 0)
    kernels = {
        "backward_proposal": checked_kernel(proposal, follows_parents=True),
        "backward_step": checked_kernel(step, [check.unless(row(WEIGHTS) == 0) for check in checks]),
        "smoothed_sums": summing_kernel(
            dict(zip(sums, new_sums, strict=True)), where(counts, row(WEIGHTS), 0.0), counts, new_sums
        ),
    }
    part = LoopPart(
        "smoothers.ParisSteps",
        numbers={"metropolis_steps": METROPOLIS_STEPS},
        rows={**dict.fromkeys(("old_weights", "spare_weights", "points"), (1, "f8")), "proposed": (1, "i4")},
        draws=True,
        nanoseconds=7.0 * METROPOLIS_STEPS,
    )
    return Extension(part, kernels, predicted)


def _backward_density(host: Host, x: Sequence[Value], previous: Sequence[Value]) -> tuple[Value, list[Check]]:
    """The log of all the factors of the smoothing law that hold both states."""
    model = host.model
    transition, checks = model.law("transition", previous, model.time - 1)
    density = transition.marginal_log_density(x, [False] * len(x))
    if model.traced.x_previous:
        likelihood, more = model.log_likelihood(x, previous, may_miss=True)
        checks += [check.unless(density == -math.inf) for check in more]
        density = where(density == -math.inf, -math.inf, density + likelihood)
    return density, checks
