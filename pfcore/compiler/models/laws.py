"""Represent a simulator, or a user's own distribution, by graphs that hold none of the user's code."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np

from pfcore.compiler.tracing.branches import run_trace
from pfcore.compiler.tracing.evaluator import Evaluator
from pfcore.compiler.tracing.graph import Expr, apply, evaluate, in_order, substitute, symbols
from pfcore.compiler.tracing.noise import Recipe, SymbolicNoise, TracingNoise
from pfcore.dispatch import Requirement, Value, as_scalar, find_symbolic
from pfcore.distributions import Independent, MultivariateNormal
from pfcore.distributions.base import Distribution, Gaussian, Noise, nested
from pfcore.distributions.multivariate_normal import LargeNormal
from pfcore.distributions.noise import GeneratorNoise
from pfcore.math import where

_OPTIONAL = ("support", "gaussian", "moments", "tail_index")
_FEWEST_TRACED_TOGETHER = 8


class _GraphLaw(Distribution):
    _size: int

    @property
    def size(self) -> int:
        return self._size


class Simulator(_GraphLaw):
    """The law of what a method draws with `rng`. It has no density."""

    def __init__(self, recipe: Recipe, is_vector: bool) -> None:
        self.recipe, self._size = recipe, len(recipe.values)
        vars(self)["is_vector"] = is_vector

    def draw(self, noise: Noise) -> Value:
        assert isinstance(noise, SymbolicNoise)
        values = noise.follow(self.recipe)
        return values if self.is_vector else values[0]

    def marginal_log_density(self, values: Sequence[Value], missing: Sequence[Value]) -> Value:
        raise NotImplementedError("a simulator has no density")

    def mapped(self, change: Callable[[Value], Value]) -> Self:
        return type(self)(self.recipe.with_numbers(list(map(change, self.recipe.numbers()))), self.is_vector)


class TracedLaw(_GraphLaw):
    """The graphs of a user's distribution, with placeholders for its symbolic parameters."""

    def __init__(self, law: Distribution, varying: Sequence[bool] = ()) -> None:
        """The parameters that are `varying` get placeholders too, so that other laws can share the graphs."""
        self.label, self._size = type(law).__name__, law.size
        vars(self).update(discrete=law.discrete, is_vector=law.is_vector)
        self.parameters = tuple(map(as_scalar, law.numbers()))
        self.names = symbols("parameter_of_law", len(self.parameters))
        pairs = zip(self.names, varying or [False] * len(self.names), strict=True)

        def generalised(value: Value) -> Value:
            name, varies = next(pairs)
            return name if varies or isinstance(value, Expr) else value

        general = law.mapped(generalised)
        self.arguments, self._missing = symbols("value", law.size), symbols("missing", law.size)
        self.recipe: Recipe | None = None
        self.densities: list[Value] = []
        #: Whether the graphs differ from those of an unrolled trace.
        self.restructured = False
        with suppress(NotImplementedError):
            drawn, trace = run_trace(lambda: general.draw_components(TracingNoise()))
            self.recipe, self.restructured = Recipe.of(trace.scope, drawn), trace.restructured
        with suppress(NotImplementedError):
            absent = [item != 0 for item in self._missing]
            self.densities = [self._density(general, flags) for flags in ([False] * law.size, absent)]
        self._requirements, self._density_requirements = (
            run_trace(lambda method=method: list(method()))[0]  # type: ignore[misc]
            for method in (general.requirements, general.density_requirements)
        )
        self._facts = {name: _fact(general, name) for name in _OPTIONAL}

    def _density(self, law: Distribution, missing: Sequence[Value]) -> Value:
        """Trace the log-density. It is NaN where the user's code would raise an error."""
        density, trace = run_trace(lambda: law.marginal_log_density(self.arguments, missing))
        self.restructured |= trace.restructured
        for item in trace.scope.requirements:
            density = apply("where", item.holds, density, math.nan)
        return as_scalar(density)

    def graphs(self) -> list[Value]:
        checks = [part for item in (*self._requirements, *self._density_requirements) for part in item[::2]]
        return [*(self.recipe.numbers() if self.recipe else ()), *self.densities, *checks]

    def _at(self, values: Sequence[Value], more: dict[Expr, Value] | None = None) -> list[Value]:
        bindings = dict(zip(self.names, self.parameters, strict=True)) | (more or {})
        given = list(bindings.values())
        if find_symbolic(given) is None and any(isinstance(item, np.ndarray) for item in given):
            return evaluate(values, bindings)
        return substitute(values, {name: as_scalar(value) for name, value in bindings.items()})

    def draw(self, noise: Noise) -> Value:
        if self.recipe is None:
            raise NotImplementedError(f"{self.label} has no draw method")
        if isinstance(noise, SymbolicNoise):
            values = noise.follow(self.recipe.with_numbers(self._at(self.recipe.numbers())))
        else:
            assert isinstance(noise, GeneratorNoise)
            bindings = dict(zip(self.names, self.parameters, strict=True))
            size: Any = noise.size
            values = Evaluator(SymbolicNoise().follow(self.recipe))(bindings, noise.generator, size)
        return values if self.is_vector else values[0]

    def log_density(self, value: Value) -> Value:
        return self.marginal_log_density(value if self.is_vector else [value], [False] * self.size)

    def marginal_log_density(self, values: Sequence[Value], missing: Sequence[Value]) -> Value:
        if not self.densities:
            raise NotImplementedError(f"{self.label} has no log_density method")
        whole = all(isinstance(item, bool | float) and not item for item in missing)
        more = dict(zip([*self.arguments, *self._missing], [*values, *missing], strict=True))
        return self._at([self.densities[not whole]], more)[0]

    def _checks(self, items: Sequence[Requirement]) -> list[Requirement]:
        found = iter(self._at([as_scalar(part) for item in items for part in item[::2]]))
        return [Requirement(next(found), item.problem, next(found)) for item in items]

    def requirements(self) -> Iterable[Requirement]:
        return self._checks(self._requirements)

    def density_requirements(self) -> Iterable[Requirement]:
        return self._checks(self._density_requirements)

    def _stated(self, fact: Any) -> Any:
        if isinstance(fact, tuple):
            return tuple(map(self._stated, fact))
        return None if fact is None else self._at([fact])[0]

    def support(self) -> tuple[Value, Value]:
        return self._stated(self._facts["support"]) or super().support()

    def gaussian(self) -> Gaussian | None:
        return self._stated(self._facts["gaussian"])

    def moments(self) -> Gaussian | None:
        return self._stated(self._facts["moments"])

    def tail_index(self) -> Value | None:
        return self._stated(self._facts["tail_index"])

    def mapped(self, change: Callable[[Value], Value]) -> Self:
        changed = copy.copy(self)
        changed.parameters = tuple(map(change, self.parameters))
        return changed


