"""A model's draws as maps of a fixed number of uniforms, by inverse distribution functions."""

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from pfcore.compiler.models.rows import SUBSTEPS
from pfcore.compiler.models.traced import TracedModel
from pfcore.compiler.simd.plans import symbols_of
from pfcore.compiler.tracing.graph import Expr, Value, in_order, substitute, symbols
from pfcore.compiler.tracing.noise import Recipe, SymbolicNoise
from pfcore.distributions.base import Distribution, Noise
from pfcore.models.record import Record


class UniformMap(Distribution):
    """A law with its draw written out. It is a function of the symbols `variates`."""

    def __init__(
        self, law: Distribution, values: Sequence[Value], is_normal: Sequence[bool], problems: Sequence[str]
    ) -> None:
        self.law, self.values = law, list(values)
        #: For each variate, whether it is the normal quantile of its uniform, and not the uniform itself.
        self.is_normal = is_normal
        #: The causes that a draw of NaN may name.
        self.problems = list(problems)

    @property
    def size(self) -> int:
        return len(self.values)

    @property
    def variates(self) -> list[Expr]:
        return list(symbols("variate", len(self.is_normal)))

    @property
    def sampled(self) -> list[Expr]:
        """Its draws that are no formula in their uniform, each after those that it depends on."""
        return [expr for expr in in_order(self.values) if expr.op == "sample"]

    def draw_components(self, noise: Noise) -> list[Value]:
        assert isinstance(noise, SymbolicNoise)
        return noise.follow(Recipe(self.values, [0.0, 0.0], self.problems, []))

    def marginal_log_density(self, values: Sequence[Value], missing: Sequence[Value]) -> Value:
        return self.law.marginal_log_density(values, missing)

    def mapped(self, change: Callable[[Value], Value]) -> Self:
        return type(self)(
            self.law.mapped(change), list(map(change, self.values)), self.is_normal, self.problems
        )


class _Unrolling(SymbolicNoise):
    unrolls = True

    def map_of(self, law: Distribution) -> UniformMap:
        values = law.draw_components(self)
        normals = symbols_of(values, "normal")
        numbers = normals | symbols_of(values, "uniform")
        rows = dict(
            zip(sorted(numbers, key=numbers.__getitem__), symbols("variate", len(numbers)), strict=True)
        )
        return UniformMap(law, substitute(values, rows), [expr in normals for expr in rows], self._problems)


class ModelMaps:
    """The maps of a model's methods. Sub-steps are written out, so each number of them has its own."""

    def __init__(self, traced: TracedModel, guided: bool) -> None:
        self.traced, self.guided = traced, guided
        self.movers = ("transition", "proposal") if guided else ("transition",)
        self._maps: dict[tuple[str, int], UniformMap] = {}

    def of(self, method: str, substeps: int = 1) -> UniformMap:
        key = method, 1 if method == "initial" else int(substeps)
        if key not in self._maps:
            law = getattr(self.traced, method)
            numbers = iter(substitute(law.numbers(), {SUBSTEPS: float(substeps)}))
            self._maps[key] = _Unrolling().map_of(law.mapped(lambda _: next(numbers)))
        return self._maps[key]

    def substeps(self, record: Record) -> np.ndarray:
        """For each row. One that observes x_0 has no transition, and takes the number of the last."""
        counts = self.traced.rows(record).substeps.astype(np.int64)
        if self.traced.observe_initial and not record.first_row:
            counts[0] = counts[-1]
        return counts

    def needed_for(self, record: Record) -> list[tuple[str, int]]:
        """The arguments of `of`, with the most sub-steps first."""
        counts = np.unique(self.substeps(record)[bool(record.first_row) :])[::-1].tolist()
        return [*((method, count) for count in counts for method in self.movers), ("initial", 1)]

    def as_model(self, substeps: int, variate: Callable[[int], Expr]) -> TracedModel:
        """The same model, with maps for its laws, in which `variate(k)` stands for the variate k."""
        model = object.__new__(type(self.traced))
        vars(model).update(vars(self.traced))
        for method in ("initial", *self.movers):
            law = self.of(method, substeps)
            values = substitute(law.values, {name: variate(k) for k, name in enumerate(law.variates)})
            vars(model)[method] = UniformMap(law.law, values, law.is_normal, law.problems)
        return model

    def components_that_matter(self) -> tuple[int, ...]:
        """Those that a particle's offspring depend on. An accumulator, for one, is not worth sorting by."""
        traced = self.traced
        read = [number for method in self.movers for number in getattr(traced, method).numbers()]
        found = {*symbols_of(read, "x").values()}
        found |= {*symbols_of(traced.observation.numbers(), "x_previous").values()}
        return tuple(sorted(found)) or (0,)
