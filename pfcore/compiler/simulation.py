"""Simulate one record from a traced model, step by step."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pfcore.compiler.models.traced import TIME, TracedDiffusion, TracedModel
from pfcore.compiler.numerics.streams import Purpose, start_streams
from pfcore.compiler.requirements import Check, Checks, all_hold, checked_draw, finite_draws, new_state
from pfcore.compiler.simd.passes import Recursion
from pfcore.compiler.tracing.graph import Expr, Value, evaluate, substitute, symbols
from pfcore.compiler.tracing.noise import SymbolicNoise
from pfcore.dispatch import Requirement
from pfcore.errors import ModelError
from pfcore.models.record import Record

_Model = TracedModel | TracedDiffusion


class _Step(NamedTuple):
    """Expressions for the next state and its observation, in terms of the state, the last observation and
    time.
    """

    values: list[Value]
    checks: list[Check]


def _checks(model: _Model, name: str, time: Value, at: dict[Expr, Value]) -> list[Check]:
    items = [*model.methods[name].requirements, *model.methods[name].draw_requirements]
    parts = iter(substitute([part for item in items for part in (item.holds, item.value)], at))
    return [
        Check(model.labels[name], time, Requirement(next(parts), item.problem, next(parts))) for item in items
    ]


def _discrete_step(model: TracedModel, moves: bool = True) -> _Step:
    """Build one step of the simulation. If `moves` is false, it only observes the present state."""
    noise, state = SymbolicNoise(), list(model.x)
    checks: list[Check] = []
    if moves:
        state, checks = checked_draw(model.transition, noise, model.labels["transition"], TIME)
        checks = _checks(model, "transition", TIME, {}) + checks
    at = {TIME: TIME + 1, **dict(zip(model.x, state, strict=True))}
    at |= {name: value if moves else math.nan for name, value in zip(model.x_previous, model.x, strict=False)}
    drawn, requirements = noise.draw(model.observation)
    observation = substitute(drawn, at)
    checks += _checks(model, "observation", TIME + 1, at)
    for item, value in zip(requirements, observation, strict=True):
        finite = Requirement(abs(value) < math.inf, item.problem, value)
        checks.append(Check(model.labels["observation"], TIME + 1, finite))
    return _Step(state + observation, checks)


def _euler_step(model: TracedDiffusion, dt: float) -> _Step:
    noise = SymbolicNoise()
    state = model.x[0] + model.drift * dt + model.diffusion * math.sqrt(dt) * noise.normal()
    increment = model.sensor * dt + math.sqrt(dt) * noise.normal()
    checks = [
        check for name in ("drift", "diffusion", "sensor") for check in _checks(model, name, TIME * dt, {})
    ]
    return _Step([state, increment], checks + finite_draws(model.labels["drift"], TIME * dt, [state]))


class _Stage(NamedTuple):
    """A step that is ready to run on some of the rows, with the symbols that it carries and reads."""

    step: _Step
    rows: slice
    carried: Sequence[Expr]
    inputs: Sequence[Expr]
    recursion: Recursion

    @classmethod
    def of(cls, step: _Step, rows: slice, carried: Sequence[Expr], inputs: Sequence[Expr]) -> "_Stage":
        return cls(
            step, rows, carried, inputs, Recursion(step.values, all_hold(step.checks), carried, inputs)
        )


# To build the graphs takes far longer than to run them, and a study may simulate thousands of records.
@functools.lru_cache(maxsize=4)
def _start(model: _Model) -> _Stage:
    step = _Step(*checked_draw(model.initial, SymbolicNoise(), model.labels["initial"], 0.0))
    return _Stage.of(step, slice(1), [], [TIME])


@functools.lru_cache(maxsize=4)
def _stages(model: _Model, dt: float) -> list[_Stage]:
    carried = [*model.x, *symbols("y_previous", model.channels)]
    if not isinstance(model, TracedModel):
        return [_Stage.of(_euler_step(model, dt), slice(None), carried, [TIME])]
    inputs = [TIME, *(name for name in model.row_symbols if name not in set(carried))]
    first = int(model.observe_initial)
    steps = [(_discrete_step(model, moves=False), slice(1))] if first else []
    steps.append((_discrete_step(model), slice(first, None)))
    return [_Stage.of(step, rows, carried, inputs) for step, rows in steps]


def simulate_record(model: _Model, blank: Record, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """States (time, component) and observations (time, channel). A longer record starts the same."""
    stream = start_streams(Purpose.SIMULATION, seed, blank.number)
    columns, started = {TIME: np.arange(len(blank))}, model
    if isinstance(model, TracedModel):
        columns = dict(zip(model.row_symbols, model.row_values(blank).T, strict=True))
        columns[TIME], started = model.rows(blank).t - 1, model.started_on(blank)
    (state,) = _follow(_start(started), [], {TIME: np.zeros(1)}, stream, blank.number)
    path = np.array([[*state, *[math.nan] * model.channels]])
    for stage in _stages(model, blank.clock.dt if blank.clock else math.inf):
        path = np.concatenate([path, _follow(stage, path[-1].tolist(), columns, stream, blank.number)])
    return path[1:, : model.dimension].copy(), path[1:, model.dimension :].copy()


def _follow(
    stage: _Stage, before: list[float], columns: dict[Expr, np.ndarray], stream: np.ndarray, record: int
) -> np.ndarray:
    step, state = stage.step, dict(zip(stage.carried, before, strict=True))
    inputs = {name: columns[name][stage.rows] for name in stage.inputs}
    steps = len(inputs[TIME])
    path, done = stage.recursion.run(before, list(inputs.values()), steps, stream)
    if done == steps:
        return path
    bindings = dict(zip(state, path[done - 1], strict=True)) if done else dict(state)
    bindings |= {name: column[done] for name, column in inputs.items()}
    bindings |= {new_state(k): value for k, value in enumerate(path[done])}
    failure = Checks.of(step.checks, step.values).first_failure(bindings)
    method, time, problem = failure or (step.checks[0].method, done, "a law's parameter is outside its range")
    raise ModelError(
        f"{method} at time {float(evaluate([time], bindings)[0]):.10g}, simulating record {record}: {problem}"
    )
