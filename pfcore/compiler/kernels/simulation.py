"""A record drawn from a model: one path, step by step."""

import math
from typing import NamedTuple

import numpy as np

from pfcore.compiler.kernels.checks import Check, Checks, all_hold, finite_draws, method_checks, new_state
from pfcore.compiler.models.traced import TIME, TracedDiffusion, TracedModel
from pfcore.compiler.simd.recursion import run_recursion
from pfcore.compiler.simd.streams import Purpose, start_streams
from pfcore.compiler.tracing.graph import Value, evaluate, substitute
from pfcore.distributions.base import Noise
from pfcore.errors import ModelError
from pfcore.models.record import Record


class _Step(NamedTuple):
    """The next state followed by its observation, in the present state and time."""

    values: list[Value]
    checks: list[Check]


def _discrete_step(laws: TracedModel) -> _Step:
    noise = Noise()
    state = laws.transition.draw_components(noise)
    at = {TIME: TIME + 1, **dict(zip(laws.x, state, strict=True))}
    observation = substitute(laws.observation.draw_components(noise), at)
    checks = method_checks(laws, "transition", TIME, {}) + finite_draws(
        f"{laws.name}.transition", TIME, state
    )
    checks += method_checks(laws, "observation", TIME + 1, at)
    return _Step(
        state + observation, checks + finite_draws(f"{laws.name}.observation", TIME + 1, observation)
    )


def _euler_step(laws: TracedDiffusion, dt: float) -> _Step:
    noise = Noise()
    state = laws.x[0] + laws.drift * dt + laws.diffusion * math.sqrt(dt) * noise.normal()
    increment = laws.sensor * dt + math.sqrt(dt) * noise.normal()
    checks = [
        check
        for name in ("drift", "diffusion", "sensor")
        for check in method_checks(laws, name, TIME * dt, {})
    ]
    return _Step([state, increment], checks + finite_draws(f"{laws.name}.drift", TIME * dt, [state]))


def simulate_record(
    laws: TracedModel | TracedDiffusion, blank: Record, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """States (time, component) and observations (time, channel). A longer record starts the same."""
    steps, record, clock = len(blank), blank.number, blank.clock
    if isinstance(laws, TracedModel):
        step = _discrete_step(laws)
    else:
        assert clock is not None
        step = _euler_step(laws, clock.dt)
    stream = start_streams(Purpose.SIMULATION, seed, record)
    first = laws.initial.draw_components(Noise())
    start = _Step(first, finite_draws(f"{laws.name}.initial", 0.0, first))
    (state,) = _follow(laws, start, np.zeros(laws.dimension), 1, stream, record)
    path = _follow(laws, step, state, steps, stream, record)
    return path[:, : laws.dimension].copy(), path[:, laws.dimension :].copy()


def _follow(
    laws: TracedModel | TracedDiffusion,
    step: _Step,
    state: np.ndarray,
    steps: int,
    stream: np.ndarray,
    record: int,
) -> np.ndarray:
    path, done = run_recursion(step.values, all_hold(step.checks), laws.x, TIME, state, steps, stream)
    if done == steps:
        return path
    bindings = {TIME: done, **dict(zip(laws.x, path[done - 1] if done else state, strict=False))}
    bindings |= {new_state(k): value for k, value in enumerate(path[done])}
    failure = Checks.of(step.checks, step.values).first_failure(bindings)
    method, time, problem = failure or (laws.name, done, "a law's parameter is outside its range")
    raise ModelError(
        f"{method} at time {float(evaluate([time], bindings)[0]):.10g}, simulating record {record}: {problem}"
    )
