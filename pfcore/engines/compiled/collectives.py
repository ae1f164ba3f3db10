"""The work on whole clouds that a filter may ask for, as machine code.

`engines.plain.collectives` defines what it computes.
"""

import math
from typing import Any

import numpy as np

from pfcore.compiler.llvm.code import Buffer, Code, MutableRegister, reduce
from pfcore.compiler.llvm.memory import LANES
from pfcore.compiler.llvm.registers import FLOAT, INDEX, INT, Register, maximum, minimum, where
from pfcore.compiler.llvm.routine import Bits, Count, Indices, Real, Reals, Routine
from pfcore.compiler.numerics.variates import fill_uniform
from pfcore.compiler.resampling.schemes import multinomial
from pfcore.engines.feynman_kac import BlockResampling, Encounters, Families, Spread
from pfcore.engines.protocol import Phase

_SINGULAR = 1e-13
"""A component that the earlier ones explain up to this share of its variance has no spread of its own."""

_KEEP_OR_DROP = np.array([1.0, 0.0]).tobytes()


@Routine
def number_particles(code: Code, n: Count, slot: Reals) -> None:
    with code.loop(n) as i:
        slot[i] = code.lane_numbers(i).to(FLOAT)


@Routine
def weighted_sum(code: Code, n: Count, weights: Reals, values: Reals) -> Register:
    """The weights past the last particle are zero."""
    total = code.variable(0.0, width=LANES)
    with code.loop(n) as i:
        total.add(where(weights.load(i) > 0.0, weights.load(i) * values.load(i), 0.0))
    return reduce(total.get())


@Routine
def copy_slot(code: Code, n: Count, source: Reals, target: Reals) -> None:
    with code.loop(n) as i:
        target[i] = source.load(i)


@Routine
def shuffle(code: Code, n: Count, stream: Bits, uniforms: Reals, indices: Indices) -> None:
    """Fisher and Yates."""
    fill_uniform.inside(code, stream, n, uniforms)
    with code.loop(n, 1) as i:
        j = minimum((uniforms[i] * (i + 1).to(FLOAT)).to(INT), i)
        indices[i], indices[j] = indices[j], indices[i]


class CompiledCollective:
    """Each method writes code. What must outlast `on_one_thread` belongs in an array of `work`."""

    needs_sorted_parents = False

    def __init__(self, loop: Any, form: str) -> None:
        self.loop, self.code, self.work, self.form = loop, loop.code, loop.work, form

    def after_start(self) -> None:
        """It runs on one thread. A state that is all zeros must do as well, since `restart` makes one."""

    def before_resampling(self) -> None:
        pass

    def after_weighing(self) -> None:
        pass

    def after_estimating(self) -> None:
        pass


@Routine
def _covariance(
    code: Code, n: Count, x: Reals, weights: Reals, total: Real, centre: Reals, out: Reals
) -> None:
    """The lower triangle. Finding the mean twice makes a constant component's variance exactly zero."""
    d = centre.size

    def mean_product(*components: Register) -> Register:
        summed, means = code.variable(0.0, width=LANES), [centre[a] for a in components]
        with code.loop(n) as i:
            product = weight = weights.load(i)
            for a, mean in zip(components, means, strict=True):
                product = product * (x.row(a, weights.size).load(i) - mean)
            summed.add(where(weight > 0.0, product, 0.0))
        return reduce(summed.get()) / total

    with code.loop(d, 1) as a:
        centre[a] = 0.0
        with code.loop(2, 1):
            centre[a] = centre[a] + mean_product(a)
        with code.loop(a + 1, 1) as b:
            out[a * d + b] = mean_product(a, b)


@Routine
def _cholesky(code: Code, d: Count, matrix: Reals) -> None:
    """Of a semidefinite lower triangle, in place."""
    with code.loop(d, 1) as a, code.loop(a + 1, 1) as b:
        entry = matrix[a * d + b]
        rest = code.variable(entry)
        with code.loop(b, 1) as c:
            rest.add(-matrix[a * d + c] * matrix[b * d + c])
        pivot = matrix[b * d + b]
        on_diagonal = where(rest.get() > _SINGULAR * entry, rest.get().intrinsic("sqrt"), 0.0)
        matrix[a * d + b] = where(a.equals(b), on_diagonal, where(pivot > 0.0, rest.get() / pivot, 0.0))


class _Spread(CompiledCollective):
    def before_resampling(self) -> None:
        code, work, loop = self.code, self.work, self.loop
        with loop.on_one_thread():
            arguments = loop.cloud(loop.new), work.weights, loop.total.get(), work.centre, work.root
            _covariance.inside(code, loop.n.get(), *arguments)
            _cholesky.inside(code, work.centre.size, work.root)
        with code.loop(work.root.size, 1) as k:
            loop.scalars[work.spread_at + k] = work.root[k]


