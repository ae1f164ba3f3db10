"""The steps that the fixed-lag smoother and PaRIS add to the loop."""

from pfcore.compiler.kernels.loop.cloud import CloudCode
from pfcore.compiler.kernels.loop.hooks import Hooks, number_particles, origins_to_indices
from pfcore.compiler.kernels.program import N_TOTALS
from pfcore.compiler.kernels.resampling.independent import multinomial
from pfcore.compiler.llvm.code import Buffer, Code
from pfcore.compiler.llvm.memory import LANES
from pfcore.compiler.llvm.registers import FLOAT, INT, Register, minimum, where
from pfcore.compiler.llvm.routine import Bits, Count, Indices, Reals, Routine
from pfcore.compiler.llvm.scans import reduce
from pfcore.compiler.numerics.variates import fill_uniform


@Routine
def _inherit(code: Code, n: Count, ancestors: Indices, old: Reals, new: Reals, weights: Reals) -> Register:
    """Copy a row, through the ancestors unless there are none. Returns its weighted sum."""
    total, value = code.variable(0.0, width=LANES), code.variable(0.0, width=LANES)
    with code.loop(n) as i:
        code.either(
            ancestors.size > 0,
            lambda: value.set(old.gather([ancestors[i + lane] for lane in range(LANES)])),
            lambda: value.set(old.load(i)),
        )
        new[i] = value.get()
        total.add(where(weights.load(i) > 0.0, weights.load(i) * value.get(), 0.0))
    return reduce(total.get())


class LagSmootherSteps(Hooks):
    """`window` holds the functionals of each particle's ancestors, by age: as they are, and as they were."""

    def after_start(self) -> None:
        with self.cloud.on_one_thread():
            number_particles.inside(self.code, self.cloud.n.get(), self.cloud.row(self.work.origin_row))
            with self.code.loop(self.work.n_functionals, 1) as k:
                self.work.fixed[k] = 0.0

    def after_weighing(self) -> None:
        code, work, cloud = self.code, self.work, self.cloud
        n, origins, n_earlier = cloud.n.get(), cloud.row(work.origin_row), cloud.step.get() - 1
        with cloud.on_one_thread():
            origins_to_indices.inside(code, n, origins, work.ancestors)
            number_particles.inside(code, n, origins)
            with code.loop(work.n_functionals, 1) as k:
                oldest, summed = (
                    code.variable(work.sums[N_TOTALS + k]),
                    code.variable(work.sums[N_TOTALS + k]),
                )
                with code.loop(minimum(work.lag, n_earlier), 1) as age:
                    oldest.set(self._term(k, age))
                    summed.add(oldest.get())
                work.sums[N_TOTALS + k] = summed.get() + work.fixed[k] * cloud.total.get()
                with code.when(n_earlier >= work.lag):
                    work.fixed[k] = work.fixed[k] + oldest.get() / cloud.total.get()

    def _term(self, k: Register, age: Register) -> Register:
        """The weighted sum of functional k over the ancestors that are age + 1 steps back."""
        code, work, cloud = self.code, self.work, self.cloud
        step, result = cloud.step.get(), code.variable(0.0)

        def window(step: Register, age: Register) -> Buffer:
            return work.window.row(((step & 1) * work.lag + age) * work.n_functionals + k, work.weights.size)

        def inherit(ancestors: Buffer, old: Buffer) -> None:
            result.set(_inherit.inside(code, cloud.n.get(), ancestors, old, window(step, age), work.weights))

        code.either(
            age > 0,
            lambda: inherit(work.ancestors, window(step - 1, age - 1)),
            lambda: inherit(work.ancestors.first(0), cloud.row(work.parent_row + k)),
        )
        return result.get()


@Routine
def _copy(code: Code, n: Count, source: Reals, target: Reals) -> None:
    with code.loop(n) as i:
        target[i] = source.load(i)


@Routine
def _shuffle(code: Code, n: Count, stream: Bits, uniforms: Reals, indices: Indices) -> None:
    """Fisher and Yates."""
    fill_uniform.inside(code, stream, n, uniforms)
    with code.loop(n, 1) as i:
        j = minimum((uniforms[i] * (i + 1).to(FLOAT)).to(INT), i)
        indices[i], indices[j] = indices[j], indices[i]


class ParisSteps(Hooks):
    """Its draws come from streams of their own, which leaves the particles those of the plain filter."""

    def __init__(self, cloud: CloudCode) -> None:
        super().__init__(cloud)
        self._old_n, self._old_total = self.code.variable(0, INT), self.code.variable(0.0)

    def after_weighing(self) -> None:
        code, work, cloud = self.code, self.work, self.cloud
        with code.when(cloud.step.get() > 1), code.loop(work.metropolis_steps, 1), cloud.on_second_streams():
            self._propose()
            cloud.apply("backward_proposal", source=cloud.old, parents=work.proposed)
            cloud.apply("backward_step")
        cloud.apply("smoothed_sums")
        with cloud.on_one_thread():
            _copy.inside(code, cloud.n.get(), work.weights, work.old_weights)
        self._old_n.set(cloud.n.get())
        self._old_total.set(cloud.total.get())

    def _propose(self) -> None:
        """Multinomial draws come sorted, and a proposal must not depend on the particle's place."""
        code, work, cloud = self.code, self.work, self.cloud
        old_n, n, total, stream = self._old_n.get(), cloud.n.get(), self._old_total.get(), cloud.stream
        with cloud.on_one_thread():
            _copy.inside(code, old_n, work.old_weights, work.spare_weights)
            multinomial.inside(code, old_n, n, work.spare_weights, total, stream, work.points, work.proposed)
            _shuffle.inside(code, n, stream, work.points, work.proposed)
