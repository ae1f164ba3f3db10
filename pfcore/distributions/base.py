"""What every distribution is: parameters, a way to draw, and a density."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from types import FunctionType
from typing import Any, ClassVar, NoReturn, Self, TypeAlias, dataclass_transform

import numpy as np

from pfcore.dispatch import Requirement, Symbolic, Value, apply, as_scalar, find_symbolic
from pfcore.distributions.noise import GeneratorNoise, Noise
from pfcore.errors import PfcoreError
from pfcore.math import where

Gaussian: TypeAlias = tuple[Sequence[Value], Sequence[Sequence[Value]]]


@dataclass_transform(eq_default=False)
class Distribution:
    """A law. A subclass lists its parameters as annotated fields, and defines `draw` and `log_density`.

    Both are plain Python for one particle. A law that is only drawn from needs no `log_density`, and one
    that only weighs observations needs no `draw`.

    Parameters
    ----------
    *values, **named
        A value for each of the subclass's fields.

    Examples
    --------
    >>> import math
    >>> class Waiting(Distribution):
    ...     rate: float
    ...     def draw(self, noise):
    ...         return -math.log(noise.uniform()) / self.rate
    ...     def log_density(self, value):
    ...         return math.log(self.rate) - self.rate * value if value >= 0 else -math.inf
    >>> Waiting(1.0).log_density(2.0)
    -2.0
    """

    discrete: ClassVar[bool] = False
    is_vector: ClassVar[bool] = False
    scalar_parameters: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        for name in set(vars(cls).get("__annotations__", ())) & set(vars(Distribution)):
            if name in ("draw", "log_density", "requirements") or (name == "size" and not cls.is_vector):
                meaning = "the number of its components" if name == "size" else "a method"
                raise PfcoreError(
                    f"{cls.__name__} cannot have a field called {name}, which in every distribution is "
                    f"{meaning}; rename it, for example to {name}_"
                )
            if name not in vars(cls) and callable(vars(Distribution)[name]):
                setattr(cls, name, dataclasses.field())  # or the method would be its default
        dataclasses.dataclass(cls, eq=False, init="__init__" not in vars(cls))
        if not cls.__module__.startswith(("pfcore.distributions", "pfcore.compiler")):
            for name in ("draw", "log_density", "support"):
                if isinstance(method := vars(cls).get(name), FunctionType):
                    setattr(cls, name, _for_one_particle(method))

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            # A plain array holds a parameter for each of many particles.
            is_array = isinstance(value, np.ndarray) and (
                isinstance(value, Symbolic) or not self.scalar_parameters
            )
            if is_array or isinstance(value, list | tuple):
                if self.scalar_parameters and len(value) != 1:
                    raise TypeError(
                        f"{type(self).__name__}'s {name} must be one number, not {len(value)}; "
                        "for a vector, use Independent or MultivariateNormal"
                    )
                setattr(self, name, value[0] if self.scalar_parameters else nested(value))

    def draw(self, noise: Noise) -> Value:
        raise NotImplementedError(f"{type(self).__name__} has no draw method")

    def sample(self, rng: Any, size: int | tuple[int, ...] | None = None) -> Value:
        """Draw from the law.

        Parameters
        ----------
        rng
            The `rng` of a model's method, or a `numpy.random.Generator`.
        size
            With a NumPy generator, the shape of an array of draws. By default that of the parameters.

        Returns
        -------
        A float, or an int for a count. The components of a vector lie along the last axis of an array.

        Examples
        --------
        >>> from pfcore.distributions import Binomial
        >>> Binomial(7, 1.0).sample(np.random.default_rng(0))
        7
        """
        if isinstance(rng, np.random.Generator):
            shapes = [item.shape for item in self.numbers() if isinstance(item, np.ndarray)]
            noise: Noise = GeneratorNoise(
                rng, (np.broadcast_shapes(*shapes) or None) if size is None else size
            )
        elif size is None:
            noise = rng if isinstance(rng, Noise) else rng.noise
        else:
            raise TypeError("sample with a size has no compiled form")
        for item in named_requirements(self):
            noise.require(*item)
        values = self.draw_components(noise)
        if shape := getattr(noise, "shape", ()):
            values = [np.broadcast_to(value, shape).copy() for value in values]
        if self.discrete:
            values = list(map(noise.whole, values))
        return noise.array(values) if self.is_vector else values[0]

    def _as_a_number(self, *_: Any) -> NoReturn:
        name = type(self).__name__
        raise PfcoreError(
            f"{name}(...) is a distribution, and is used as a number. To draw from it, let the method ask "
            f"for `rng` and write {name}(...).sample(rng)"
        )

    __float__ = __neg__ = __add__ = __radd__ = __sub__ = __rsub__ = _as_a_number
    __mul__ = __rmul__ = __truediv__ = __rtruediv__ = __lt__ = __gt__ = _as_a_number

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
        if self.size == 1:
            return where(missing[0], 0.0, self.log_density(values[0]))
        absent = sum(missing)  # the marginals of a user's vector law are not known
        return where(absent == self.size, 0.0, where(absent == 0, self.log_density(tuple(values)), math.nan))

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

    def joined_with(
        self, condition: Value, other: "Distribution", join: Callable[..., Any]
    ) -> "Distribution":
        """This law where the condition holds, and `other` elsewhere. `join` does the same for parameters."""
        if type(self) is type(other):
            with suppress(TypeError):
                joined = copy.copy(self)
                vars(joined).update({k: join(condition, v, vars(other)[k]) for k, v in vars(self).items()})
                return joined
        return Either(condition, self, other)


def _for_one_particle(method: FunctionType) -> Callable[..., Any]:
    """A user's method may branch and call `math`, like a model's. This lets it take arrays and symbols."""

    @functools.wraps(method)
    def call(self: Distribution, *args: Any) -> Any:
        if args and isinstance(args[0], Noise):
            return args[0].run(method, self)
        given = [*args, *self.numbers()]
        if (symbolic := find_symbolic(given)) is not None:
            return symbolic.dispatch("method", (method, self, *args))
        if self.is_vector or not any(isinstance(item, np.ndarray | list | tuple) for item in given):
            return method(self, *args)
        return np.vectorize(lambda *items: _at_numbers(method, self, items))(*given)

    vars(call)["for_one_particle"] = method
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
    name = getattr(law, "label", None) if type(law).__name__ == "TracedLaw" else type(law).__name__
    name = "" if name in ("Either", "Independent") else f"{name}'s "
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