@Routine
def _as_indices(code: Code, n: Count, slot: Reals, indices: Indices) -> None:
    with code.loop(n) as i:
        indices[i] = where(code.live(i, n), slot.load(i), 0.0).to(INDEX)


@Routine
def _terms(
    code: Code, n: Count, weights: Reals, total: Real, values: Reals, mean: Real, sums: Reals, groups: Indices
) -> None:
    """Each particle is a family of its own."""
    with code.loop(n) as i:
        weight = weights.load(i)
        sums[i] = where(weight > 0.0, weight * (1.0 / total) * (values.load(i) - mean), 0.0)
        groups[i] = code.lane_numbers(i)


@Routine
def _merge_families(code: Code, n: Count, ancestors: Indices, sums: Reals, groups: Indices) -> Register:
    """Go back one generation, in place. Returns the number of families."""
    last, place, running = code.variable(-1, INDEX), code.variable(-1, INT), code.variable(0.0)
    with code.loop(n, 1) as i:
        ancestor = ancestors[groups[i]]
        is_new = ancestor.differs(last.get())
        last.set(ancestor)
        place.add(is_new.to(INT))
        # A product, where a choice would become a branch that cannot be predicted.
        running.set(running.get() * code.table(_KEEP_OR_DROP)[is_new] + sums[i])
        sums[place.get()], groups[place.get()] = running.get(), ancestor
    return place.get() + 1


@Routine
def _sum_of_squares(code: Code, n: Count, sums: Reals) -> Register:
    total = code.variable(0.0, width=LANES)
    with code.loop(n) as i:
        value = where(code.live(i, n), sums.load(i), 0.0)
        total.add(value * value)
    return reduce(total.get())


class _Families(CompiledCollective):
    """Parents are sorted, so each family is a run of neighbours, and going back a generation merges runs.

    `ages` lists the rows of `history`, the latest first. Only as many are ever touched as the lag needs.
    """

    needs_sorted_parents = True

    def after_start(self) -> None:
        self.work.generations[0] = 0
        with self.code.loop(self.work.lags.size, 1) as k:
            self.work.lags[k] = 0

    def after_estimating(self) -> None:
        code, work, loop = self.code, self.work, self.loop
        with loop.on_one_thread():
            depth = self._remember()
            with code.loop(work.n_functionals, 1) as k:
                n, values, mean = (
                    code.variable(loop.n.get()),
                    loop.slot(work.values_slot + k),
                    loop.estimates()[k],
                )
                arrays = work.group_sums, work.groups
                _terms.inside(code, n.get(), work.weights, loop.total.get(), values, mean, *arrays)
                loop.estimates(1)[k] = (
                    self._adaptive(k, n) if self.form == "adaptive" else self._fixed(depth, n)
                )

    def _remember(self) -> Register:
        """Keep this row's ancestors in place of the oldest that are not needed. Gives how many are kept."""
        code, work, loop = self.code, self.work, self.loop
        wanted, known = code.variable(work.lag), work.generations[0]
        if self.form == "adaptive":
            wanted.set(1)
            with code.loop(work.n_functionals, 1) as k:
                wanted.set(maximum(wanted.get(), work.lags[k] + 1))
        depth = minimum(wanted.get(), known + 1)
        oldest = maximum(depth, 1) - 1
        reused = where(oldest < known, work.ages[oldest], oldest)
        with code.loop(oldest, 1) as done:
            work.ages[oldest - done] = work.ages[oldest - done - 1]
        work.ages[0], work.generations[0] = reused, maximum(known, depth)
        slot = work.founder_slot if self.form == "founder" else work.ancestor_slot
        _as_indices.inside(code, loop.n.get(), loop.slot(slot), self._generation(0))
        return depth

    def _fixed(self, depth: Register, n_families: MutableRegister) -> Register:
        with self.code.loop(depth, 1) as age:
            self._go_back(n_families, age)
        return self._squares(n_families)

    def _adaptive(self, functional: Register, n_families: MutableRegister) -> Register:
        """Of the lags up to the last one plus 1, the longest that has the largest result."""
        code, work = self.code, self.work
        largest, best_lag = code.variable(self._squares(n_families)), code.variable(0, INT)
        with code.loop(work.lags[functional] + 1, 1) as age:
            self._go_back(n_families, age)
            candidate = self._squares(n_families)
            best_lag.set(where(candidate >= largest.get(), age + 1, best_lag.get()))
            largest.set(maximum(candidate, largest.get()))
        work.lags[functional] = where(largest.get() > 0.0, minimum(best_lag.get(), work.lag - 1), 0)
        return largest.get()

    def _generation(self, age: Register | int) -> Buffer:
        return self.work.history.row(self.work.ages[age], self.work.weights.size)

    def _go_back(self, n_families: MutableRegister, age: Register) -> None:
        arguments = n_families.get(), self._generation(age), self.work.group_sums, self.work.groups
        n_families.set(_merge_families.inside(self.code, *arguments).to(INT))

    def _squares(self, n_families: MutableRegister) -> Register:
        return _sum_of_squares.inside(self.code, n_families.get(), self.work.group_sums)


