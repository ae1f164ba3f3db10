"""The particles as the loop sees them: where they are, whose offspring they are, and kernels on them."""

import math
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from types import SimpleNamespace
from typing import NamedTuple

from pfcore.compiler.kernels.loop.execution import InBlocks, InOnePiece, KernelCall
from pfcore.compiler.kernels.program import N_TOTALS, KernelKind, Stage, StepScalars
from pfcore.compiler.llvm.arguments import Layout
from pfcore.compiler.llvm.code import Buffer, Code
from pfcore.compiler.llvm.registers import FLOAT, INT, Operand, Register
from pfcore.compiler.llvm.routine import Routine

_WEIGHING = (KernelKind.ESTIMATE, KernelKind.WEIGH, KernelKind.REWEIGH)


class Structure(NamedTuple):
    """All that the loop's code depends on."""

    kernels: tuple[tuple[str, Stage, Routine], ...]
    resampling: str
    mixes: bool
    hooks: tuple[str, ...]
    needs_sorted_parents: bool
    in_blocks: bool
    layout: Layout


class KernelFault(NamedTuple):
    """Where a kernel failed. The loop leaves these in the array `fault`."""

    kernel: int  # its position in Structure.kernels
    run: int
    step: int
    n: int
    has_parents: int
    source: int  # which of the two clouds it read
    target: int


class CloudCode:
    def __init__(self, code: Code, work: SimpleNamespace, structure: Structure) -> None:
        self.code, self.work, self.structure = code, work, structure
        self.scalars: Buffer = work.scalars
        self.run, self.step, self.n = (code.variable(0, INT) for _ in range(3))
        #: The sum of the relative weights.
        self.total = code.variable(0.0)
        self.n_reported = code.variable(0, INT)
        self._stage, self._side, self._has_parents = (code.variable(0, INT) for _ in range(3))
        self._execution = (InBlocks if structure.in_blocks else InOnePiece)(code, work, self.run)

    @property
    def new(self) -> Register:
        """Which of the two clouds holds the newest particles."""
        return self._side.get()

    @property
    def old(self) -> Register:
        return 1 - self._side.get()

    @property
    def parents(self) -> Buffer:
        """Empty if each particle is its own."""
        return self.work.parents.first(self.work.parents.size * self._has_parents.get())

    @property
    def stream(self) -> Buffer:
        return self._execution.stream(0)

    @property
    def report(self) -> Register:
        """The place of this step's report in the outputs."""
        return self.run.get() * self.work.n_reports + self.n_reported.get()

    def row(self, number: Register) -> Buffer:
        return self.rows(self.new).row(number, self.work.weights.size)

    def rows(self, side: Register) -> Buffer:
        return self.work.clouds.row(side, self.work.clouds.size >> 1)

    def on_one_thread(self) -> AbstractContextManager[None]:
        return self._execution.on_one_thread()

    @contextmanager
    def on_second_streams(self) -> Iterator[None]:
        self._execution.streams = self.work.second_streams
        yield
        self._execution.streams = self.work.streams

    def start(self, run: Register) -> None:
        self.n_reported.set(0)
        self.run.set(run)
        self.n.set(self.work.n_particles)
        self.carry_weights(0.0)

    def enter(self, t: Register, stage: Register) -> None:
        self.step.set(t)
        self._stage.set(stage)
        self.scalars[StepScalars.TIME] = t.to(FLOAT)
        width = self.work.row_width
        with self.code.loop(2 * width, 1) as k:
            self.scalars[StepScalars.ROWS + k] = self.work.record[t * width + k]

    def swap(self) -> None:
        self._side.set(self.old)

    def carry_weights(self, shift: Operand) -> None:
        self._set_descent(False, shift)

    def resample(self, shift: Operand) -> None:
        scheme, in_order = self.structure.resampling, self.structure.needs_sorted_parents
        self.n.set(
            self._execution.resample(scheme, self.n.get(), self.total.get(), self.rows(self.old), in_order)
        )
        self._set_descent(True, shift)

    def has(self, kind: str) -> bool:
        return bool(self._by_stage(kind))

    def apply(self, kind: str, source: Register | None = None, parents: Buffer | None = None) -> Register:
        """Run this step's kernel of a kind, if there is one. Returns the largest log-weight.

        It writes the new cloud, and reads that too unless given a `source`.
        """
        code, result = self.code, self.code.variable(0.0)
        source = self.new if source is None else source
        parents = parents or self.work.parents.first(0)
        for stage, position in self._by_stage(kind).items():
            call = KernelCall(
                self.structure.kernels[position][2],
                getattr(self.work, f"constants_{position}"),
                self.n.get(),
                parents,
                self.rows(source),
                self.rows(self.new),
                weighs=kind in _WEIGHING,
            )
            with code.when(self._stage.get().equals(stage) | (stage == Stage.ANY)):
                result.set(largest := self._execution.apply(call))
                self._stop_if(largest.differs(largest), position, source, parents)
        return result.get()

    def rewrite(self, kind: str) -> None:
        """Replace the particles by what a kernel makes of them. After that each is its own parent."""
        self.swap()
        self.apply(kind, source=self.old, parents=self.parents)
        self._has_parents.set(0)

    def report_means(self, total: Register) -> None:
        """Divide the weighted sums by their total weight, and stop the run if a result is not finite."""
        work, kernel = self.work, self._by_stage(KernelKind.ESTIMATE)[Stage.ANY]
        estimates = work.estimate.row(self.report, work.n_functionals)
        with self.code.loop(work.n_functionals, 1) as k:
            estimates[k] = mean = work.sums[N_TOTALS + k] / total
            self._stop_if(~(abs(mean) < math.inf), kernel, self.new, work.parents.first(0))

    def _stop_if(self, has_failed: Register, position: int, source: Register, parents: Buffer) -> None:
        with self.code.when(has_failed, likely=False):
            where = position, self.run.get(), self.step.get(), self.n.get(), parents.size, source, self.new
            for k, value in enumerate(where):
                self.work.fault[k] = value
            self.code.finish(1.0)

    def _by_stage(self, kind: str) -> Mapping[Stage, int]:
        return {stage: k for k, (name, stage, _) in enumerate(self.structure.kernels) if name == kind}

    def _set_descent(self, resampled: bool, shift: Operand) -> None:
        self._has_parents.set(resampled)
        self.scalars[StepScalars.RESAMPLED] = resampled
        self.scalars[StepScalars.SHIFT] = shift
