"""What every distribution is: parameters, a way to draw, and a density."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from types import FunctionType
from typing import Any, ClassVar, Self, TypeAlias, dataclass_transform

import numpy as np

from pfcore.compiler.tracing.adapting import View, is_library, traced
from pfcore.compiler.tracing.arrays import Array, holds_symbols
from pfcore.compiler.tracing.branches import Requirement, Unjoinable, join
from pfcore.compiler.tracing.graph import Expr, Value, apply, as_scalar, node, symbol
from pfcore.math import where

Gaussian: TypeAlias = tuple[Sequence[Value], Sequence[Sequence[Value]]]


@dataclasses.dataclass(frozen=True)
class Noise:
    """The source of randomness in `draw`. Every call gives a new independent variate."""

    _used: list[Expr] = dataclasses.field(default_factory=list)

    def normal(self) -> Value:
        return self._new("normal")

    def uniform(self) -> Value:
        """Uniform between 0 and 1, and never equal to either."""
        return self._new("uniform")

    def gamma(self, shape: Value) -> Value:
        return self._sampled("gamma", shape)

    def poisson(self, rate: Value) -> Value:
        return self._sampled("poisson", rate)

    def binomial(self, trials: Value, probability: Value) -> Value:
        return self._sampled("binomial", trials, probability)

    def von_mises(self, concentration: Value) -> Value:
        """An angle about 0, between -pi and pi."""
        return self._sampled("von_mises", concentration)

    def _new(self, kind: str) -> Expr:
        self._used.append(symbol(f"{kind}:{len(self._used)}"))
        return self._used[-1]

    def _sampled(self, sampler: str, *parameters: Value) -> Expr:
        return node("sample", [self.uniform(), *map(as_scalar, parameters)], sampler)


@dataclass_transform(eq_default=False)
class Distribution:
    """A law. A subclass lists its parameters as annotated fields, and defines `draw` and `log_density`."""

    discrete: ClassVar[bool] = False
    is_vector: ClassVar[bool] = False
    scalar_parameters: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, eq=False, init="__init__" not in vars(cls))
        for name in ("draw", "log_density", "support"):
            method = vars(cls).get(name)
            if isinstance(method, FunctionType) and not is_library(
                cls.__module__, method.__code__.co_filename
            ):
                setattr(cls, name, _on_symbols(method))

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, list | tuple | Array):
                if self.scalar_parameters and len(value) != 1:
                    raise TypeError(
                        f"{type(self).__name__}'s {name} must be one number, not {len(value)}; "
                        "for a vector, use Independent or MultivariateNormal"
                    )
                setattr(self, name, value[0] if self.scalar_parameters else nested(value))

    def draw(self, noise: Noise) -> Value:
        raise NotImplementedError(f"{type(self).__name__} has no draw method")

    def log_density(self, value: Value) -> Value:
        """The log of the density, or of the probability for a discrete law; -inf outside the support."""
        raise NotImplementedError(f"{type(self).__name__} has no log_density method")

    def requirements(self) -> Iterable[Requirement]:
        """What the parameters must satisfy."""
        return ()

    def density_requirements(self) -> Iterable[Requirement]:
        """What they must satisfy if the law only weighs particles, which may be less."""
        return self.requirements()

    def moments(self) -> Gaussian | None:
        """The means and the covariance matrix, if they are known."""
        return self.gaussian()

    def tail_index(self) -> Value | None:
        """The order from which absolute moments are infinite: inf if all exist, and None if not known."""
        return None

    def support(self) -> tuple[Value, Value]:
        """The least and greatest value of a scalar law."""
        return -math.inf, math.inf

    def gaussian(self) -> Gaussian | None:
        """The means and the covariance matrix, if the law is Gaussian (a point mass is)."""
        return None

    @property
    def size(self) -> int:
        return 1

    def draw_components(self, noise: Noise) -> list[Value]:
        return list(self.draw(noise)) if self.is_vector else [self.draw(noise)]

    def marginal_log_density(self, values: Sequence[Value], missing: Sequence[Value]) -> Value:
        """The log-density of the components that are not missing."""
        return where(missing[0], 0.0, self.log_density(values[0]))

    def mapped(self, change: Callable[[Value], Value]) -> Self:
        """The same law with `change` applied to every number in its parameters."""

        def visit(value: Any) -> Any:
            if isinstance(value, Distribution):
                return value.mapped(change)
            return tuple(map(visit, value)) if isinstance(value, tuple) else change(value)

        changed = copy.copy(self)
        vars(changed).update({name: visit(value) for name, value in vars(self).items()})
        return changed

    def numbers(self) -> list[Value]:
        found: list[Value] = []
        self.mapped(found.append)
        return found

    def joined_with(self, condition: Expr, other: "Distribution") -> "Distribution":
        """This law where the condition holds, and `other` elsewhere."""
        if (self.size, self.is_vector) != (other.size, other.is_vector):
            raise Unjoinable(f"one branch returns {self.size} components and another {other.size}")
        if type(self) is type(other):
            joined = copy.copy(self)
            try:
                vars(joined).update({k: join(condition, v, vars(other)[k]) for k, v in vars(self).items()})
                return joined
            except Unjoinable:
                pass
        return Either(condition, self, other)


def _on_symbols(method: FunctionType) -> Callable[..., Any]:
    """A user's method may branch and call `math`, like a model's."""

    @functools.wraps(method)
    def call(self: Distribution, *args: Any) -> Any:
        if isinstance(self, View):
            return traced(method)(self, *args)
        if any(isinstance(arg, Noise) for arg in args) or holds_symbols([*args, *self.numbers()]):
            return traced(method)(View(self), *args)
        return np.vectorize(lambda *items: _at_numbers(method, self, items))(*args, *self.numbers())

    return call


def _at_numbers(method: FunctionType, law: Distribution, items: Sequence[float]) -> Any:
    n_args = len(items) - len(law.numbers())
    parameters = iter(items[n_args:])
    result = method(law.mapped(lambda _: next(parameters)), *items[:n_args])
    return tuple(map(float, result)) if isinstance(result, tuple) else float(result)


def nested(value: Any) -> Any:
    """Lists and arrays as tuples of floats and symbols."""
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return tuple(map(nested, value))
    return value if isinstance(value, Distribution) else as_scalar(value)


def finite(name: str, value: Value) -> Requirement:
    return Requirement(abs(value) < math.inf, f"{name} is {{value}}", value)


def not_negative(name: str, value: Value) -> Requirement:
    return Requirement(
        (value >= 0) & (value < math.inf), f"{name} is {{value}}, but must be finite and not negative", value
    )


def positive(name: str, value: Value) -> Requirement:
    return Requirement(
        (value > 0) & (value < math.inf), f"{name} is {{value}}, but must be finite and positive", value
    )


def named_requirements(law: Distribution, density_only: bool = False) -> list[Requirement]:
    """The law's requirements, each naming the law at fault."""
    name = f"{type(law).__name__}'s " if type(law).__name__ not in ("Either", "Independent") else ""
    items = law.density_requirements() if density_only else law.requirements()
    return [item._replace(problem=name + item.problem) for item in items]


