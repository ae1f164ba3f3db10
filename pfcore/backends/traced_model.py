"""A model whose graphs equal its Python."""

import copy
from functools import cached_property
from typing import Any

import numpy as np

from pfcore.backends.faults import during
from pfcore.backends.graph_space import GraphDiffusion, GraphSpace
from pfcore.backends.loaded import LoadedModel
from pfcore.backends.plain_model import LoadedPythonModel, holds_counts
from pfcore.backends.streams import Use, generator
from pfcore.compiler.models.blame import NotTraceable
from pfcore.compiler.models.check import check_against_python
from pfcore.compiler.tracing.graph import in_order
from pfcore.compiler.tracing.nodes import operations_in
from pfcore.distributions import Independent
from pfcore.models.arguments import rows_of
from pfcore.models.record import Record

_SECONDS_PER_NODE, _SECONDS_PER_VALUE = 1.5e-6, 1.5e-9
_DEAR_VALUES = {
    "matmul": 5e-11,
    "sample": 6e-8,
    "exp": 6e-9,
    "log": 6e-9,
    "sin": 1e-8,
    "cos": 1e-8,
    "lgamma": 3e-8,
    "power": 2e-8,
}


class LoadedTracedModel(LoadedModel):
    """Making one raises NotTraceable if the graphs differ from the Python."""

    def __init__(self, model: Any, sample: Record, traced: Any) -> None:
        super().__init__(model)
        self.traced, self._substeps = traced, rows_of(model, sample).substeps.mean()
        self.dimension, self.vector_state, self.state_names = (
            traced.dimension,
            traced.vector_state,
            traced.state_names,
        )
        self.state_groups = traced.state_groups
        self.obstacle = traced.why_not_compiled
        self._sample = sample
        self._guided: LoadedModel | None = None
        self._optional = [name for name in ("proposal", "lookahead") if callable(getattr(model, name, None))]
        self.check_channels(traced.channels, sample)
        self.covariates = {} if self.is_diffusion else traced.covariates
        self.check_record(sample)
        self._check_against_python()

    def _check_against_python(self, *methods: str) -> None:
        if mismatch := check_against_python(self.model, self.traced, self._sample, methods):
            raise NotTraceable(mismatch.message)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | ({} if self.obstacle else {"model": None})

    def on(self, record: Record) -> Any:
        return (GraphDiffusion if self.is_diffusion else GraphSpace)(self.traced, record)

    def for_guided_filters(self) -> LoadedModel:
        if self._guided is None and self.model is not None:
            try:
                for name in self._optional:
                    getattr(self.traced, name)
                if self._optional:
                    self._check_against_python(*self._optional)
            except NotTraceable as error:
                self._guided = LoadedPythonModel(self.model, self._sample, str(error))
                self._guided.stands_in = True
            else:
                self._guided = copy.copy(self)
                self._guided.model = self.model
                self._guided.obstacle = self.obstacle or self.traced.obstacle(*self._optional)
        return self._guided or self

    def provides(self, feature: str) -> bool:
        if self.is_diffusion:
            return False
        if feature == "transition_density":
            return bool(self.traced.has_transition_density)
        if feature == "discrete_state":
            return self._has_whole_numbers()
        if feature == "observe":
            return "observe" in self.traced.methods or "log_likelihood" not in self.traced.methods
        if feature == "x_previous":
            return bool(self.traced.x_previous)
        return feature in self._optional

    def _has_whole_numbers(self) -> bool:
        """By the transition's law, or for a simulator by what it draws."""
        parts = self.traced.transition.parts if isinstance(self.traced.transition, Independent) else ()
        if any(law.discrete and law.gaussian() is None for law in parts or [self.traced.transition]):
            return True
        space, rng = self.on(self._sample), generator(Use.PROBE, 0)
        with during(""):
            x = [space.initial(64, rng)]
            for row in np.flatnonzero(space.rows.t[:3]):
                x.append(space.transition(x[-1], row, rng))
        return holds_counts(np.hstack(x))

    def fingerprint(self) -> list[str]:
        return graph_fingerprint(self.traced)

    def own_seconds(self) -> tuple[float, float]:
        return self._own_seconds

    @cached_property
    def _own_seconds(self) -> tuple[float, float]:
        fixed, each = 0.0, 1e-8 * self.dimension
        for name, method in self.traced.methods.items():
            if name not in ("initial", "proposal", "lookahead", "observe"):
                moves = name in ("transition", "step")
                repeats = float(self._substeps) if moves else 1.0
                nodes = in_order(method.numbers())
                fixed += repeats * _SECONDS_PER_NODE * len(nodes)
                each += repeats * sum(
                    _DEAR_VALUES.get(expr.op, _SECONDS_PER_VALUE) * operations_in(expr) for expr in nodes
                )
        return fixed, each

    def simulate(self, blank: Record, seed: int) -> tuple[np.ndarray, np.ndarray]:
        if self.obstacle:
            return super().simulate(blank, seed)
        from pfcore.compiler.kernels.simulation import simulate_record

        return simulate_record(self.traced, blank, seed)


def graph_fingerprint(traced: Any) -> list[str]:
    return [traced.digest, *traced.optional_digests]
