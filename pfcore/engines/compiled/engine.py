"""The compiled engine as Python sees it: it compiles kernels, calls the loop, and explains a fault."""

import array
import math
import threading
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pfcore.compiler.llvm.routine import call_side_by_side, layout_of, pack
from pfcore.compiler.requirements import new_state
from pfcore.compiler.simd.passes import compile_pass
from pfcore.compiler.simd.plans import WEIGHTS, given, row
from pfcore.compiler.tracing.graph import evaluate
from pfcore.engines.compiled.execution import KERNEL_WORDS
from pfcore.engines.compiled.loop import PLANES, KernelFault, Structure, loop_routine
from pfcore.engines.compiled.memory import CompiledState, Layout, empty_state
from pfcore.engines.compiled.program import FIRST_INPUT, VARIANT, Program, Scalar
from pfcore.engines.feynman_kac import FOUNDER
from pfcore.engines.protocol import Arrival, Key, Phase, Report, Reports, RunKey, not_finite
from pfcore.engines.symbolic import Stage
from pfcore.errors import ModelError
from pfcore.machine import available_cores, without_collecting
from pfcore.models.record import Record

_SECONDS_PER_CALL, _RUNS_PER_CALL = 0.2, 2048
"""The loop returns this often, so that Ctrl-C is heard."""


class _KernelTable:
    """The addresses of a program's machine code, by variant and kernel."""

    def __init__(self, program: Program) -> None:
        self._program, self._lock = program, threading.Lock()
        self.variants: set[int] = set()
        self.names: tuple[str, ...] = ()
        #: The address and the size of the table.
        self.place = 0, 0
        self._words = np.zeros((0, 0, KERNEL_WORDS), np.int64)
        # Another thread may still be running with an earlier table, so nothing is ever freed.
        self._kept: list[Any] = []

    @without_collecting()
    def add(self, variant: int) -> None:
        with self._lock:
            if variant in self.variants:
                return
            kernels = self._program.kernels(variant)
            self.names = tuple(kernels)
            words = np.zeros((max(variant + 1, len(self._words)), len(kernels), KERNEL_WORDS), np.int64)
            words[: len(self._words), : self._words.shape[1]] = self._words
            for entry, kernel in zip(words[variant], kernels.values(), strict=True):
                compiled, flags = compile_pass(kernel.plan), np.array(kernel.is_normal, np.int8)
                constants = compiled.constants.words
                places = constants.ctypes.data, constants.size, flags.ctypes.data, flags.size
                entry[:] = compiled.routine.load().address, *places
                self._kept += compiled, flags
            self._kept.append(words)
            self._words, self.place = words, (words.ctypes.data, words.size)
            self.variants.add(variant)