def _chosen(condition: Value, yes: Any, no: Any) -> Any:
    """`where` through nested sequences."""
    if isinstance(yes, list | tuple):
        return [_chosen(condition, a, b) for a, b in zip(yes, no, strict=True)]
    return where(condition, yes, no)


class Either(Distribution):
    """What a method returns when its branches return different kinds of law."""

    condition: Value
    yes: Distribution
    no: Distribution

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self.yes.discrete and self.no.discrete

    @property
    def is_vector(self) -> bool:  # type: ignore[override]
        return self.yes.is_vector

    @property
    def size(self) -> int:
        return self.yes.size

    def draw(self, noise: Noise) -> Value:
        return _chosen(self.condition, self.yes.draw(noise), self.no.draw(noise))

    def log_density(self, value: Value) -> Value:
        return where(self.condition, self.yes.log_density(value), self.no.log_density(value))

    def marginal_log_density(self, values: Sequence[Value], missing: Sequence[Value]) -> Value:
        return where(
            self.condition, *(law.marginal_log_density(values, missing) for law in (self.yes, self.no))
        )

    def support(self) -> tuple[Value, Value]:
        low, high = (
            where(self.condition, a, b) for a, b in zip(self.yes.support(), self.no.support(), strict=True)
        )
        return low, high

    def moments(self) -> Gaussian | None:
        yes, no = self.yes.moments(), self.no.moments()
        return None if yes is None or no is None else _chosen(self.condition, yes, no)

    def tail_index(self) -> Value | None:
        yes, no = self.yes.tail_index(), self.no.tail_index()
        return None if yes is None or no is None else where(self.condition, yes, no)

    def requirements(self) -> Iterable[Requirement]:
        return self._requirements(density_only=False)

    def density_requirements(self) -> Iterable[Requirement]:
        return self._requirements(density_only=True)

    def _requirements(self, density_only: bool) -> Iterable[Requirement]:
        for law, elsewhere in ((self.yes, apply("logical_not", self.condition)), (self.no, self.condition)):
            for item in named_requirements(law, density_only):
                yield item._replace(holds=apply("logical_or", elsewhere, item.holds))