class _Encounters(CompiledCollective):
    """Its draws come from streams of their own, which leaves the particles those of the plain filter."""

    def before_resampling(self) -> None:
        work, loop = self.work, self.loop
        with loop.on_one_thread():
            copy_slot.inside(self.code, loop.n.get(), work.weights, work.old_weights)
            work.old_totals[0], work.old_totals[1] = loop.n.get().to(FLOAT), loop.total.get()

    def after_weighing(self) -> None:
        code, work, loop = self.code, self.work, self.loop
        with (
            code.when(loop.has_previous.get() > 0),
            code.loop(work.encounters, 1),
            loop.execution.on_second_streams(),
        ):
            with loop.on_one_thread():
                old_n, n, stream = work.old_totals[0].to(INT), loop.n.get(), loop.execution.stream(0)
                copy_slot.inside(code, old_n, work.old_weights, work.spare_weights)
                weights = work.spare_weights, work.old_totals[1]
                multinomial.inside(code, old_n, n, *weights, stream, work.points, work.partners)
                # Multinomial draws come sorted, and a draw must not depend on the particle's place.
                shuffle.inside(code, n, stream, work.points, work.partners)
            loop.apply("show", source=loop.old, parents=work.partners)
            loop.apply("meet")


@Routine
def _largest(code: Code, n: Count, values: Reals, copy: Reals) -> Register:
    largest = code.variable(-math.inf, width=LANES)
    with code.loop(n) as i:
        copy[i] = value = values.load(i)
        largest.set(maximum(where(code.live(i, n), value, -math.inf), largest.get()))
    return reduce(largest.get(), maximum)


@Routine
def _gather(code: Code, n: Count, indices: Indices, slot: Reals, scratch: Reals) -> None:
    """In place. Past the last particle, `indices` must still point at particles."""
    with code.loop(n) as i:
        scratch[i] = slot.gather([indices[i + lane].to(INT) for lane in range(LANES)])
    copy_slot.inside(code, n, scratch, slot)


class _BlockResampling(CompiledCollective):
    """Each block in turn borrows the loop's weights. The cloud's own are all 1, before and after."""

    def after_weighing(self) -> None:
        code, work, loop = self.code, self.work, self.loop
        n, scratch, log_mean = loop.n.get(), loop.cloud(loop.old), code.variable(0.0)
        with code.block() as collapse_if, code.loop(work.unit_ends.size - 1, 1) as block:
            with loop.on_one_thread():
                work.peak[0] = _largest.inside(code, n, loop.slot(work.potentials_slot + block), work.weights)
            log_mean.add(loop.weigh_from(work.peak[0]))
            collapse_if(log_mean.get().equals(-math.inf))
            total = loop.total.get()
            loop.ess.set(minimum(total * total / loop.squares.get(), loop.ess.get()))
            loop.execution.resample(loop.structure.resampling, n, total, scratch, scratch, in_order=True)
            with loop.on_one_thread():
                # A scheme gives its parents in order, and the blocks must be joined at random.
                shuffle.inside(code, n, loop.execution.stream(0), scratch, work.parents)
                work.parents[n] = code.constant(0, INDEX, LANES)
                first = work.unit_ends[block]
                with code.loop(work.unit_ends[block + 1] - first, 1) as k:
                    _gather.inside(code, n, work.parents, loop.slot(work.unit_slots[first + k]), scratch)
        with loop.on_one_thread(), code.loop(n) as i:
            work.weights[i] = code.constant(0.0, width=LANES)
        loop.weigh_from(code.constant(0.0))
        loop.log_mean.set(log_mean.get())
        loop.phase.set(Phase.RESAMPLED)


IMPLEMENTATIONS = {
    BlockResampling: _BlockResampling,
    Spread: _Spread,
    Families: _Families,
    Encounters: _Encounters,
}