class TracedLikelihood(TracedLaw):
    """A model's `log_likelihood` and `observe` as a law, whose parameters are the symbols that they read."""

    def __init__(self, terms: Sequence[Value], y: Sequence[Expr], observe: Simulator | None = None) -> None:
        self.label, self._size, self.terms = "log_likelihood", len(y), list(terms)
        vars(self).update(discrete=False, is_vector=len(y) > 1)
        self.arguments, self._missing = tuple(y), symbols("missing", len(y))
        self.recipe, self.restructured = observe.recipe if observe else None, False
        self.densities = [
            sum(terms),
            sum(self._present(terms, self._missing)) if len(terms) > 1 else terms[0],
        ]
        self._requirements, self._density_requirements, self._facts = [], [], dict.fromkeys(_OPTIONAL)
        read = in_order([*terms, *(observe.numbers() if observe else ())])
        names = (expr for expr in read if expr.op == "symbol" and not expr.data.startswith(("y:", "own_")))
        self.parameters = self.names = tuple(names)

    @staticmethod
    def _present(terms: Sequence[Value], missing: Sequence[Value]) -> list[Value]:
        return [apply("where", absent, 0.0, term) for absent, term in zip(missing, terms, strict=True)]

    def marginal_log_density(self, values: Sequence[Value], missing: Sequence[Value]) -> Value:
        return where(sum(missing) == self.size, 0.0, super().marginal_log_density(values, missing))

    def channel_terms(self, values: Sequence[Value], missing: Sequence[Value]) -> list[Value] | None:
        if len(self.terms) != self.size:
            return None
        return self._present(self._at(self.terms, dict(zip(self.arguments, values, strict=True))), missing)


