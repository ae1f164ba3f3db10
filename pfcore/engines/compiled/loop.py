"""The particle loop in machine code: select, predict, weigh, estimate.

These methods write the loop, once for each `Structure`. So a Python `if` decides what the loop holds, and
`code.when` decides as it runs. The loop knows no model, since it calls the kernels by their addresses.
`engines.plain.engine` defines what it computes.
"""

import functools
import math
import sys
from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

from pfcore.compiler.llvm.code import Buffer, Code
from pfcore.compiler.llvm.memory import LANES
from pfcore.compiler.llvm.registers import BOOL, BYTE, FLOAT, INDEX, INT, Operand, Register, maximum, where
from pfcore.compiler.llvm.routine import Count, Layout, Routine, unpack
from pfcore.compiler.numerics.elementary import from_c_library
from pfcore.compiler.numerics.streams import STREAM_WORDS, Purpose, first_words
from pfcore.compiler.resampling.schemes import mix
from pfcore.engines.compiled.collectives import IMPLEMENTATIONS, number_particles, weighted_sum
from pfcore.engines.compiled.execution import KERNEL_WORDS, InOnePiece, InPieces, KernelCall, OnPoints
from pfcore.engines.compiled.program import FIRST_INPUT, LOG_THRESHOLD, VARIANT, Scalar
from pfcore.engines.protocol import Phase
from pfcore.engines.symbolic import Stage

_WEIGHING = ("estimate", "weigh", "reweigh")
_ELEMENTS = {"f8": FLOAT, "i8": INT, "i4": INDEX, "i1": BYTE}

PLANES = ("ess", "log_predictive", "redraws", "exhausted")
"""The outputs with one number for each report. The estimates, and any variances, lie after them."""


class Structure(NamedTuple):
    """All that the loop's code depends on."""

    #: The names of the kernels, in the order of the table of kernels.
    kernels: tuple[str, ...]
    resampling: str
    mixes: bool
    settles: bool
    weighs_apart: bool
    #: For each refreshment, whether it runs only after resampling.
    refreshments: tuple[bool, ...]
    #: For each collective, the type of its request and what else its code depends on.
    collectives: tuple[tuple[type, str], ...]
    in_pieces: bool
    #: With quasi-random points, the components that the particles are sorted by.
    sorted_by: tuple[int, ...]
    settings: Layout
    #: The name and the type of each array in a state.
    arrays: Layout


class Call(NamedTuple):
    """What one call of the loop is given. Each is an address, a size or another whole number."""

    settings: int
    block: int
    kernels: int
    n_kernel_words: int
    #: It holds the rows from `first` up to `stop`, and at least one.
    table: int
    first: int
    stop: int
    outputs: int
    #: For how many reports the outputs have room, and how many of those come before this call's.
    n_reports: int
    n_earlier: int
    #: A phase at which to pause in the first row, or 0.
    pause: int = 0
    #: The key of the random streams. The seed's bits are read as a signed number.
    seed: int = 0
    record: int = 0
    replication: int = 0
    #: To make whole runs: their number, and the address of their indices. With 0 it goes on from the state.
    n_runs: int = 1
    replications: int = 0
    thread: int = 0
    n_threads: int = 1


class KernelFault(NamedTuple):
    """Where a kernel failed. The loop leaves these in the array `fault`."""

    #: The kernel's place in `Structure.kernels`, or -1 - k for the functional k that is not finite.
    kernel: int
    variant: int
    run: int
    row: int
    n: int
    #: The addresses of what it read and wrote, and the length of a slot there. `parents` is 0 for none.
    parents: int
    source: int
    target: int
    weights: int
    room: int


@functools.cache
def loop_routine(structure: Structure) -> Routine:
    def filter_loop(code: Code, address: Count) -> None:
        words = code.array_at(address, code.constant(len(Call._fields), INT), INT)
        call = Call(*(words[k] for k in range(len(Call._fields))))  # type: ignore[arg-type]
        FilterLoop(code, call, structure).write()

    return Routine(filter_loop)


class _Cell:
    """One of the scalars. They are part of the state, and so outlast a call."""

    def __init__(self, scalars: Buffer, place: Scalar, is_whole: bool = False) -> None:
        self._scalars, self._place, self._is_whole = scalars, int(place), is_whole

    def get(self) -> Register:
        value = self._scalars[self._place]
        return value.to(INT) if self._is_whole else value

    def set(self, value: Operand) -> None:
        self._scalars[self._place] = value.to(FLOAT) if isinstance(value, Register) else float(value)


