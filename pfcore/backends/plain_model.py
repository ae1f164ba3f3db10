"""Models that run as the user wrote them: an ArrayModel, or a Model that could not be traced correctly.

Such a model is probed by a few steps, to learn its shape and its cost, and to meet its faults early.
"""

import hashlib
import math
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pfcore.backends.digests import code_digest
from pfcore.backends.faults import during
from pfcore.backends.loaded import LoadedModel
from pfcore.backends.python_space import PythonSpace
from pfcore.backends.state_space import ArraySpace, EulerSpace, StateSpace, Use, generator
from pfcore.errors import PfcoreError
from pfcore.models.arguments import ARRAY_MODEL, MODEL, asked_names, weighing_method
from pfcore.models.base import ArrayModel, parameters_of
from pfcore.models.calling import bound_method, check_pure, impure
from pfcore.models.record import Record
from pfcore.models.state import accumulators_of, state_groups_of, state_names_of

_ROWS = 3
_SECONDS_PER_CALL = 4e-7
"""The time that Python takes is estimated by counting calls, so that a plan is repeatable."""


class Probe(NamedTuple):
    dimension: int
    #: Whether the transition left some component that varies a whole number.
    has_whole_numbers: bool
    #: Of what the model drew and computed. It changes with a data file that the model reads as it runs.
    digest: str
    #: Python's time for one row, and its further time for each particle.
    seconds: tuple[float, float]


def _results(
    space: StateSpace, n: int, mover: str, observer: str, can_observe: bool
) -> list[tuple[str, np.ndarray]]:
    """Run the model over the first rows, and return the name and the result of each method call."""
    rng = generator(Use.PROBE, 0)
    results = [("initial", x := space.initial(n, rng))]
    for row, y in enumerate(space.record.observations[:_ROWS]):
        previous = np.full_like(x, np.nan)
        if space.rows.t[row] > 0:
            previous, x = x, space.transition(x, row, rng)
            results.append((mover, x))
        if can_observe and space.record.blank:
            y = space.observe(x, previous, row, rng)[:, 0]
            space.rows.y_previous[row + 1 : row + 2] = y
            results.append(("observe" if observer == "log_likelihood" else observer, y))
        if not np.isnan(y).all():
            results.append((observer, logs := space.log_likelihood(x, previous, y, row)))
            if not (logs > -math.inf).any():
                break
            # A filter asks nothing more of a particle that has no weight.
            x = x[:, np.where(logs > -math.inf, np.arange(n), logs.argmax())]
    return results


def _counted(call: Callable[[], Any]) -> tuple[Any, int]:
    calls = 0

    def count(frame: Any, event: str, _: Any) -> None:
        nonlocal calls
        calls += event in ("call", "c_call")

    earlier = sys.getprofile()
    sys.setprofile(count)
    try:
        return call(), calls
    finally:
        sys.setprofile(earlier if callable(earlier) else None)


def probe(space: StateSpace, name: str, mover: str, observer: str, can_observe: bool) -> Probe:
    """Try out a model's methods, and refuse any that gives different results on the same random numbers."""
    # The counts of particles are no likely dimension, so that a transposed array shows.
    with during(""):
        first = _results(space, 7, mover, observer, can_observe)
        second, few = _counted(lambda: _results(space, 7, mover, observer, can_observe))
        _, more = _counted(lambda: _results(space, 11, mover, observer, can_observe))
    digest = hashlib.sha256()
    for (method, one), (_, other) in zip(first, second, strict=False):
        if not np.allclose(one, other, rtol=1e-9, atol=0):
            raise impure(f"{name}.{method}")
        digest.update(" ".join(f"{value:.4e}" for value in one.flat).encode())
    rows = min(_ROWS, len(space.record))
    each = max(more - few, 0) / 4
    seconds = [_rounded(calls * _SECONDS_PER_CALL / rows) for calls in (max(few - 7 * each, 0), each)]
    moved = np.hstack([x for method, x in first if method in ("initial", mover)])
    return Probe(len(moved), holds_counts(moved), digest.hexdigest(), (seconds[0], seconds[1]))


def holds_counts(x: np.ndarray) -> bool:
    """Whether some component varies, and yet is always a whole number."""
    return bool(((x == np.rint(x)).all(axis=1) & (np.ptp(x, axis=1) > 0)).any())


def _rounded(seconds: float) -> float:
    """Round a time to a power of two, so that the caches of libraries do not change it."""
    return 2.0 ** round(math.log2(seconds)) if seconds else 0.0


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
    """Return the length of an observation of x_0, with every covariate set to 1, or None if that fails."""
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
