"""What a filter tells an engine: what a particle carries, how it starts and moves, and its log potential.

A filter is written once, in ordinary NumPy operations on values whose last axis runs over the particles.
The NumPy engine calls its methods with arrays. The compiled engine calls them once with symbols, which have
no such axis, and compiles the graphs that come back.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple, Protocol, Self, TypeAlias

from pfcore.compiler.tracing.evaluator import Evaluator
from pfcore.compiler.tracing.graph import Expr
from pfcore.dispatch import Value
from pfcore.errors import PfcoreError

Particle: TypeAlias = dict[str, Value]
"""What particles carry, by name. Each field is an array (component, particle). The state is the field "x"."""

ANCESTOR, FOUNDER = "ancestor", "founder"
"""Fields that the engine fills in: the index of a particle's ancestor at the last row, and at the start."""


class Formulas:
    """Expressions in some symbols, such as functionals of the state. `Step.evaluate` computes them."""

    def __init__(self, values: Iterable[Value], symbols: Sequence[Expr]) -> None:
        self.values, self.symbols = list(values), symbols

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.values)


class Graphs:
    """A part of a filter that reads the model's graphs, and so is written for symbols alone.

    `Step.through` applies it. The NumPy engine traces it once for each kind of row, and evaluates the result.
    """

    def __init__(self, function: Callable[[Any, Particle], Particle]) -> None:
        """The function takes a `SymbolicStep` and some fields, and returns lists of values by name."""
        self.function = function
        self.traced: dict[Any, Any] = {}


class Step(Protocol):
    """The model and the random numbers at one row of the record, for all particles at once."""

    #: The row's number, counted from 0, and the number of particles that the filter aims at.
    row: Value
    n_particles: Value

    @property
    def observes_start(self) -> bool:
        """Whether the row observes x_0, so that no transition leads to it."""

    @property
    def is_complete(self) -> bool:
        """Whether no channel of the observation is missing."""

    @property
    def y(self) -> Sequence[Value]:
        """The row's observation."""

    @property
    def before(self) -> Self:
        """The same at the previous row. Only a `Refreshment` may ask for it."""

    def only(self, condition: Value) -> Self:
        """The same for some particles. The model is not asked about the others, whose logs are -inf."""

    def initial(self) -> Value:
        """Draw x_0."""

    def transition(self, x: Value) -> Value:
        """Draw the state at this row, given the state before it."""

    def propose(self, x: Value) -> tuple[Value, Value]:
        """Draw from the model's proposal. Also gives the log of transition over proposal."""

    def log_transition(self, x: Value, previous: Value) -> Value: ...

    def log_likelihood(self, x: Value, previous: Value) -> Value:
        """Of the channels that are present. It is zero if none is."""

    def lookahead(self, x: Value) -> Value:
        """The model's guess of the log-likelihood from the state before this row. Zero if y has a gap."""

    def coefficients(self, x: Value, time: Value) -> Sequence[Value]:
        """The drift, diffusion and sensor of a model in continuous time."""

    def normal(self, size: int) -> Value:
        """Independent standard normal variates, `size` for each particle."""

    def uniform(self) -> Value: ...

    def stack(self, components: Iterable[Value]) -> Value:
        """A field with these components."""

    def evaluate(self, formulas: Formulas, arguments: Iterable[Value]) -> Value:
        """A field with a component for each formula, given a value for each of their symbols."""

    def through(self, graphs: Graphs, fields: Particle) -> Particle:
        """The fields that `graphs` makes of these."""

    def require(self, holds: Value, method: str, time: Value, problem: str, value: Value) -> None:
        """Stop the run with this message where a condition fails. `value` stands for "{value}" in it."""


class Refreshment(NamedTuple):
    """A change to the particles between resampling and the next prediction."""

    #: It returns the fields that change, and what to add to the log-weight: zero without a lookahead.
    change: Callable[[Step, Particle], tuple[Particle, Value]]
    times: int = 1
    only_after_resampling: bool = False


class Collective:
    """Work on the cloud as a whole, which no single particle can do. Each engine implements each kind."""

    #: Whether it takes random numbers, and whether it changes the particles before they are averaged.
    draws = changes_particles = False

    @property
    def form(self) -> str:
        """What its machine code depends on, beside its kind."""
        return ""

    def nanoseconds(self, fk: "FeynmanKac") -> float:
        """Its rough cost in compiled form, for one particle and one row."""
        raise NotImplementedError


class Spread(Collective):
    """Before resampling, a square root of the weighted covariance of x goes to the shared field "spread"."""

    def nanoseconds(self, fk: "FeynmanKac") -> float:
        return 0.5 * fk.fields["x"] + 0.15 * fk.fields["x"] ** 2


