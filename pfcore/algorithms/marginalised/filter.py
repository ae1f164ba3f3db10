"""The marginalised filter as a Feynman-Kac model, and the choice of the components that it marginalises."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pfcore.algorithms.marginalised.derivation import Derivation, largest_fit, refuse_misfit
from pfcore.algorithms.marginalised.gaussians import Factor
from pfcore.backends.loaded import LoadedModel
from pfcore.compiler.functionals import Functional, gaussian_mean
from pfcore.compiler.tracing.array_nodes import unrolled
from pfcore.compiler.tracing.graph import Expr, in_order, substitute, symbols
from pfcore.dispatch import Value, dot
from pfcore.engines.feynman_kac import FeynmanKac, Graphs, Particle, Step
from pfcore.engines.symbolic import Stage, SymbolicStep, general_step
from pfcore.errors import PfcoreError, suggest
from pfcore.math import sqrt
from pfcore.models.record import Record

_LARGEST_SEARCHED = 32
"""A study says what could be marginalised only up to this dimension, since the search takes time."""


class MarginalisedFilter(FeynmanKac):
    """A filter in which each particle runs a Kalman filter for the conditionally linear Gaussian components.

    Its state holds their conditional means. The entries of their covariance's factor that are not always zero
    are in "factor", or in "shared_factor" if they are the same for all particles.
    """

    def __init__(self, traced: Any, derivation: Derivation, functionals: Sequence[Functional]) -> None:
        self._derivation, self._functionals = derivation, functionals
        self._entries = dict(zip(("factor", "shared_factor"), _entries(traced, derivation), strict=True))
        self.fields = {"x": traced.dimension} | {
            name: len(each) for name, each in self._entries.items() if each
        }
        self.shared = frozenset(self.fields) & {"shared_factor"}
        self._graphs = Graphs(self._started), Graphs(self._moved), Graphs(self._means)

    def start(self, step: Step) -> Particle:
        return step.through(self._graphs[0], {})

    def propagate(self, step: Step, parent: Particle) -> tuple[Particle, Value]:
        particle = step.through(self._graphs[1], {name: parent[name] for name in self.fields})
        return particle, particle.pop("log_potential")[0]

    def values(self, step: Step, particle: Particle) -> Value:
        return step.through(self._graphs[2], {name: particle[name] for name in self.fields})["means"]

    def _started(self, step: SymbolicStep, _: Particle) -> Particle:
        x, factor, _ = self._derivation.row(step, None, {}, weighs=False)
        return self._particle(x, factor)

    def _moved(self, step: SymbolicStep, parent: Particle) -> Particle:
        before = (None, {}) if step.observes_start else (list(parent["x"]), self._factor(parent))
        x, factor, log_potential = self._derivation.row(step, *before)
        log_potential = step.usable(log_potential, "observation", step.t, "the observation's log-density")
        return self._particle(x, factor) | {"log_potential": [log_potential]}

    def _means(self, step: SymbolicStep, particle: Particle) -> Particle:
        factor, linear = self._factor(particle), self._derivation.linear
        roots = {j: sqrt(factor[j, j]) for j in linear if (j, j) in factor}
        columns = [
            {i: root * (1.0 if i == j else factor[i, j]) for i in linear if (i, j) in factor}
            for j, root in roots.items()
        ]
        return {
            "means": [_expectation(each, list(particle["x"]), columns, step) for each in self._functionals]
        }

    def _particle(self, x: list[Value], factor: Factor) -> Particle:
        return {"x": x} | {
            name: [factor.get(key, 0.0) for key in keys] for name, keys in self._entries.items() if keys
        }

    def _factor(self, particle: Particle) -> Factor:
        pairs = (zip(keys, particle[name], strict=True) for name, keys in self._entries.items() if keys)
        return {key: value for each in pairs for key, value in each}


def _entries(traced: Any, derivation: Derivation) -> tuple[list[Any], list[Any]]:
    """The entries of the factor that differ between particles, and the others that are ever not zero."""
    own: set[tuple[int, int]] = set()
    used: set[tuple[int, int]] = set()
    found = derivation.row(general_step(traced, Stage.GAP), None, {}, traced.observe_initial).factor
    factor: Factor = {}
    while True:
        varying = {*traced.x, *(factor[key] for key in own)}
        new_own = own | {key for key, value in found.items() if _varies(value, varying)}
        if factor and (new_own, used | set(found)) == (own, used):
            return sorted(own), sorted(used - own)
        own, used = new_own, used | set(found)
        factor = dict(zip(sorted(used), symbols("factor", len(used)), strict=True))
        found = derivation.row(general_step(traced, Stage.GAP), traced.x, factor).factor
        if not used and not found:
            return [], []


def _varies(value: Value, varying: set[Expr]) -> bool:
    leaves = (expr for expr in in_order([value]) if expr.op == "symbol")
    return any(expr in varying or expr.data.startswith(("normal:", "uniform:")) for expr in leaves)


def _expectation(
    functional: Functional, x: list[Value], columns: list[dict[int, Value]], step: SymbolicStep
) -> Value:
    """Return the mean of a functional under a particle's Gaussian.

    The covariance is the sum of the outer products of the columns.
    """
    (expr,) = unrolled([functional.expr])
    nodes = set(in_order([expr]))
    read = {k for column in columns for k in column if functional.x[k] in nodes}
    columns = [column for column in columns if read & set(column)]

    def at(shift: dict[int, Value]) -> Value:
        used = ((name, k) for k, name in enumerate(functional.x) if name in nodes)
        return substitute([expr], {name: x[k] + shift.get(k, 0.0) for name, k in used})[0]

    degree, centre = _degree(expr, {functional.x[k] for k in read}), at({})
    if degree <= 1:
        return centre
    if degree <= 3:  # Two points along each column integrate a cubic exactly.
        pairs = ((at(column), at({k: -value for k, value in column.items()})) for column in columns)
        return centre + 0.5 * sum((above - centre) + (below - centre) for above, below in pairs)
    if sum(name in nodes for name in functional.x) == 1:
        (k,) = read
        spreads = [column[k] for column in columns]
        return gaussian_mean(expr, functional.x[k], x[k], dot(spreads, spreads))
    # Anything else is averaged over one draw for each particle, which is still unbiased.
    normals = step.normal(len(columns))
    return at({k: dot([column.get(k, 0.0) for column in columns], normals) for k in read})


def _degree(value: Value, variables: set[Expr]) -> float:
    """Return the degree of a polynomial in the variables, or infinity for any other function."""
    degrees: dict[int, float] = {}
    for expr in in_order([value]):
        parts = [degrees.get(id(arg), 0) for arg in expr.args]
        if expr in variables or not any(parts):
            degree = float(expr in variables)
        elif expr.op in ("add", "subtract", "negative") or (expr.op == "where" and not parts[0]):
            degree = max(parts)
        elif expr.op == "multiply" or (expr.op == "divide" and not parts[1]):
            degree = sum(parts)
        elif expr.op == "power" and isinstance(expr.args[1], float) and expr.args[1] in (2, 3):
            degree = parts[0] * expr.args[1]
        else:
            degree = math.inf
        degrees[id(expr)] = degree
    return degrees.get(id(value), 0)


def component_names(model: LoadedModel) -> list[str]:
    return list(
        model.state_names or (f"x[{k}]" if model.vector_state else "x" for k in range(model.dimension))
    )


def chosen_derivation(model: LoadedModel, sample: Record, wanted: str | Sequence[str | int]) -> Derivation:
    """Derive the filter that the option `marginalise` asks for. With `auto`, it may marginalise nothing."""
    if model.traced is None:
        raise PfcoreError(
            f"marginalise: pfcore reads the linear part off a model's graphs, and {model.obstacle}"
        )
    counts = np.unique(model.traced.rows(sample).substeps[model.observe_initial :])
    if len(counts) > 1:
        raise PfcoreError(
            f"marginalise: needs the same number of sub-steps in every row, and these have {counts[0]:g} "
            f"to {counts[-1]:g}"
        )
    names, substeps = component_names(model), int(counts.max(initial=1))
    if wanted == "auto":
        return Derivation(names, largest_fit(model.traced, names, substeps), substeps)
    places: dict[Any, Sequence[int]] = {"x": range(model.dimension), **model.state_groups}
    for k, own_name in enumerate(names):
        places |= dict.fromkeys((k, own_name, f"x[{k}]"), (k,))
    for name in wanted:
        if name not in places:
            known = [*model.state_groups, *names] if len(names) <= 20 else list(model.state_groups)
            advice = suggest(name, dict.fromkeys(known))
            raise PfcoreError(f"marginalise: {model.name} has no component {name!r:.40}; {advice}")
    derivation = Derivation(names, sorted({k for name in wanted for k in places[name]}), substeps)
    refuse_misfit(model.traced, derivation)
    return derivation


def marginalisable(model: LoadedModel, sample: Record) -> tuple[str, ...]:
    """The components that `marginalise: auto` would take, if that is quick to find."""
    if model.traced is not None and model.dimension <= _LARGEST_SEARCHED and not model.traced.max_dt:
        with suppress(PfcoreError):
            derivation = chosen_derivation(model, sample, "auto")
            return tuple(derivation.names[k] for k in derivation.linear)
    return ()