class FilterLoop:
    def __init__(self, code: Code, call: Call, structure: Structure) -> None:
        self.code, self.structure, self.work = code, structure, _arguments(code, call, structure)
        work, self.call = self.work, SimpleNamespace(**call._asdict())
        self.scalars: Buffer = work.scalars
        self.row, self.phase, self.variant, self.n, self._side, self._has_parents, self.has_previous = (
            _Cell(self.scalars, Scalar[name], is_whole=True)
            for name in ("ROW", "PHASE", "VARIANT", "SIZE", "SIDE", "HAS_PARENTS", "HAS_PREVIOUS")
        )
        self.total, self.squares, self.log_mean, self.unreported, self._max_log_weight = (
            _Cell(self.scalars, Scalar[name])
            for name in ("TOTAL", "SQUARES", "LOG_MEAN", "UNREPORTED", "MAX_LOG_WEIGHT")
        )
        self.run, self.report, self.ess = code.variable(0, INT), code.variable(0, INT), code.variable(0.0)
        self._variant_before = code.variable(0, INT)
        kind = OnPoints if structure.sorted_by else InPieces if structure.in_pieces else InOnePiece
        self.execution = kind(code, work, structure.sorted_by)
        self.on_one_thread = self.execution.on_one_thread
        self.collectives = [IMPLEMENTATIONS[request](self, form) for request, form in structure.collectives]

    def write(self) -> None:
        code, work, call = self.code, self.work, self.call
        each = call.stop / work.report_every - call.first / work.report_every
        self._copy_scalars_to_threads()
        with code.loop(call.n_runs, 1) as run:
            self.run.set(run)
            self.report.set(call.n_earlier + run * each)
            is_whole = call.replications.differs(0)
            with code.when(is_whole | self.scalars[Scalar.IS_SEEDED].equals(0.0)):
                self.seed()
            with code.when(is_whole | self.phase.get().equals(Phase.UNSTARTED)):
                self.start()
            with code.block() as leave_if, code.loop(call.stop - call.first, 1) as k:
                leave_if(self.phase.get().equals(Phase.COLLAPSED))
                self.filter_row(call.first + k, self._table_row(k), leave_if)

    def filter_row(self, row: Register, inputs: Buffer, leave_if: Callable[[Register], None]) -> None:
        code, work = self.code, self.work
        with code.when(self.phase.get() < Phase.SELECTED):
            self._enter(row, inputs)
            self.select()
        leave_if(self.call.pause.equals(Phase.SELECTED))
        reports, weighs = _is_multiple(row + 1, work.report_every), _is_multiple(row + 1, work.resample_every)
        redraws, exhausted = code.variable(0, INT), code.variable(0, BOOL)
        with code.forever() as accept_if:
            with code.when(self.phase.get().differs(Phase.DRAWN)):
                self.predict()
            leave_if(self.call.pause.equals(Phase.DRAWN))
            self.phase.set(Phase.WEIGHTED)
            self.log_mean.set(0.0)
            accept_if(~(reports | weighs))
            self.weigh(reports)
            accept_if(self.log_mean.get() >= inputs[LOG_THRESHOLD])
            exhausted.set(redraws.get().equals(work.max_redraws))
            accept_if(exhausted.get())
            redraws.add(1)
        self._has_parents.set(0)
        with code.when(reports):
            self._output("redraws", redraws.get())
            self._output("exhausted", exhausted.get())
        self.estimate(reports)

    def seed(self) -> None:
        """Start the streams of each piece, and then any second streams."""
        code, work, call = self.code, self.work, self.call
        replication = code.variable(call.replication)
        with code.when(call.replications.differs(0)):
            replication.set(code.array_at(call.replications, call.n_runs, INT)[self.run.get()])
        key, lanes = (
            (call.seed, (call.record << 32) | work.n_particles),
            code.lane_numbers(code.constant(0, INT)),
        )
        with self.on_one_thread(), code.loop(work.streams.size / STREAM_WORDS, 1) as k:
            is_second = k >= work.n_blocks
            run = (replication.get() << 16) | where(
                is_second, code.constant(Purpose.SMOOTHING << 8, INT), Purpose.FILTER << 8
            )
            words = first_words(*key, run, where(is_second, k - work.n_blocks, k), lanes.to(INT))
            for position, word in enumerate(words):
                work.streams[k * STREAM_WORDS + position * LANES] = word.broadcast(LANES)
        self.scalars[Scalar.IS_SEEDED] = 1.0

    def start(self) -> None:
        code, work, call = self.code, self.work, self.call
        with code.loop(work.parameters_at, 1) as k:
            self.scalars[k] = 0.0
        self.scalars[Scalar.IS_SEEDED] = 1.0
        self.scalars[Scalar.N_PARTICLES] = work.n_particles.to(FLOAT)
        self.n.set(work.n_particles)
        self._enter(call.first, self._table_row(0))
        self.execution.enter(code.constant(0, INT))
        self._share("share_start")
        self.apply("start")
        self.apply("weigh")
        self._take_totals()
        self._number("founder")
        self.phase.set(Phase.FRESH)
        with self.on_one_thread():
            for collective in self.collectives:
                collective.after_start()

    def select(self) -> None:
        """Choose the parents of this row's particles. The next kernel reads through them."""
        code, work, phase = self.code, self.work, self.phase.get()
        is_weighted, looks_ahead = phase.equals(Phase.WEIGHTED), self.has("look_ahead")
        self.has_previous.set(is_weighted)
        self._number("ancestor")
        self.execution.enter(self.row.get() + 1)
        self._set_descent(False, where(is_weighted, -self.log_mean.get(), 0.0))
        is_due = _is_multiple(self.row.get(), work.resample_every) & ~self._observes_start()
        with (
            code.when(is_due & (is_weighted | bool(looks_ahead or self.structure.sorted_by))),
            code.block() as skip_if,
        ):
            with code.when(is_weighted):
                self._prepare_for_resampling()
            log_first_stage = self.log_mean.get()
            if looks_ahead:
                self._max_log_weight.set(self.apply("look_ahead"))
                skip_if(self._max_log_weight.get().equals(-math.inf))
                self.apply("reweigh")
                log_first_stage = self._take_totals()
            self.resample(log_first_stage - self.log_mean.get(), skip_if)
        was_resampled = self.scalars[Scalar.RESAMPLED].to(BOOL) | phase.equals(Phase.RESAMPLED)
        for k, only_after_resampling in enumerate(self.structure.refreshments):
            is_due = phase.differs(Phase.FRESH) & (was_resampled | (not only_after_resampling))
            with code.when(is_due), code.loop(getattr(work, f"times_{k}"), 1):
                self._rewrite(f"refresh_{k}", self._variant_before.get())
        self._share("share")
        self._side.set(self.old)
        self.phase.set(Phase.SELECTED)

    def resample(self, shift: Register, skip_if: Callable[[Register], None]) -> None:
        """Unless the effective sample size is high enough."""
        total = self.total.get()
        skip_if(~(total * total < self.work.least_ess * self.squares.get()))
        if self.has("before_resampling"):
            self.apply("before_resampling")
        in_order = any(collective.needs_sorted_parents for collective in self.collectives)
        clouds = self.cloud(self.new), self.cloud(self.old)
        self.n.set(self.execution.resample(self.structure.resampling, self.n.get(), total, *clouds, in_order))
        self._set_descent(True, shift)

    def predict(self) -> None:
        work, parents = self.work, self.parents
        if self.structure.mixes:
            with self.on_one_thread():
                mix.inside(
                    self.code, self.n.get(), work.mixing, parents, self.execution.stream(0), work.mixed
                )
            parents = work.mixed
        self._max_log_weight.set(self.apply("predict", source=self.old, parents=parents))
        self.phase.set(Phase.DRAWN)

    def weigh(self, reports: Register) -> None:
        """Find the weights and the log of their mean. At a report the same kernel also sums the values."""
        self._max_log_weight.set(maximum(self._max_log_weight.get(), -sys.float_info.max))
        sums_too = reports & (not self.structure.weighs_apart)
        self.code.either(sums_too, lambda: self.apply("estimate"), lambda: self.apply("weigh"))
        self.log_mean.set(self._take_totals())

    def weigh_from(self, max_log_weight: Register) -> Register:
        """Weigh by other log-weights, which a collective has put in place. Gives the log of their mean."""
        self._max_log_weight.set(maximum(max_log_weight, -sys.float_info.max))
        self.apply("weigh")
        return self._take_totals()

    def estimate(self, reports: Register) -> None:
        """Report the weighted means, unless no particle has any weight."""
        code = self.code
        self.ess.set(self.total.get() * self.total.get() / self.squares.get())
        with code.when(self.log_mean.get() > -math.inf):
            for collective in self.collectives:
                collective.after_weighing()
            self.unreported.set(self.unreported.get() + self.log_mean.get())
        with code.when(self.log_mean.get().equals(-math.inf)):
            self.phase.set(Phase.COLLAPSED)
        with code.when(reports & self.phase.get().differs(Phase.COLLAPSED)):
            if self.structure.weighs_apart:
                self.apply("estimate")
            self._output("ess", self.ess.get())
            self._output("log_predictive", self.unreported.get())
            self.unreported.set(0.0)
            self._report_means()
            for collective in self.collectives:
                collective.after_estimating()
            if self.has("offspring"):
                self._estimate_after_resampling()
            self.report.add(1)

    def _estimate_after_resampling(self) -> None:
        """It replaces the weighted estimate, unless a branching population has died out."""
        with self.code.block() as skip_if:
            self._prepare_for_resampling()
            self.resample(self.code.constant(0.0), skip_if)
            self._rewrite("offspring", self.variant.get())
            self.phase.set(Phase.RESAMPLED)
            self._max_log_weight.set(0.0)
            self.log_mean.set(0.0)
            self.apply("estimate")
            self._take_totals()
            skip_if(self.n.get().equals(0))
            self._report_means()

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

    def cloud(self, side: Register) -> Buffer:
        return self.work.clouds.row(side, self.work.clouds.size >> 1)

    def slot(self, number: Register) -> Buffer:
        """Of the newest particles."""
        return self.cloud(self.new).row(number, self.work.weights.size)

    def estimates(self, plane: int = 0) -> Buffer:
        """This report's estimates, or with plane 1 their variances."""
        size = self.work.n_functionals
        first = self.call.n_reports * (len(PLANES) + plane * size) + self.report.get() * size
        return self.code.array_at(self.call.outputs + 8 * first, size, FLOAT)

    def has(self, kernel: str) -> bool:
        return kernel in self.structure.kernels

    def apply(
        self,
        kernel: str,
        source: Register | None = None,
        parents: Buffer | None = None,
        variant: Register | None = None,
    ) -> Register:
        """Run a kernel, and give the largest log-weight. It writes the new cloud, and by default reads it."""
        variant = self.variant.get() if variant is None else variant
        call = KernelCall(
            self._entry(kernel, variant),
            self.n.get(),
            parents or self.work.parents.first(0),
            self.cloud(self.new if source is None else source),
            self.cloud(self.new),
            self.work.weights,
            weighs=kernel in _WEIGHING,
            draws=kernel in ("start", "predict"),
        )
        position = self.structure.kernels.index(kernel)
        return self.execution.apply(call, lambda failed, at: self._stop_if(failed, position, variant, at))

    def _entry(self, kernel: str, variant: Register) -> Buffer:
        table = self.code.array_at(self.call.kernels, self.call.n_kernel_words, INT)
        names = self.structure.kernels
        return table.row(variant * len(names) + names.index(kernel), KERNEL_WORDS)

    def _rewrite(self, kernel: str, variant: Register) -> None:
        """Replace the particles by what a kernel makes of them. After that each is its own parent."""
        self._side.set(self.old)
        self.apply(kernel, source=self.old, parents=self.parents, variant=variant)
        self._has_parents.set(0)

    def _share(self, kernel: str) -> None:
        """Compute the fields that all particles share. Every thread does so for itself."""
        if not self.has(kernel):
            return
        code, work = self.code, self.work
        now, room = (
            self.scalars.after(work.shared_at).first(work.n_shared),
            work.sharing.size / (work.n_shared + 1),
        )
        _copy(code, now, self.scalars.after(work.shared_before_at))
        one, own, weights = code.constant(1, INT), work.sharing.after(room), work.sharing.first(room)
        call = KernelCall(
            self._entry(kernel, self.variant.get()), one, work.parents.first(0), own, own, weights
        )
        self.execution.call(call, self.execution.stream(0), weights)
        with code.loop(work.n_shared, 1) as k:
            now[k] = own[k * room]

    def _report_means(self) -> None:
        """Divide the weighted sums by their total weight, and stop the run if a result is not finite."""
        code, work, total, estimates = self.code, self.work, self.total.get(), self.estimates()
        n_slots = work.summed_slots.size
        with code.when(n_slots > 0), self.on_one_thread(), code.loop(n_slots, 1) as k:
            found = weighted_sum.inside(code, self.n.get(), work.weights, self.slot(work.summed_slots[k]))
            work.sums[work.sums.size - n_slots + k] = found
        with code.loop(work.n_functionals, 1) as k:
            mean = work.sums[work.places[k]] / total
            if self.structure.settles:
                settled = self.scalars[work.settled_at + k]
                self.scalars[work.settled_at + k] = (
                    settled + work.sums[work.places[work.n_functionals + k]] / total
                )
                mean = settled + mean
            estimates[k] = mean
            self._stop_if(~(abs(mean) < math.inf), -1 - k, self.variant.get(), None)

    def _take_totals(self) -> Register:
        """Of the last weighing kernel. Gives the log of the mean weight."""
        sums = self.work.sums
        self.total.set(sums[0])
        self.squares.set(sums[1])
        return self._max_log_weight.get() + from_c_library("log", sums[0] / self.work.n_particles.to(FLOAT))

    def _prepare_for_resampling(self) -> None:
        for collective in self.collectives:
            collective.before_resampling()

    def _table_row(self, k: Operand) -> Buffer:
        width = FIRST_INPUT + self.work.n_inputs
        return self.code.array_at(self.call.table + 8 * width * k, width, FLOAT)

    def _enter(self, row: Register, inputs: Buffer) -> None:
        work, now = self.work, self.scalars.after(self.work.inputs_at)
        if self.structure.refreshments:
            _copy(self.code, now.first(work.n_inputs), self.scalars.after(work.inputs_before_at))
            self._variant_before.set(self.variant.get())
        _copy(self.code, inputs.after(FIRST_INPUT), now)
        self.row.set(row)
        self.variant.set(inputs[VARIANT])

    def _observes_start(self) -> Register:
        variant = self.variant.get()
        return (variant - variant / len(Stage) * len(Stage)).equals(Stage.FIRST)

    def _number(self, field: str) -> None:
        if hasattr(self.work, f"{field}_slot"):
            with self.on_one_thread():
                number_particles.inside(
                    self.code, self.n.get(), self.slot(getattr(self.work, f"{field}_slot"))
                )

    def _output(self, name: str, value: Register) -> None:
        size = self.call.n_reports
        plane = self.code.array_at(self.call.outputs + 8 * size * PLANES.index(name), size, FLOAT)
        plane[self.report.get()] = value.to(FLOAT)

    def _set_descent(self, resampled: bool, shift: Operand) -> None:
        self._has_parents.set(resampled)
        self.scalars[Scalar.RESAMPLED] = float(resampled)
        self.scalars[Scalar.SHIFT] = shift

    def _copy_scalars_to_threads(self) -> None:
        """The first thread's scalars are the state's. Every thread then changes its own in the same way."""
        if self.structure.in_pieces:
            everyones, size = self.work.all_scalars, self.scalars.size
            with self.on_one_thread(), self.code.loop(self.work.n_threads - 1, 1) as k:
                _copy(self.code, everyones.first(size), everyones.row(k + 1, size))

    def _stop_if(
        self, has_failed: Register, kernel: Operand, variant: Register, call: KernelCall | None
    ) -> None:
        code = self.code
        with code.when(has_failed, likely=False):
            words = [kernel, variant, self.run.get(), self.row.get()]
            if call:
                arrays = call.parents, call.source, call.target, call.weights
                parents, *addresses = (
                    call.n.new(code.builder.ptrtoint(each.pointer, INT)) for each in arrays
                )
                words += [call.n, where(call.parents.size > 0, parents, 0), *addresses, call.weights.size]
            for k, value in enumerate(words):
                self.work.fault[k] = value
            code.finish(1.0)


def _arguments(code: Code, call: Call, structure: Structure) -> SimpleNamespace:
    """The settings, and the arrays of the state. Of an array that threads divide, this thread's part."""
    n_words = code.constant(2 * len(structure.settings), INT)
    work = unpack(code, code.array_at(call.settings, n_words, INT), structure.settings)  # type: ignore[arg-type]
    for name, kind in structure.arrays:
        address, size = call.block + getattr(work, f"{name}_offset"), getattr(work, f"{name}_size")
        setattr(work, name, array := code.array_at(address, size, _ELEMENTS[kind]))
        if name in ("scalars", "sharing") or name.startswith("own_"):
            setattr(work, f"all_{name}", array)
            setattr(work, name, array.row(call.thread, size / work.thread_room))
    work.n_threads = call.n_threads
    return work


def _copy(code: Code, source: Buffer, target: Buffer) -> None:
    with code.loop(source.size, 1) as k:
        target[k] = source[k]


def _is_multiple(value: Register, factor: Register) -> Register:
    """The usual factor, 1, needs no division."""
    code = Code(value.builder)
    result = code.variable(1, BOOL)
    with code.when(factor > 1, likely=False):
        result.set((value / factor * factor).equals(value))
    return result.get()
