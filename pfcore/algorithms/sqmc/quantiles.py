"""A model's laws as maps of uniforms, evaluated on whole clouds in NumPy."""

from typing import Any

import numpy as np

from pfcore.backends.faults import Fault, log_ratio
from pfcore.compiler.models.methods import first_problem
from pfcore.compiler.sqmc.maps import ModelMaps, UniformMap
from pfcore.compiler.tracing.evaluator import Evaluator
from pfcore.compiler.tracing.failures import fill_in, with_causes
from pfcore.compiler.tracing.graph import Expr, substitute, symbols
from pfcore.models.record import Record

INVERTIBLE = {"gamma": "gamma", "poisson": "poisson", "binomial": "binom"}
"""The samplers whose law has an inverse distribution function, with its name in scipy.stats."""


class _Draws:
    """A map on arrays. Each draw by a sampler is SciPy's quantile of its uniform."""

    def __init__(self, law: UniformMap) -> None:
        self.law, sampled = law, law.sampled
        names = dict(zip(sampled, symbols("quantile", len(sampled)), strict=True))
        parts = iter(substitute([*(arg for expr in sampled for arg in expr.args), *law.values], names))
        self._sampled = [
            (names[expr], expr.data, Evaluator(next(parts) for _ in expr.args)) for expr in sampled
        ]
        self._values = Evaluator(parts)

    def __call__(self, bindings: dict[Expr, Any], uniforms: np.ndarray) -> np.ndarray:
        import scipy  # It loads each part on first use.

        variates = zip(self.law.variates, self.law.is_normal, uniforms, strict=True)
        known = bindings | {name: scipy.special.ndtri(u) if normal else u for name, normal, u in variates}
        for name, sampler, arguments in self._sampled:
            known[name] = getattr(scipy.stats, INVERTIBLE[sampler]).ppf(*arguments(known))
        x = np.empty((self.law.size, uniforms.shape[1]))
        for component, value in zip(x, self._values(known), strict=True):
            component[:] = value
        return x


class MappedSpace:
    """A model's draws on a record. States and uniforms are arrays (component, particle)."""

    def __init__(self, maps: ModelMaps, record: Record) -> None:
        self._traced = traced = maps.traced
        self._record, self._substeps = record, maps.substeps(record)
        self._t, self._row_values = traced.rows(record).t, traced.row_values(record)
        self._draws = {key: _Draws(maps.of(*key)) for key in maps.needed_for(record)}
        self.most_uniforms = max(len(draws.law.is_normal) for draws in self._draws.values())
        self._new, whole = symbols("new", traced.dimension), [False] * traced.dimension
        laws = [getattr(traced, method) for method in maps.movers] * maps.guided
        self._densities = Evaluator(law.marginal_log_density(self._new, whole) for law in laws)

    def n_uniforms(self, method: str, row: int) -> int:
        return len(self._of(method, row).law.is_normal)

    def initial(self, uniforms: np.ndarray) -> np.ndarray:
        return self._draw("initial", 0, {self._traced.t: 0.0}, uniforms)

    def transition(self, x: np.ndarray, row: int, uniforms: np.ndarray) -> np.ndarray:
        return self._draw("transition", row, self._bindings(x, row), uniforms)

    def propose(self, x: np.ndarray, row: int, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the log of transition over proposal."""
        bindings = self._bindings(x, row)
        self._check("transition", bindings)
        new = self._draw("proposal", row, bindings, uniforms)
        prior, proposed = self._densities(bindings | dict(zip(self._new, new, strict=True)))
        return new, log_ratio(prior, proposed, self._traced.name, self._t[row] - 1) + np.zeros(x.shape[1])

    def _of(self, method: str, row: int) -> _Draws:
        return self._draws[method, 1 if method == "initial" else self._substeps[row]]

    def _draw(self, method: str, row: int, bindings: dict[Expr, Any], uniforms: np.ndarray) -> np.ndarray:
        self._check(method, bindings)
        draws = self._of(method, row)
        x = draws(bindings, uniforms)
        if not (finite := np.isfinite(x)).all():
            problem = fill_in(with_causes("a draw from it is {value}", draws.law.problems), x[~finite][0])
            raise Fault(self._traced.labels[method], bindings[self._traced.t], problem)
        return x

    def _check(self, method: str, bindings: dict[Expr, Any]) -> None:
        if problem := first_problem(self._traced.methods[method].requirements, bindings):
            raise Fault(self._traced.labels[method], bindings[self._traced.t], problem)

    def _bindings(self, x: np.ndarray, row: int) -> dict[Expr, Any]:
        traced = self._traced
        names = traced.t, *traced.x, *traced.y, *traced.row_symbols
        values = float(self._t[row] - 1), *x, *self._record.observations[row], *self._row_values[row]
        return dict(zip(names, values, strict=True))
