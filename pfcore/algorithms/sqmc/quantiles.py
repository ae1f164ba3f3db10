"""A model's laws as maps of uniforms, evaluated on whole clouds in NumPy."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pfcore.backends.faults import Fault, finite_draws, log_ratio
from pfcore.compiler.models.methods import first_problem
from pfcore.compiler.models.traced import TracedModel
from pfcore.compiler.sqmc.maps import UniformMap
from pfcore.compiler.tracing.graph import Expr, Value, evaluate, in_order, substitute, symbol
from pfcore.models.arguments import rows_of
from pfcore.models.record import Record

INVERTIBLE = {"gamma": "gamma", "poisson": "poisson", "binomial": "binom"}
"""The samplers whose law has an inverse distribution function, with its name in scipy.stats."""


class _Map:
    """Values that may hold draws by a sampler. Each of those becomes SciPy's quantile of its uniform."""

    def __init__(self, values: Sequence[Value]) -> None:
        draws = [expr for expr in in_order(values) if expr.op == "sample"]
        names = {expr: symbol(f"quantile:{k}") for k, expr in enumerate(draws)}
        parts = iter(substitute([*(arg for expr in draws for arg in expr.args), *values], names))
        self._draws = [(names[expr], expr.data, [next(parts) for _ in expr.args]) for expr in draws]
        self._values = list(parts)

    def __call__(self, bindings: dict[Expr, Any]) -> list[Any]:
        for name, sampler, arguments in self._draws:
            import scipy.stats

            law = getattr(scipy.stats, INVERTIBLE[sampler])
            bindings = bindings | {name: law.ppf(*evaluate(arguments, bindings))}
        return evaluate(self._values, bindings)


class MappedSpace:
    """The draws of a model from `with_maps`. States and uniforms are arrays (component, particle)."""

    def __init__(self, traced: TracedModel, record: Record) -> None:
        self._traced, self._record = traced, record
        self._t, self._row_values = rows_of(traced, record).t, traced.row_values(record)
        laws = {name: law for name, law in vars(traced).items() if isinstance(law, UniformMap)}
        self._laws, self.n_uniforms = laws, {name: len(law.variates) for name, law in laws.items()}
        self._maps = {name: _Map(law.values) for name, law in laws.items()}
        self._new = [symbol(f"new:{k}") for k in range(traced.dimension)]
        if "proposal" in laws:
            whole = [False] * traced.dimension
            self._densities = [
                laws[name].marginal_log_density(self._new, whole) for name in ("transition", "proposal")
            ]

    def initial(self, uniforms: np.ndarray) -> np.ndarray:
        return self._draw("initial", {self._traced.t: 0.0}, uniforms)

    def transition(self, x: np.ndarray, row: int, uniforms: np.ndarray) -> np.ndarray:
        return self._draw("transition", self._bindings(x, row), uniforms)

    def propose(self, x: np.ndarray, row: int, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the log of transition over proposal."""
        bindings = self._bindings(x, row)
        self._check("transition", bindings)
        new = self._draw("proposal", bindings, uniforms)
        prior, proposed = evaluate(self._densities, bindings | dict(zip(self._new, new, strict=True)))
        return new, log_ratio(prior, proposed, self._traced.name, self._t[row] - 1) + np.zeros(x.shape[1])

    def _draw(self, method: str, bindings: dict[Expr, Any], uniforms: np.ndarray) -> np.ndarray:
        from scipy.special import ndtri

        self._check(method, bindings)
        x = np.empty((self._traced.dimension, uniforms.shape[1]))
        law = self._laws[method]
        variates = zip(law.variates, law.is_normal, uniforms, strict=True)
        values = self._maps[method](
            bindings | {name: ndtri(u) if normal else u for name, normal, u in variates}
        )
        for component, value in zip(x, values, strict=True):
            component[:] = value
        return finite_draws(x, f"{self._traced.name}.{method}", bindings[self._traced.t])

    def _check(self, method: str, bindings: dict[Expr, Any]) -> None:
        if problem := first_problem(self._traced.methods[method].requirements, bindings):
            raise Fault(f"{self._traced.name}.{method}", bindings[self._traced.t], problem)

    def _bindings(self, x: np.ndarray, row: int) -> dict[Expr, Any]:
        traced = self._traced
        names = traced.t, *traced.x, *traced.y, *traced.row_symbols
        values = float(self._t[row] - 1), *x, *self._record.observations[row], *self._row_values[row]
        return dict(zip(names, values, strict=True))
