"""A filter as kernels, each of them one pass over the particles. These are graphs: nothing here compiles.

A cloud is a matrix with a column for each particle. Its rows are called slots here, to tell them from the
rows of the record. The numbers that all particles share are in one array, the scalars.
"""

import math
from collections.abc import Mapping, Sequence
from enum import IntEnum
from functools import cached_property
from itertools import count, islice
from typing import Any, NamedTuple

import numpy as np

from pfcore.compiler.requirements import Checks, all_hold
from pfcore.compiler.simd.plans import LIVE, WEIGHTS, Plan, Price, given, plan_pass, price_of, row
from pfcore.compiler.tracing.arrays import vector
from pfcore.compiler.tracing.graph import apply, node
from pfcore.dispatch import Value, as_scalar
from pfcore.engines.feynman_kac import Design, Encounters, Particle, Refreshment
from pfcore.engines.protocol import LEAST_LOG_WEIGHT
from pfcore.engines.symbolic import RowInputs, Stage, SymbolicStep
from pfcore.machine import without_collecting
from pfcore.math import where
from pfcore.models.record import Record

N_TOTALS = 2
"""A weighing kernel sums the weights and their squares, ahead of the values."""

VARIANT, LOG_THRESHOLD, FIRST_INPUT = range(3)
"""The columns of the table that the loop reads: y and the values of the model's row symbols come last."""

_MOST_SUMS_OF_SLOTS = 12
"""Beyond this many, the weighted sums of plain slots are left to a loop, which keeps the kernel small."""

# Nanoseconds on a Zen 3 core: for a row of the loop, and for each particle by resampling scheme.
_ROW, _MIXING = 120.0, 1.5
_SCHEMES, _OTHER_SCHEMES = {"multinomial": 3.2, "systematic": 1.2, "deterministic": 1.2}, 2.6


class Scalar(IntEnum):
    """The first of the scalars. Kernels read some of them, and the rest are the loop's own variables."""

    ROW = 0
    N_PARTICLES = 1
    MAX_LOG_WEIGHT = 2
    #: Whether this row's parents were resampled, and what brings the sum of their weights to N.
    RESAMPLED = 3
    SHIFT = 4
    PHASE = 5
    VARIANT = 6
    #: Which of the two clouds holds the newest particles, and how many they are.
    SIDE = 7
    SIZE = 8
    #: Whether the next kernel must read through `parents`, and whether the other cloud is a weighted one.
    HAS_PARENTS = 9
    HAS_PREVIOUS = 10
    #: Of the last weighing: the sum of the relative weights, that of their squares, and the log mean weight.
    TOTAL = 11
    SQUARES = 12
    LOG_MEAN = 13
    #: The log-likelihood since the last report.
    UNREPORTED = 14
    IS_SEEDED = 15


ROW, N_PARTICLES, MAX_LOG_WEIGHT, RESAMPLED, SHIFT = map(given, range(5))


class Kernel(NamedTuple):
    plan: Plan
    checks: Checks
    #: The slots of the new cloud that hold the values which `checks` calls the new state.
    stored: Sequence[int] = ()
    #: With quasi-random points: for each coordinate that it takes, whether as a normal quantile.
    is_normal: Sequence[bool] = ()


Kernels = dict[str, Kernel]


def _ranges(sizes: Mapping[str, int], first: int = 0) -> dict[str, range]:
    ends = np.cumsum([first, *sizes.values()]).tolist()
    return {name: range(start, stop) for name, start, stop in zip(sizes, ends, ends[1:], strict=False)}