def _fact(law: Distribution, name: str) -> Any:
    """Trace an optional method, or return None if that fails. It only guides the references."""
    with suppress(Exception):
        return nested(run_trace(getattr(law, name))[0])
    return None


def parts_of(law: Distribution) -> list[Distribution]:
    values = [item for value in vars(law).values() for item in (value if type(value) is tuple else [value])]
    return [item for item in values if isinstance(item, Distribution)]


def leaves_of(law: Distribution) -> list[Distribution]:
    return [leaf for part in parts_of(law) for leaf in leaves_of(part)] or [law]


def is_users(law: Distribution) -> bool:
    return not type(law).__module__.startswith("pfcore.")


def without_users_code(law: Any) -> Any:
    """Replace each of the user's distributions within a law by a TracedLaw, and its numbers by floats."""
    if isinstance(law, tuple):
        return _traced_together(law) or tuple(map(without_users_code, law))
    if not isinstance(law, Distribution):
        return as_scalar(law)
    if is_users(law):
        return TracedLaw(law)
    changed = copy.copy(law) if isinstance(law, LargeNormal) else object.__new__(type(law))
    vars(changed).update({name: without_users_code(value) for name, value in vars(law).items()})
    return changed


def _traced_together(laws: Sequence[Any]) -> tuple[TracedLaw, ...] | None:
    """Many scalar laws of one class of the user's, from a single trace. None if that does not serve."""
    first = laws[0] if len(laws) >= _FEWEST_TRACED_TOGETHER else None
    if not isinstance(first, Distribution) or not is_users(first) or first.is_vector:
        return None
    if any(type(law) is not type(first) or parts_of(law) or not law.scalar_parameters for law in laws):
        return None
    with suppress(Exception):  # the code may need a parameter as a plain number
        numbers = [tuple(map(as_scalar, law.numbers())) for law in laws]
        varying = [
            any(isinstance(item, Expr) or item != column[0] for item in column)
            for column in zip(*numbers, strict=True)
        ]
        shared, rest = TracedLaw(first, varying), (item for own in numbers for item in own)
        return tuple(shared.mapped(lambda _: next(rest)) for _ in laws)
    return None


def has_density(law: Distribution) -> bool:
    return not any(
        isinstance(leaf, Simulator) or (isinstance(leaf, TracedLaw) and not leaf.densities)
        for leaf in leaves_of(law)
    )


def needs_all_channels(law: Distribution) -> bool:
    """Whether its compiled density cannot leave out only some channels."""
    return any(isinstance(leaf, LargeNormal) and leaf.is_dense for leaf in leaves_of(law))


def graphs_of(result: Any) -> list[Value]:
    """Return every expression in a method's result, except for the formulas of built-in distributions."""
    if not isinstance(result, Distribution):
        return [result]
    own = {id(leaf.densities): leaf for leaf in leaves_of(result) if isinstance(leaf, TracedLaw)}
    return [*result.numbers(), *(graph for leaf in own.values() for graph in leaf.graphs())]


def tested_values(law: Distribution, first: int = 0) -> Iterator[tuple[Value, Sequence[int]]]:
    """Yield each value that an observation density tests, with the channels that the value concerns."""
    if isinstance(law, Independent):
        for part in law.parts:
            yield from tested_values(part, first)
            first += part.size
        return
    means: dict[int, list[int]] = {}
    for k, mean in enumerate(law.mean if isinstance(law, MultivariateNormal) else ()):
        means.setdefault(id(mean), []).append(first + k)
    for item in law.density_requirements():
        yield item.value, means.get(id(item.value)) or range(first, first + law.size)
