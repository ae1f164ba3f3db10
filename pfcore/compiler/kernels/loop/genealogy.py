"""A run's estimate of its own error variance: W (phi - estimate), added within families and squared.

Parents are sorted, so each family is a run of neighbours. Going back a generation merges runs, and the
list of families soon becomes short.
"""

import numpy as np

from pfcore.compiler.kernels.loop.hooks import Hooks, number_particles, origins_to_indices
from pfcore.compiler.kernels.program import N_TOTALS
from pfcore.compiler.llvm.code import Buffer, Code, MutableRegister
from pfcore.compiler.llvm.memory import LANES
from pfcore.compiler.llvm.registers import INDEX, INT, Register, maximum, minimum, where
from pfcore.compiler.llvm.routine import Count, Indices, Real, Reals, Routine
from pfcore.compiler.llvm.scans import reduce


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


_KEEP_OR_DROP = np.array([1.0, 0.0]).tobytes()


@Routine
def _sum_of_squares(code: Code, n: Count, sums: Reals) -> Register:
    total = code.variable(0.0, width=LANES)
    with code.loop(n) as i:
        value = where(code.live(i, n), sums.load(i), 0.0)
        total.add(value * value)
    return reduce(total.get())


class _FromFamilies(Hooks):
    def after_start(self) -> None:
        with self.cloud.on_one_thread():
            number_particles.inside(self.code, self.cloud.n.get(), self.origins)
            self.begin()

    def after_weighing(self) -> None:
        code, work, cloud = self.code, self.work, self.cloud
        cloud.apply("functionals")
        with cloud.on_one_thread():
            self.remember()
            with code.loop(work.n_functionals, 1) as k:
                total, n = cloud.total.get(), code.variable(cloud.n.get())
                values, mean = cloud.row(work.value_row + k), work.sums[N_TOTALS + k] / total
                _terms.inside(code, n.get(), work.weights, total, values, mean, work.group_sums, work.groups)
                work.estimate_variance[cloud.report * work.n_functionals + k] = self.variance(k, n)

    def begin(self) -> None:
        pass

    def remember(self) -> None:
        """Keep what is needed of this step's ancestors."""
        raise NotImplementedError

    def variance(self, functional: Register, n_families: MutableRegister) -> Register:
        raise NotImplementedError

    @property
    def origins(self) -> Buffer:
        return self.cloud.row(self.work.origin_row)

    def go_back(self, n_families: MutableRegister, ancestors: Buffer) -> None:
        arguments = n_families.get(), ancestors, self.work.group_sums, self.work.groups
        n_families.set(_merge_families.inside(self.code, *arguments).to(INT))

    def squares(self, n_families: MutableRegister) -> Register:
        return _sum_of_squares.inside(self.code, n_families.get(), self.work.group_sums)


class ChanLaiSteps(_FromFamilies):
    """The particles keep the numbers that their founders were given."""

    def remember(self) -> None:
        origins_to_indices.inside(self.code, self.cloud.n.get(), self.origins, self.work.history)

    def variance(self, functional: Register, n_families: MutableRegister) -> Register:
        self.go_back(n_families, self.work.history)
        return self.squares(n_families)


class FixedLagSteps(_FromFamilies):
    """`slots` lists the rows of `history` by age. Only as many are ever touched as the lag needs."""

    def begin(self) -> None:
        with self.code.loop(self.work.slots.size, 1) as age:
            self.work.slots[age] = age

    def depth(self) -> Register:
        """How many generations to keep."""
        return minimum(self.work.lag, self.cloud.step.get())

    def remember(self) -> None:
        code, slots, n = self.code, self.work.slots, self.cloud.n.get()
        oldest = maximum(self.depth(), 1) - 1
        reused = slots[oldest]
        with code.loop(oldest, 1) as done:
            slots[oldest - done] = slots[oldest - done - 1]
        slots[0] = reused
        origins_to_indices.inside(code, n, self.origins, self.generation(0))
        number_particles.inside(code, n, self.origins)

    def generation(self, age: Register | int) -> Buffer:
        return self.work.history.row(self.work.slots[age], self.work.weights.size)

    def variance(self, functional: Register, n_families: MutableRegister) -> Register:
        with self.code.loop(self.depth(), 1) as age:
            self.go_back(n_families, self.generation(age))
        return self.squares(n_families)


class AdaptiveLagSteps(FixedLagSteps):
    """Of the lags up to the last one plus 1, the longest that has the largest result."""

    def begin(self) -> None:
        super().begin()
        with self.code.loop(self.work.n_functionals, 1) as k:
            self.work.lags[k] = 0

    def depth(self) -> Register:
        longest = self.code.variable(0, INT)
        with self.code.loop(self.work.n_functionals, 1) as k:
            longest.set(maximum(longest.get(), self.work.lags[k]))
        return longest.get() + 1

    def variance(self, functional: Register, n_families: MutableRegister) -> Register:
        code, work = self.code, self.work
        largest, best_lag = code.variable(self.squares(n_families)), code.variable(0, INT)
        with code.loop(work.lags[functional] + 1, 1) as age:
            self.go_back(n_families, self.generation(age))
            candidate = self.squares(n_families)
            best_lag.set(where(candidate >= largest.get(), age + 1, best_lag.get()))
            largest.set(maximum(candidate, largest.get()))
        longest_allowed = work.history.size / work.weights.size - 1
        work.lags[functional] = where(largest.get() > 0.0, minimum(best_lag.get(), longest_allowed), 0)
        return largest.get()