class Program:
    """The kernels that depend on a row's stage are written when a row of that stage is first met."""

    def __init__(self, design: Design, traced: Any, channels: int) -> None:
        """If the model has `parameters`, they are symbols whose values each run is given."""
        parameters = getattr(traced, "parameters", ())
        self.design, self.traced, self.filter = design, traced, (fk := design.filter)
        policy, own = design.policy, {name: n for name, n in fk.fields.items() if name not in fk.shared}
        self.slots = _ranges(own)
        free = count(sum(own.values()))
        carries = fk.looks_ahead or policy.ess_threshold is not None or design.timing.resample_every > 1
        #: Log-weights need a slot of their own if they outlive a weighing.
        self.log_weight = next(free) if carries else WEIGHTS
        #: With a lookahead, the log-weight that each of a particle's offspring starts with.
        self._dowry = next(free) if fk.looks_ahead else None
        self.n_slots = next(free)

        self.row_symbols = getattr(traced, "row_symbols", ())
        self._channels = channels
        self.width = self._channels + len(self.row_symbols)
        shared = {name: n for name, n in fk.fields.items() if name in fk.shared}
        sizes = {"shared": sum(shared.values()), "shared_before": sum(shared.values())}
        sizes |= {"settled": len(design.functionals) * fk.settles, "parameters": len(parameters)}
        #: The places of the further scalars.
        self.scalars = _ranges(sizes | {"inputs": self.width, "inputs_before": self.width}, len(Scalar))
        self.shared = _ranges(shared, self.scalars["shared"].start)
        self._parameters = dict(zip(parameters, map(given, self.scalars["parameters"]), strict=True))
        self._substeps: list[int] = []
        self._variants: dict[int, Kernels] = {}
        self.observes_start = design.timing.first == 0
        #: The engine keeps the compiled kernels here, since they serve every N and every record.
        self.machine_code: Any = None

    @property
    def n_scalars(self) -> int:
        return self.scalars["inputs_before"].stop

    def variant(self, stage: int, substeps: int = 0) -> int:
        """The number of a row's set of kernels. Quasi-random points need one for each count of sub-steps."""
        if self.design.points is None:
            return stage
        if substeps not in self._substeps:
            self._substeps.append(substeps)
        return self._substeps.index(substeps) * len(Stage) + stage

    def table(self, record: Record, n_particles: int) -> np.ndarray:
        """What the loop reads of each row."""
        table = np.empty((len(record), FIRST_INPUT + self.width))
        table[:, FIRST_INPUT:][:, : self._channels] = y = record.observations
        t = record.first_row + np.arange(len(record)) + (not self.observes_start)
        table[:, VARIANT], table[:, LOG_THRESHOLD] = Stage.of(y, t), -math.inf
        if self.row_symbols:
            table[:, FIRST_INPUT + self._channels :] = self.traced.row_values(record)
        if self.design.points is not None:
            counts, places = np.unique(self.design.points.substeps(record), return_inverse=True)
            table[:, VARIANT] += np.array([self.variant(0, int(each)) for each in counts])[places]
        if (policy := self.design.policy).threshold is not None:
            rows = record.first_row + np.arange(len(record) if np.ndim(policy.threshold) else 1)
            logs = [policy.log_threshold(int(each), n_particles) for each in rows]
            table[:, LOG_THRESHOLD] = np.where(np.isnan(y).all(axis=1), -math.inf, logs)
        return table

    @without_collecting()
    def kernels(self, variant: int) -> Kernels:
        """All kernels, by name, for rows of one variant."""
        if variant not in self._variants:
            stage, fk = Stage(variant % len(Stage)), self.filter
            substeps = self._substeps[variant // len(Stage)] if self._substeps else 1
            kernels = self._predict(stage, substeps)
            kernels |= {f"refresh_{k}": self._refresh(each, stage) for k, each in enumerate(fk.refreshments)}
            self._variants[variant] = self._common | kernels
        return self._variants[variant]

    @cached_property
    def averages(self) -> tuple[list[Value], list[int], list[int]]:
        """The values that the kernel sums, the slots that a loop sums, and each value's place in the sums."""
        values = list(map(as_scalar, self.filter.values(self._step(), self._particle())))
        numbers = {id(row(k)): k for slots in self.slots.values() for k in slots}
        plain = [id(value) in numbers for value in values]
        if sum(plain) <= _MOST_SUMS_OF_SLOTS:
            return values, [], [N_TOTALS + k for k in range(len(values))]
        in_kernel, in_loop = count(N_TOTALS), count(N_TOTALS + len(values) - sum(plain))
        return (
            [value for value in values if id(value) not in numbers],
            [numbers[id(value)] for value in values if id(value) in numbers],
            [next(in_loop if is_plain else in_kernel) for is_plain in plain],
        )

    @property
    def weighs_apart(self) -> bool:
        """Whether the particles change between weighing and estimating, so one kernel cannot do both."""
        return any(each.changes_particles for each in self.filter.collectives)

    @without_collecting()
    def price(self, table: np.ndarray) -> Price:
        """Of one run over these rows, if it resamples wherever it may and never redraws."""
        (policy, timing), n_rows = self.design[1:3], len(table)
        reports, resamplings = n_rows // timing.report_every, n_rows // timing.resample_every
        each = (
            _SCHEMES.get(policy.resampling, _OTHER_SCHEMES) * resamplings
            + _MIXING * bool(policy.mixing) * n_rows
        )
        each += sum(item.nanoseconds(self.filter) for item in self.filter.collectives) * n_rows
        total = Price(each + 0.3 * len(self.averages[1]) * reports, _ROW * n_rows)
        times = {"start": 1, "share_start": 1, "estimate": reports, "before_resampling": resamplings}
        times["weigh"] = n_rows if self.weighs_apart else max(resamplings - reports, 0)
        times |= {f"refresh_{k}": n_rows * item.times for k, item in enumerate(self.filter.refreshments)}
        usual = table[:, FIRST_INPUT:].mean(axis=0)
        means = {
            given(k): usual[j]
            for name in ("inputs", "inputs_before")
            for j, k in enumerate(self.scalars[name])
        }
        for variant, n in zip(*np.unique(table[:, VARIANT], return_counts=True), strict=True):
            for name, kernel in self.kernels(int(variant)).items():
                total = total.plus(
                    price_of(kernel.plan.graph.outputs, means), times.get(name, n_rows) * n / n_rows
                )
        return total

    @cached_property
    def _common(self) -> Kernels:
        """The kernels that serve every row."""
        fk, step = self.filter, self._step(substeps=1)
        zeros, first = {name: [0.0] * size for name, size in fk.fields.items()}, fk.start(step)
        writes = self._writes(zeros | first) | {self.log_weight: 0.0}
        kernels = {"start": self._kernel(step, writes, 0.0, is_normal=self._takes("initial", 1))}
        kernels |= self._sharing("share_start", zeros, first)
        kernels["weigh"] = _weighing(self.log_weight)
        if self.weighs_apart:
            counts = apply("logical_and", LIVE, row(WEIGHTS) > 0)
            kernels["estimate"] = _summing({}, where(counts, row(WEIGHTS), 0.0), counts, self.averages[0])
        else:
            kernels["estimate"] = _weighing(self.log_weight, self.averages[0])
        if self._dowry is not None:
            is_alive = row(self.log_weight) > -math.inf
            step = self._step().only(is_alive)
            ahead = fk.lookahead(step, self._particle())
            tilted = where(is_alive, row(self.log_weight) + ahead, -math.inf)
            kernels["look_ahead"] = self._kernel(step, {WEIGHTS: tilted, self._dowry: -ahead}, tilted)
            kernels["reweigh"] = _weighing(WEIGHTS)
        if fk.before_resampling:
            step = self._step()
            kernels["before_resampling"] = self._kernel(
                step, self._writes(fk.before_resampling(step, self._particle()))
            )
        if self.design.policy.estimate == "resampled":
            writes = self._writes(self._particle()) | {self.log_weight: 0.0}
            kernels["offspring"] = self._kernel(self._step(), writes, 0.0, follows_parents=True)
        for request in fk.collectives:
            if isinstance(request, Encounters):
                shown, step = self._step(), self._step().only(row(WEIGHTS) > 0)
                writes = self._writes({"met": request.show(shown, self._particle())})
                kernels["show"] = self._kernel(shown, writes, follows_parents=True)
                kernels["meet"] = self._kernel(step, self._writes(request.meet(step, self._particle())))
        return kernels

    def _predict(self, stage: Stage, substeps: int) -> Kernels:
        parent, before = self._particle(shared="shared_before"), self._parents_log_weight()
        step = self._step(stage, substeps=substeps).only(before > -math.inf)
        fields, log_potential = self.filter.propagate(step, parent)
        log_weight = log_potential
        if self.log_weight != WEIGHTS:
            log_weight = where(before > -math.inf, before + SHIFT + log_potential, -math.inf)
        writes = self._writes(parent | fields) | {self.log_weight: log_weight}
        takes = self._takes(self.design.points.method(stage), substeps) if self.design.points else ()
        kernel = self._kernel(
            step, writes, log_weight, follows_parents=not self.design.points, is_normal=takes
        )
        return {"predict": kernel} | self._sharing("share", parent, fields)

    def _refresh(self, refreshment: Refreshment, stage_before: Stage) -> Kernel:
        particle, is_alive = self._particle(), self._parents_log_weight() > -math.inf
        step = self._step(before=stage_before).only(is_alive)
        fields, gain = refreshment.change(step, particle)
        writes = self._writes(particle | fields)
        for drawn in step.drawn:  # A faulty draw is written out even if rejected, for the message to read.
            holds = all_hold(step.checks)
            writes |= {k: where(holds, writes[k], new) for k, new in zip(self.slots["x"], drawn, strict=True)}
        for slot in {self.log_weight, self._dowry} - {WEIGHTS, None}:
            writes[slot] = row(slot) + where(is_alive, gain, 0.0)  # type: ignore[index, arg-type]
        stored = dict(zip(self.slots["x"], step.drawn[-1], strict=True)) if step.drawn else None
        return self._kernel(step, dict(sorted(writes.items())), follows_parents=True, stored=stored)

    def _sharing(self, name: str, old: Particle, new: Particle) -> Kernels:
        """The kernel that computes the shared fields, if any is new. It runs for one particle."""
        if not set(new) & set(self.shared):
            return {}
        values = [as_scalar(value) for field in self.shared for value in (old | new)[field]]
        return {name: Kernel(plan_pass(dict(enumerate(values))), Checks.of([], []))}

    def _parents_log_weight(self) -> Value:
        if self.log_weight == WEIGHTS:
            return 0.0
        return where(RESAMPLED, 0.0 if self._dowry is None else row(self._dowry), row(self.log_weight))

    def _particle(self, shared: str = "shared") -> Particle:
        shift = self.scalars[shared].start - self.scalars["shared"].start
        own = {name: vector(map(row, slots)) for name, slots in self.slots.items()}
        return own | {name: vector(given(k + shift) for k in places) for name, places in self.shared.items()}

    def _writes(self, fields: Particle) -> dict[int, Value]:
        pairs = (
            zip(slots, fields[name], strict=True) for name, slots in self.slots.items() if name in fields
        )
        return {slot: as_scalar(value) for each in pairs for slot, value in each}

    def _takes(self, method: str, substeps: int) -> Sequence[bool]:
        return self.design.points.is_normal(method, substeps) if self.design.points else ()

    def _step(self, stage: Stage = Stage.GAP, before: Stage = Stage.GAP, substeps: int | None = None) -> Any:
        def inputs(row: Value, name: str, stage: Stage) -> RowInputs:
            values = map(given, self.scalars[name])
            y = list(islice(values, self._channels))
            return RowInputs(
                row, y, dict(zip(self.row_symbols, values, strict=True)) | self._parameters, stage
            )

        traced = self.traced
        if self.design.points and substeps is not None:
            traced = self.design.points.as_model(substeps, lambda k: row(self.n_slots + k))
        rows = inputs(ROW, "inputs", stage), inputs(ROW - 1, "inputs_before", before)
        return SymbolicStep(traced, N_PARTICLES, *rows)

    def _kernel(
        self,
        step: SymbolicStep,
        writes: Mapping[int, Value],
        log_weight: Value = -math.inf,
        *,
        follows_parents: bool = False,
        stored: Mapping[int, Value] | None = None,
        is_normal: Sequence[bool] = (),
    ) -> Kernel:
        """It finds the largest `log_weight`, and fails if one of the step's checks does."""
        plan = plan_pass(
            writes, holds=all_hold(step.checks), peak=log_weight, follows_parents=follows_parents
        )
        stored = stored or {slot: value for slot, value in writes.items() if slot != self.log_weight}
        return Kernel(plan, Checks.of(step.checks, list(stored.values())), tuple(stored), is_normal)


def _weighing(log_weight_slot: int, values: Sequence[Value] = ()) -> Kernel:
    """Turn log-weights into weights relative to the largest, and sum with them."""
    relative = row(log_weight_slot) - MAX_LOG_WEIGHT
    counts = apply("logical_and", LIVE, relative > LEAST_LOG_WEIGHT)
    weight = where(counts, node("moderate_exp", [relative]), 0.0)
    return _summing({WEIGHTS: weight}, weight, counts, values)


def _summing(writes: Mapping[int, Value], weight: Value, counts: Value, values: Sequence[Value]) -> Kernel:
    """It sums the weights, their squares and the weighted values, which matter only where `counts`."""
    sums = [weight, weight * weight, *(weight * where(counts, value, 0.0) for value in values)]
    return Kernel(plan_pass(writes, sums=sums), Checks.of([], []))