class CompiledEngine:
    """It holds nothing of any one run, so several threads may use it at once."""

    def __init__(
        self, program: Program, record: Record, n_particles: int, seconds: float, is_whole: bool
    ) -> None:
        """`seconds` is the rough time of a run. `is_whole` is false if more rows will arrive later."""
        self._seconds, self._has_variance = seconds, program.design.reports_variance
        self.program, self.record, self.n = program, record, n_particles
        self.design, self._table = program.design, program.table(record, n_particles)
        self._table_address = self._table.ctypes.data
        self._layout = layout = Layout(program, n_particles, len(record) if is_whole else None)
        if program.machine_code is None:
            program.machine_code = _KernelTable(program)
        self._kernels: _KernelTable = program.machine_code
        for variant in np.unique(self._table[:, VARIANT]):
            self._kernels.add(int(variant))
        settings = dict(layout.settings)
        for name, (offset, size, _) in layout.arrays.items():
            settings |= {f"{name}_offset": offset, f"{name}_size": size}
        self._settings, fk = pack(settings), program.filter
        self._settings_address = self._settings.ctypes.data
        self._routine = loop_routine(
            Structure(
                kernels=self._kernels.names,
                resampling=self.design.policy.resampling,
                mixes=bool(self.design.policy.mixing),
                settles=fk.settles,
                weighs_apart=program.weighs_apart,
                refreshments=tuple(each.only_after_resampling for each in fk.refreshments),
                collectives=tuple((type(each), each.form) for each in fk.collectives),
                in_pieces=layout.pieces.number > 1,
                sorted_by=self.design.points.sorted_by if self.design.points else (),
                settings=layout_of(settings),
                arrays=tuple((name, kind) for name, (_, _, kind) in layout.arrays.items()),
            )
        )
        self._routine.load()
        # Threads beyond this process's cores would only wait for each other.
        self._n_threads = min(layout.n_threads, available_cores()) if layout.n_threads > 1 else 1
        self._n_values = len(self.design.functionals)
        self._blank = self._outputs(1).tobytes()
        self._row_names = [symbol.data.partition(":")[::2] for symbol in program.row_symbols]

    def start(self, seed: int, replication: int, parameters: Sequence[float] = ()) -> CompiledState:
        """`parameters` are the values of the program's parameters."""
        state = empty_state(self._layout, RunKey(seed, self.record.number, self.n, int(replication)))
        if parameters:
            places = self.program.scalars["parameters"]
            state.scalars[places.start : places.stop] = parameters
        return state

    def restart(self, row: int, particles: np.ndarray, seed: Key) -> CompiledState:
        state = empty_state(self._layout, RunKey(0, self.record.number, self.n, 0))
        state.row, state["weights"][: self.n] = row, 1.0
        state.scalars[[Scalar.N_PARTICLES, Scalar.SIZE, Scalar.TOTAL, Scalar.SQUARES]] = self.n
        state.scalars[Scalar.PHASE] = Phase.FRESH
        state.cloud[self.program.slots["x"]] = particles
        state.cloud[self.program.slots.get(FOUNDER, [])] = np.arange(self.n)
        return state.copy(seed)

    def advance(self, state: CompiledState, stop: int) -> Reports:
        assert state.row <= stop <= len(self._table)
        every = self.design.timing.report_every
        outputs = self._outputs(count := stop // every - state.row // every)
        self._advance(state, stop, outputs, count, 0)
        return self._reports(outputs, (count,))

    def step(self, state: CompiledState, arrival: Arrival) -> Report | None:
        table, outputs = array.array("d", self._table_row(state.row, arrival)), array.array("d", self._blank)
        if (variant := int(table[VARIANT])) not in self._kernels.variants:
            self._kernels.add(variant)
        if self.program.filter.refreshments:  # They run the kernels of the row before.
            self._kernels.add(int(state.scalars[Scalar.VARIANT]))
        self._call(
            state,
            table.buffer_info()[0],
            state.row + 1,
            outputs.buffer_info()[0],
            1,
            0,
            keep=(table, outputs),
        )
        state.row += 1
        if state.row % self.design.timing.report_every and not state.collapsed:
            return None
        ess, log_predictive, redraws, exhausted = outputs[: len(PLANES)]
        values = np.frombuffer(outputs, offset=8 * len(PLANES))
        estimates = (
            (values[: self._n_values], values[self._n_values :]) if self._has_variance else (values, None)
        )
        return Report(estimates[0], ess, log_predictive, int(redraws), bool(exhausted), estimates[1])

    def run(self, seed: int, replications: np.ndarray) -> tuple[Reports, float]:
        n_rows, each, seconds = len(self._table), len(self._table) // self.design.timing.report_every, 0.0
        outputs, count = self._outputs(len(replications) * each), len(replications) * each
        size = int(min(_RUNS_PER_CALL, _SECONDS_PER_CALL / self._seconds))
        if size < 2:
            for k, replication in enumerate(replications):
                seconds += self._advance(self.start(seed, replication), n_rows, outputs, count, k * each)
            return self._reports(outputs, (len(replications), each)), seconds
        state = self.start(seed, 0)
        for first in range(0, len(replications), size):
            indices = np.ascontiguousarray(replications[first : first + size], np.int64)
            place = self._table_address, n_rows, outputs.ctypes.data, count, first * each
            seconds += self._call(state, *place, runs=indices, keep=outputs)
        return self._reports(outputs, (len(replications), each)), seconds

    def log_likelihood(self, seed: int, replication: int, parameters: Sequence[float]) -> float:
        """Of one whole run. It does no more than that needs, since a sampler may call it a million times."""
        outputs, count = self._blank_run.copy(), len(self._table) // self.design.timing.report_every
        self._advance(self.start(seed, replication, parameters), len(self._table), outputs, count, 0)
        return float(outputs[count : 2 * count].cumsum()[-1])

    def resample(self, state: CompiledState) -> None:
        self._pause(state, Phase.SELECTED)

    def draw(self, state: CompiledState) -> None:
        if state.phase == Phase.DRAWN:
            state.scalars[Scalar.PHASE] = Phase.SELECTED
        self._pause(state, Phase.DRAWN)

    def log_weights(self, state: CompiledState) -> np.ndarray:
        return self._log_weights(state).copy()

    def splice(self, states: Sequence[CompiledState], source: np.ndarray, slot: np.ndarray) -> CompiledState:
        spliced = states[0].copy()
        spliced.cloud[:] = np.array([state.cloud for state in states])[source, :, slot].T
        log_weights = np.array([self._log_weights(state) for state in states])[source, slot]
        self._log_weights(spliced)[:] = log_weights
        spliced.scalars[Scalar.MAX_LOG_WEIGHT] = log_weights.max(initial=-math.inf)
        fk, size = self.program.filter, spliced.size
        if fk.refreshments or fk.before_resampling:  # Each copy has changed the old cloud in its own way.
            parents = np.array([state.old_cloud[:, state.parents] for state in states])
            spliced.old_cloud[:, :size], spliced["parents"][:size] = (
                parents[source, :, slot].T,
                np.arange(size),
            )
        else:
            spliced["parents"][:size] = np.array([state.parents for state in states])[source, slot]
        spliced.scalars[Scalar.HAS_PARENTS] = 1
        return spliced

    def field(self, state: CompiledState, name: str) -> np.ndarray:
        if name in self.program.shared:
            return state.scalars[self.program.shared[name]][:, None]
        if state.phase != Phase.SELECTED:
            return state.cloud[self.program.slots[name]]
        return state.old_cloud[self.program.slots[name]][:, state.parents]

    def particles(self, state: CompiledState) -> np.ndarray:
        return self.field(state, "x")

    def weights(self, state: CompiledState) -> np.ndarray:
        if state.collapsed or not state.size:
            return np.zeros(state.size)
        weights = state["weights"][: state.size]
        if state.phase == Phase.DRAWN:
            weights = np.exp(self._log_weights(state) - state.scalars[Scalar.MAX_LOG_WEIGHT])
        return weights / weights.sum()

    @cached_property
    def _blank_run(self) -> np.ndarray:
        return self._outputs(len(self._table) // self.design.timing.report_every)

    def _table_row(self, row: int, arrival: Arrival) -> Sequence[float]:
        y, inputs = arrival.y, arrival.inputs(self._row_names) if self._row_names else []
        if inputs is None or (self.design.points and self.program.traced.max_dt):
            return self.program.table(arrival.piece(), self.n)[-1].tolist()
        n_missing, is_first = sum(map(math.isnan, y)), row == 0 and self.program.observes_start
        variant = self.program.variant(
            Stage.FIRST if is_first else Stage.GAP if n_missing else Stage.OBSERVED, 1
        )
        log_threshold = self.design.policy.log_threshold(row, self.n) if n_missing < len(y) else -math.inf
        return [variant, log_threshold, *y, *inputs]

    def _log_weights(self, state: CompiledState) -> np.ndarray:
        slot = self.program.log_weight
        return state["weights"][: state.size] if slot == WEIGHTS else state.cloud[slot]

    def _outputs(self, n_reports: int) -> np.ndarray:
        """They start as those of runs that have collapsed."""
        outputs = np.zeros(n_reports * (len(PLANES) + self._n_values * (1 + self._has_variance)))
        outputs[n_reports : 2 * n_reports], outputs[len(PLANES) * n_reports :] = -math.inf, math.nan
        return outputs

    def _reports(self, outputs: np.ndarray, shape: tuple[int, ...]) -> Reports:
        size = len(PLANES) * math.prod(shape)
        ess, log_predictive, redraws, exhausted = outputs[:size].reshape(len(PLANES), *shape)
        estimates = outputs[size:].reshape(1 + self._has_variance, *shape, self._n_values)
        counts = {"redraws": redraws.astype(np.int32), "exhausted": exhausted.astype(np.int32)}
        reports = dict(zip(("estimate", "estimate_variance"), estimates, strict=False))
        return reports | {"ess": ess, "log_predictive": log_predictive} | counts

    def _advance(
        self, state: CompiledState, stop: int, outputs: np.ndarray, n_reports: int, done: int
    ) -> float:
        """A long run takes several calls. Gives the CPU time."""
        every, seconds = self.design.timing.report_every, 0.0
        rows_per_call = math.ceil(len(self._table) * _SECONDS_PER_CALL / self._seconds)
        while True:
            first, last = state.row, min(stop, state.row + rows_per_call)
            place = self._row_address(first), last, outputs.ctypes.data, n_reports, done
            seconds += self._call(state, *place, keep=outputs)
            state.row, done = last, done + last // every - first // every
            if last >= stop:
                return seconds

    def _pause(self, state: CompiledState, phase: Phase) -> None:
        self._call(state, self._row_address(state.row), state.row + 1, 0, 0, 0, pause=phase)

    def _row_address(self, row: int) -> int:
        return self._table_address + 8 * (FIRST_INPUT + self.program.width) * row

    def _call(
        self,
        state: CompiledState,
        table: int,
        stop: int,
        *outputs: int,
        pause: int = 0,
        runs: np.ndarray | None = None,
        keep: Any = None,
    ) -> float:
        """Make a `loop.Call`, and give its CPU time. `runs` holds the indices of whole runs to make."""
        seed, record, _, replication = state.key
        several = (
            seed - (seed >> 63 << 64),
            record,
            replication,
            *((1, 0) if runs is None else (len(runs), runs.ctypes.data)),
        )
        common = self._settings_address, state.address, *self._kernels.place, table, state.row, stop, *outputs
        calls = [
            array.array("q", (*common, pause, *several, k, self._n_threads)) for k in range(self._n_threads)
        ]
        addresses = [call.buffer_info()[0] for call in calls]
        has_failed, seconds = call_side_by_side(
            self._routine, addresses, keep=(self, state, calls, runs, keep)
        )
        if has_failed:
            fault = KernelFault(*state["fault"][: len(KernelFault._fields)].tolist())
            key = state.key if runs is None else state.key._replace(replication=int(runs[fault.run]))
            raise ModelError(self._explain(state, fault, key))
        return seconds

    def _explain(self, state: CompiledState, fault: KernelFault, key: RunKey) -> str:
        """Evaluate the kernel's checks in NumPy, on the particles that it left."""
        now = self.design.timing.time(fault.row)
        if fault.kernel < 0:
            return not_finite(self.design.functionals[-1 - fault.kernel], now, key)

        def at(address: int, kind: str = "f8") -> np.ndarray:
            return state.block[address - state.address :].view(kind)

        def slot(cloud: int, number: int) -> np.ndarray:
            return at(cloud)[number * fault.room :][: fault.room]

        kernel = self.program.kernels(fault.variant)[self._kernels.names[fault.kernel]]
        columns = at(fault.parents, "i4")[: fault.n] if fault.parents else slice(fault.n)
        bindings = {given(k): state.scalars[k] for k in range(self.program.n_scalars)}
        n_slots = self.program.n_slots + len(kernel.is_normal)
        bindings |= {row(k): slot(fault.source, k)[columns] for k in range(n_slots)}
        bindings[row(WEIGHTS)] = at(fault.weights)[: fault.n]
        bindings |= {
            new_state(k): slot(fault.target, number)[: fault.n] for k, number in enumerate(kernel.stored)
        }
        # NumPy rounds differently, and may find a value just inside the bound that the kernel saw broken.
        unnamed = self.program.traced.name, now, "a law's parameter is outside its range by a rounding error"
        try:
            method, time, problem = kernel.checks.first_failure(bindings) or unnamed
        except KeyError:  # The check reads noise, which the kernel has not kept.
            method, time, problem = *unnamed[:2], "a draw or a log-density is not a number"
        return f"{method} at time {float(evaluate([time], bindings)[0]):.10g}, {key}: {problem}"
