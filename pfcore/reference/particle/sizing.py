"""How large a pool must be, and which filters it may be made of."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from pfcore.algorithms.protocol import Algorithm
from pfcore.models.clock import Clock

RUNS = 32
_ABOVE_THE_LADDER = 16
_LEAST, _MOST = 2**14, 2**21  # particles in one run
_SPARE_SECONDS = 20.0  # what a pool may cost before it stops being larger than the ladder needs
_FINER_STEPS, _MIN_STEPS = 8, 512


class Size(NamedTuple):
    n_particles: int
    runs: int


def pool_size(
    largest: int, seconds: Callable[[int], float], n_particles: int | None = None, runs: int | None = None
) -> Size:
    """A pool fit to judge filters of up to `largest` particles, given one run's cost and what is fixed."""
    wanted = _ABOVE_THE_LADDER * largest
    if n_particles is None:
        least = _LEAST
        while least > wanted and (runs or RUNS) * seconds(least) > _SPARE_SECONDS:
            least //= 2
        n_particles = max(min(max(wanted, least), _MOST), largest)
        return Size(n_particles, runs or RUNS * math.ceil(wanted / n_particles))
    return Size(n_particles, runs or RUNS)


def rival_options(algorithms: Sequence[Algorithm], has_proposal: bool) -> list[dict[str, Any]]:
    """The options of each filter that could be as good as the best of these, without their biases."""
    rivals: list[dict[str, Any]] = [{"resampling": "systematic"}]
    for algorithm in algorithms:
        theory, options = algorithm.theory(), algorithm.options.changed()
        # A filter that says nothing of its weights may well use the model's proposal.
        weights = theory.weights or ("guided" if has_proposal and theory.uses_particles else "bootstrap")
        kept = {} if weights == "bootstrap" else {"proposal": weights}
        if theory.faster:
            kept["algorithm"] = options["algorithm"]
        else:
            kept["resampling"] = "systematic"
            if theory.weights and "ess_threshold" in options:
                kept["ess_threshold"] = options["ess_threshold"]
        if kept not in rivals:
            rivals.append(kept)
    return rivals


def restart_rows(rows: int) -> list[int]:
    """Where the runs that skip the start of a record begin: evenly spread, and closer near both ends."""
    near_end = {round(1.5**power) for power in range(math.ceil(math.log(rows, 1.5)))}
    starts = {*near_end, *(rows - gap for gap in near_end), *(rows * part // 8 for part in range(8))}
    return sorted(start for start in starts if 0 < start < rows)


def euler_steps(clock: Clock, finest: int) -> tuple[int, int]:
    """The pool's Euler steps, for filters with up to `finest`, and the steps that measure its bias.

    The first exceeds the record's own steps if those leave no room for a coarser scheme.
    """
    counts = _step_counts(clock)
    enough = min(max(_FINER_STEPS * finest, _MIN_STEPS), clock.steps)
    fine = min(count for count in counts if count >= enough)
    coarser = [count for count in counts if 3 * count <= fine]
    return (fine, coarser[-1]) if coarser else (4 * clock.steps, fine)


def _step_counts(clock: Clock) -> list[int]:
    """The numbers of steps that divide the record and land on every report."""
    per_report = clock.steps // clock.n_reports
    small = [count for count in range(1, math.isqrt(per_report) + 1) if per_report % count == 0]
    return sorted({clock.n_reports * count for count in (*small, *(per_report // count for count in small))})