@dataclass
class Families(Collective):
    """Add W (value - estimate) within each family of particles, and report the sum of the squares.

    The particles keep their values in the field "values". A family shares an ancestor `lag` rows back.
    """

    lag: int | Literal["founder", "adaptive"]

    @property
    def form(self) -> str:
        return self.lag if isinstance(self.lag, str) else ""

    def generations(self, n_particles: int) -> int:
        """How many generations of ancestors are kept. This also caps the adaptive lag."""
        if self.lag == "adaptive":
            return min(max(2**26 // n_particles, 64), 1024)
        return 1 if self.lag == "founder" else self.lag

    def nanoseconds(self, fk: "FeynmanKac") -> float:
        return (2.5 + min(self.generations(1), 4)) * fk.fields["values"]


@dataclass
class Encounters(Collective):
    """After weighing, each particle meets `times` particles that are drawn from the last weighted cloud."""

    #: What the old particle shows. The new one finds it in its field "met".
    show: Callable[[Step, Particle], Value]
    #: It returns the fields of the new particle that change.
    meet: Callable[[Step, Particle], Particle]
    times: int
    draws = changes_particles = True

    def nanoseconds(self, fk: "FeynmanKac") -> float:
        return 7.0 * self.times


@dataclass
class BlockResampling(Collective):
    """Resample each block of components of x by its own log-weights, which are in the field "potentials".

    The row's likelihood is then the product of the blocks' mean weights, and its ESS the smallest of theirs.
    """

    blocks: Sequence[Sequence[int]]
    changes_particles = True

    def nanoseconds(self, fk: "FeynmanKac") -> float:
        return 7.0 * len(self.blocks) + 0.7 * fk.fields["x"]


class Timing(NamedTuple):
    """When a filter reports and resamples, in rows. In continuous time a row is an Euler step."""

    report_every: int = 1
    resample_every: int = 1
    #: The time at the end of row k is first + k * dt.
    first: float = 1.0
    dt: float = 1.0

    def time(self, row: int) -> float:
        return self.first + row * self.dt


class FeynmanKac:
    """A filter. A subclass sets `fields`, and defines `start`, `propagate` and `values`."""

    #: The number of components of each field.
    fields: Mapping[str, int]
    #: The fields whose value is the same for all particles. An engine keeps one copy of each.
    shared: frozenset[str] = frozenset()
    #: Whether resampling is tilted by `lookahead`, as in the auxiliary filter.
    looks_ahead = False
    refreshments: Sequence[Refreshment] = ()
    collectives: Sequence[Collective] = ()
    #: Whether `values` has a second half, whose weighted means are added to all later estimates.
    settles = False

    def start(self, step: Step) -> Particle:
        """The particles at time 0. A field that is left out starts at zero."""
        raise NotImplementedError

    def propagate(self, step: Step, parent: Particle) -> tuple[Particle, Value]:
        """The particles at this row, and their log potentials. A field that is left out is inherited."""
        raise NotImplementedError

    def values(self, step: Step, particle: Particle) -> Value:
        """The field whose weighted means are the estimates."""
        raise NotImplementedError

    def lookahead(self, step: Step, parent: Particle) -> Value:
        return step.lookahead(parent["x"])

    #: Optional: from a step and the particles to the fields that all of a particle's offspring start with.
    before_resampling: Callable[[Step, Particle], Particle] | None = None


class Extension(FeynmanKac):
    """A filter that adds to another. Whatever it does not override is the other's."""

    def __init__(self, inner: FeynmanKac, **fields: int) -> None:
        self.inner, self.fields = inner, {**inner.fields, **fields}
        self.shared, self.looks_ahead, self.settles = inner.shared, inner.looks_ahead, inner.settles
        self.refreshments, self.collectives = inner.refreshments, inner.collectives
        self.before_resampling = inner.before_resampling

    def start(self, step: Step) -> Particle:
        return self.inner.start(step)

    def propagate(self, step: Step, parent: Particle) -> tuple[Particle, Value]:
        return self.inner.propagate(step, parent)

    def values(self, step: Step, particle: Particle) -> Value:
        return self.inner.values(step, particle)

    def lookahead(self, step: Step, parent: Particle) -> Value:
        return self.inner.lookahead(step, parent)


class Policy(NamedTuple):
    """How the engine runs a filter. The names are those of the filter's options."""

    resampling: str = "multinomial"
    ess_threshold: float | None = None
    mixing: float = 0.0
    #: One threshold, or one for each row.
    threshold: float | list[float] | None = None
    threshold_on: str = "mean"
    max_redraws: int = 0
    estimate: str = "weighted"
    threads: int = 1

    def log_threshold(self, row: int, n_particles: int) -> float:
        """What the log of the mean likelihood must reach at a row where something is observed."""
        gamma = self.threshold
        if isinstance(gamma, list):
            if row >= len(gamma):
                raise PfcoreError(f"threshold: lists {len(gamma)} values, and this is step {row + 1}")
            gamma = gamma[row]
        return math.log(gamma) - math.log(n_particles) * (self.threshold_on == "sum") if gamma else -math.inf


class Design(NamedTuple):
    """All that an engine is told about a filter."""

    filter: FeynmanKac
    policy: Policy
    timing: Timing
    #: The names of the estimates.
    functionals: Sequence[str]
    #: A `QuasiRandom`, if the noise comes from a scrambled Sobol sequence and not from random streams.
    points: Any = None

    @property
    def reports_variance(self) -> bool:
        return any(isinstance(each, Families) for each in self.filter.collectives)
