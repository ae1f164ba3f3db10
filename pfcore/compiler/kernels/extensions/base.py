"""An extension, and what it is given to build on."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

from pfcore.compiler.kernels.binding import BoundModel
from pfcore.compiler.kernels.program import Kernel, LoopPart
from pfcore.compiler.tracing.graph import Expr, Value


class Host(Protocol):
    """The filter that is being extended."""

    model: BoundModel
    n_steps: int
    state: Sequence[Expr]
    #: The row that carries log-weights from step to step, or WEIGHTS if none does.
    log_weight_row: int

    def more_rows(self, count: int) -> range:
        """New rows of the cloud."""

    def functionals_at(self, x: Sequence[Value]) -> list[Value]: ...

    def resampled_log_weight(self) -> Value:
        """What each offspring of a particle weighs, up to a constant."""


class Extension(NamedTuple):
    part: LoopPart | None = None
    kernels: Mapping[str, Kernel] = {}
    predicted: Callable[[Sequence[Value]], Mapping[int, Value]] = lambda _: {}
    """The rows that a prediction writes, given the new state. It reads the parent's rows."""
    inherited: Sequence[int] = ()
    """The rows that stay with a particle when it is moved."""
    estimated: Sequence[Value] | None = None
    """What is averaged in place of the functionals."""
