"""The Kalman-Bucy and Beneš filters, which are exact given a record of increments.

Over one step of a linear diffusion, the new state and the increment of Y are jointly normal, so the
filter needs no Euler scheme. The Beneš filter is that of a driftless state, tilted by cosh(mu x / sigma).
"""

import math
from collections.abc import Sequence

import numpy as np

from pfcore.compiler.functionals import Functional
from pfcore.compiler.models.traced import TracedDiffusion
from pfcore.compiler.tracing.graph import Expr, evaluate
from pfcore.errors import PfcoreError
from pfcore.models.record import Clock, Record
from pfcore.reference.gaussian import normal_expectations
from pfcore.reference.result import Exact, Wanted, log_rounding
from pfcore.reference.structure import affine_rows, switches

_CHUNK = 2**16


def why_not_kalman_bucy(laws: TracedDiffusion) -> str | None:
    if affine_rows([laws.drift], laws.x) is None:
        return "its drift is not linear"
    return _why_not_linear_noise(laws) or (
        None if laws.initial.gaussian() else "its initial law is not normal"
    )


def why_not_benes(laws: TracedDiffusion) -> str | None:
    if problem := _why_not_linear_noise(laws):
        return problem
    if (start := laws.initial.gaussian()) is None or start[1][0][0] != 0:
        return "it does not start at one point"
    return "its drift is not mu sigma tanh(mu x / sigma)" if _tilt(laws) is None else None


def _why_not_linear_noise(laws: TracedDiffusion) -> str | None:
    if isinstance(laws.diffusion, Expr):
        return "its diffusion depends on the state"
    return "its sensor is not linear" if affine_rows([laws.sensor], laws.x) is None else None


def _tilt(laws: TracedDiffusion) -> float | None:
    """|mu| / sigma, if the drift is Beneš's, however it was written."""
    if not laws.diffusion or switches([laws.drift], laws.x):
        return None
    limit = float(evaluate([laws.drift], {laws.x[0]: 1e300})[0])
    tilt = limit / laws.diffusion**2
    if not 0 <= tilt < math.inf:
        return None
    x = np.outer([-1, 1], np.geomspace(1e-6, 1e6, 2001)) / (tilt or 1.0)
    matches = np.allclose(
        evaluate([laws.drift], {laws.x[0]: x})[0], limit * np.tanh(tilt * x), rtol=1e-12, atol=0
    )
    return tilt if matches else None


def kalman_bucy_filter(
    laws: TracedDiffusion, record: Record, functionals: Sequence[Functional], wanted: Wanted
) -> Exact:
    increments, clock = record.observations, record.clock
    assert clock is not None
    (drift,) = affine_rows([laws.drift], laws.x) or [[]]
    mean, variance, log_predictive = _linear_filter(laws, drift, increments[:, 0], clock)
    return Exact(
        *normal_expectations(functionals, mean[:, None], np.sqrt(variance)[:, None, None]),
        log_predictive,
        log_rounding(log_predictive),
    )


def benes_filter(
    laws: TracedDiffusion, record: Record, functionals: Sequence[Functional], wanted: Wanted
) -> Exact:
    increments, clock = record.observations, record.clock
    assert clock is not None
    tilt = _tilt(laws) or 0.0
    mean, variance, log_predictive = _linear_filter(laws, [0.0, 0.0], increments[:, 0], clock)
    # cosh(b x) Normal(m, P) is a mixture of Normal(m + b P, P) and Normal(m - b P, P), weighted exp(+-b m).
    log_cosh = np.logaddexp(tilt * mean, -tilt * mean)
    up, down = (np.exp(-np.logaddexp(0.0, -2 * sign * tilt * mean))[:, None] for sign in (1, -1))
    roots = np.sqrt(variance)[:, None, None]
    high, low = (
        normal_expectations(functionals, (mean + sign * tilt * variance)[:, None], roots) for sign in (1, -1)
    )
    sd = np.sqrt(up * high[1] ** 2 + down * low[1] ** 2 + up * down * (high[0] - low[0]) ** 2)
    # Girsanov's density is cosh(b X_t) / cosh(b X_0) exp(-(b sigma)^2 t / 2).
    log_mass = log_cosh + tilt**2 * (variance - laws.diffusion**2 * clock.times) / 2
    start = tilt * _start(laws)[0]
    log_predictive += np.diff(log_mass, prepend=np.logaddexp(start, -start))
    return Exact(
        up * high[0] + down * low[0],
        sd,
        up * high[2] + down * low[2],
        log_predictive,
        log_rounding(log_predictive),
    )


def _start(laws: TracedDiffusion) -> tuple[float, float]:
    (mean,), ((variance,),) = laws.initial.gaussian() or ((0.0,), ((0.0,),))
    return mean, variance


def _linear_filter(
    laws: TracedDiffusion, drift: Sequence[float], increments: np.ndarray, clock: Clock
) -> np.ndarray:
    """Return the mean, the variance and the growth of the log unnormalised mass at each reporting time."""
    (sensor,) = affine_rows([laws.sensor], laws.x) or [[]]
    dt = clock.dt
    moved, noise = _one_step(drift, sensor, laws.diffusion, dt)
    (a, _, b), (c, _, d) = moved[:2].tolist()
    (q, shared, _), (_, r, _) = noise[:2].tolist()
    mean, variance = _start(laws)
    reports = np.empty((3, clock.n_reports))
    for report, interval in enumerate(increments.reshape(clock.n_reports, -1)):
        log_mass = 0.0
        for start in range(0, len(interval), _CHUNK):
            for dy in interval[start : start + _CHUNK].tolist():
                expected, spread, cross = c * mean + d, c * c * variance + r, a * c * variance + shared
                mean, variance = a * mean + b, a * a * variance + q
                if dy == dy:
                    innovation, total = dy - expected, spread + dt
                    mean += cross / total * innovation
                    variance -= cross / total * cross
                    # The density of dy, against that of an increment of W alone.
                    log_mass += dy * dy / dt - innovation * innovation / total - math.log1p(spread / dt)
        reports[:, report] = mean, max(variance, 0.0), log_mass / 2
    if not (finite := np.isfinite(reports).all(axis=0)).all():
        raise PfcoreError(
            f"the exact filter overflows by time {clock.times[finite.argmin()]:g}; the model is unstable"
        )
    return reports


def _one_step(
    drift: Sequence[float], sensor: Sequence[float], sigma: float, dt: float
) -> tuple[np.ndarray, np.ndarray]:
    """The transition matrix and noise covariance of (X, the integral of h(X), 1) over dt."""
    generator = np.array([[drift[0], 0, drift[1]], [sensor[0], 0, sensor[1]], [0, 0, 0]])
    # Taylor's series on a step short enough for it, then doubling, which is safe for a stiff drift.
    halvings = max(math.frexp(abs(drift[0]) * dt)[1] + 2, 0)
    generator = generator * (dt / 2**halvings)
    power, term = np.eye(3), np.diag([sigma * sigma * dt / 2**halvings, 0, 0])
    moved, noise = power, term
    for order in range(1, 20):
        power, term = generator @ power / order, (generator @ term + term @ generator.T) / (order + 1)
        moved, noise = moved + power, noise + term
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(halvings):
            moved, noise = moved @ moved, noise + moved @ noise @ moved.T
    return moved, noise
