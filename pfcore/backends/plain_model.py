"""Models that run as the user wrote them: an ArrayModel, or a Model that has no faithful graph."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from pfcore.backends.array_space import ArraySpace
from pfcore.backends.digests import code_digest
from pfcore.backends.euler_space import EulerSpace
from pfcore.backends.faults import during
from pfcore.backends.loaded import LoadedModel
from pfcore.backends.probing import probe
from pfcore.backends.python_space import PythonSpace
from pfcore.backends.streams import Use, generator
from pfcore.errors import PfcoreError
from pfcore.models.arguments import ARRAY_MODEL, MODEL, asked_names, weighing_method
from pfcore.models.array_model import ArrayModel
from pfcore.models.base import parameters_of
from pfcore.models.calling import bound_method
from pfcore.models.purity import check_pure
from pfcore.models.record import Record
from pfcore.models.state import accumulators_of, state_groups_of, state_names_of


class LoadedPlainModel(LoadedModel):
    def __init__(self, model: Any, sample: Record) -> None:
        super().__init__(model)
        # Before any method runs: a method may keep what it has computed from the parameters.
        own = {name: value for name, value in vars(model).items() if not name.startswith("_")}
        self._code = code_digest(
            [type(model), {name: own[name] for name in own if name not in parameters_of(model)}]
        )
        space = self.on(sample)
        stepped = EulerSpace(space, self.name) if self.is_diffusion else space
        try:
            mover, observer = ("drift", "sensor") if self.is_diffusion else (space.mover, space.observer)
            self._probe = probe(stepped, self.name, mover, observer, self._can_observe())
        finally:
            self.covariates = {method: sorted(names) for method, names in space.covariates.reads.items()}
            self.check_record(sample)
        self.dimension, self.vector_state = self._probe.dimension, space.vector_state
        self.state_names = state_names_of(model, self.dimension)
        self.state_groups = state_groups_of(model)
        accumulators_of(model, self.dimension)
        self._observer = space.observer

    def _can_observe(self) -> bool:
        return can_observe(self.model)

    def fingerprint(self) -> list[str]:
        return [self._code, self._probe.digest]

    def own_seconds(self) -> tuple[float, float]:
        fixed, each = self._probe.seconds
        return fixed, each + 3e-8 * self.dimension

    def provides(self, feature: str) -> bool:
        if feature == "x_previous" and not self.is_diffusion:
            method = getattr(self.model, self._observer)
            return feature in asked_names(method, (MODEL | ARRAY_MODEL)[self._observer], self._observer)
        if feature == "observe":
            return self._can_observe()
        return feature == "discrete_state" and self._probe.has_whole_numbers


def can_observe(model: Any) -> bool:
    has_law = not isinstance(model, ArrayModel) and weighing_method(model) == "observation"
    return has_law or callable(getattr(model, "observe", None))


def observed_channels(space_type: type[Any], model: Any, covariates: Iterable[str] | None) -> int | None:
    """The length of an observation of x_0, with every covariate at 1. None if that cannot be had."""
    with suppress(PfcoreError), during(""):
        ones = dict.fromkeys(covariates or (), np.ones(1))
        space = space_type(model, Record(np.full((1, 1), np.nan), covariates=ones, blank=True))
        read = space.covariates.at
        space.covariates.at = lambda *place: defaultdict(lambda: 1.0, read(*place))
        x = space.initial(3, rng := generator(Use.PROBE, 0))
        return len(space.observe(x, x, 0, rng))
    return None


class LoadedArrayModel(LoadedPlainModel):
    def __init__(self, model: Any, sample: Record) -> None:
        super().__init__(model, sample)
        self.obstacle = f"{self.name} is an ArrayModel, which is not compiled"
        self._warned = True  # its author expects nothing else

    def on(self, record: Record) -> ArraySpace:
        return ArraySpace(self.model, record)

    def wanting(self, feature: str) -> str:
        if feature == "observe":
            return super().wanting(feature)
        needed = "the density of the transition" if feature == "transition_density" else f"a {feature}"
        return f"{needed}, and an ArrayModel such as {self.name} has none"


class LoadedPythonModel(LoadedPlainModel):
    def __init__(self, model: Any, sample: Record, obstacle: str) -> None:
        super().__init__(model, sample)
        check_pure(model, sample)
        self.obstacle = obstacle
        self._has_density = not self.is_diffusion and _has_transition_density(self.on(sample))

    def on(self, record: Record) -> PythonSpace:
        return PythonSpace(self.model, record)

    def provides(self, feature: str) -> bool:
        if feature in ("proposal", "lookahead"):
            return not self.is_diffusion and callable(getattr(self.model, feature, None))
        return self._has_density if feature == "transition_density" else super().provides(feature)


def _has_transition_density(space: PythonSpace) -> bool:
    if space.mover == "step" or "rng" in bound_method(space.model, "transition")[1]:
        return False
    with suppress(PfcoreError), during(""):
        x, row = space.initial(1, rng := generator(Use.PROBE, 0)), int(space.rows.t[0] == 0)
        if row < len(space.record):
            space.log_transition(space.transition(x, row, rng), x, row)
        return True
    return False
