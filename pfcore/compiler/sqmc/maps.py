"""A traced model whose draws are maps of a fixed number of uniforms, by inverse distribution functions."""

from collections.abc import Sequence
from typing import ClassVar

from pfcore.compiler.models.traced import TracedModel
from pfcore.compiler.simd.plans import row, symbols_of
from pfcore.compiler.tracing.graph import Expr, Value, in_order, substitute
from pfcore.distributions.base import Distribution, Noise


class UniformMap(Distribution):
    """A law with its draw written out. Variate k is the symbol of row k after the state's rows."""

    scalar_parameters: ClassVar[bool] = False
    law: Distribution
    values: Sequence[Value]
    #: For each variate, whether it is the normal quantile of its uniform, and not the uniform itself.
    is_normal: Sequence[float]

    @property
    def size(self) -> int:
        return len(self.values)

    @property
    def variates(self) -> list[Expr]:
        return [row(self.size + k) for k in range(len(self.is_normal))]

    @property
    def sampled(self) -> list[Expr]:
        """Its draws that are no formula in their uniform."""
        return [expr for expr in in_order(self.values) if expr.op == "sample"]

    @property
    def samplers(self) -> set[str]:
        return {expr.data for expr in self.sampled}

    def draw_components(self, noise: Noise) -> list[Value]:
        return list(self.values)

    def marginal_log_density(self, values: Sequence[Value], missing: Sequence[Value]) -> Value:
        return self.law.marginal_log_density(values, missing)


def as_map(law: Distribution) -> UniformMap:
    values = law.draw_components(Noise())
    normals = symbols_of(values, "normal")
    numbers = normals | symbols_of(values, "uniform")
    rows = {expr: row(law.size + k) for k, expr in enumerate(sorted(numbers, key=numbers.__getitem__))}
    return UniformMap(law, substitute(values, rows), [expr in normals for expr in rows])


def with_maps(traced: TracedModel, methods: Sequence[str]) -> TracedModel:
    """The same model, with a UniformMap for the law of each of these methods."""
    mapped = object.__new__(type(traced))
    vars(mapped).update(vars(traced), **{name: as_map(getattr(traced, name)) for name in methods})
    return mapped


def components_that_matter(traced: TracedModel, methods: Sequence[str]) -> tuple[int, ...]:
    """Those that a particle's offspring depend on. An accumulator, for one, is not worth sorting by."""
    read = set(in_order(number for name in methods for number in getattr(traced, name).numbers()))
    found = {k for k, expr in enumerate(traced.x) if expr in read}
    found |= set(symbols_of(traced.observation.numbers(), "x_previous").values())
    return tuple(sorted(found)) or (0,)
