"""Jitter: Normal(0, (scale h)^2 S) after resampling, for the weighted covariance S and Silverman's h."""

from pfcore.compiler.kernels.loop.hooks import Hooks
from pfcore.compiler.kernels.program import StepScalars
from pfcore.compiler.llvm.code import Code
from pfcore.compiler.llvm.memory import LANES
from pfcore.compiler.llvm.registers import FLOAT, Register, minimum, where
from pfcore.compiler.llvm.routine import Bits, Count, Real, Reals, Routine
from pfcore.compiler.llvm.scans import reduce
from pfcore.compiler.numerics.elementary import from_c_library
from pfcore.compiler.numerics.variates import fill_normal

_NORMALS_AT_ONCE = 512
_SINGULAR = 1e-13
"""A component that the earlier ones explain up to this share of its variance has no noise of its own."""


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


@Routine
def _add_noise(
    code: Code, n: Count, d: Count, room: Count, x: Reals, root: Reals, h: Real, stream: Bits
) -> None:
    normals = code.stack(_NORMALS_AT_ONCE)
    with code.loop(n, _NORMALS_AT_ONCE) as start, code.loop(d, 1) as b:
        length = minimum(n - start, _NORMALS_AT_ONCE)
        fill_normal.inside(code, stream, length, normals)
        with code.loop(d - b, 1) as below:
            factor, component = h * root[(b + below) * d + b], x.row(b + below, room).after(start)
            with code.loop(length) as i:
                component[i] = component.load(i) + factor * normals.load(i)


class Jitter(Hooks):
    def after_weighing(self) -> None:
        code, work, cloud = self.code, self.work, self.cloud
        with cloud.on_one_thread():
            x, total = cloud.rows(cloud.new), cloud.total.get()
            _covariance.inside(code, cloud.n.get(), x, work.weights, total, work.centre, work.root)
            _cholesky.inside(code, work.dimension, work.root)
            n, d = cloud.n.get().to(FLOAT), work.dimension.to(FLOAT)
            work.bandwidth[0] = work.jitter * from_c_library("pow", 4.0 / (n * (d + 2.0)), 1.0 / (d + 4.0))

    def after_resampling(self) -> None:
        work, cloud = self.work, self.cloud
        cloud.rewrite("offspring")
        # The offspring now hold their log-weights, which the lookahead gave before the noise moved them.
        cloud.scalars[StepScalars.RESAMPLED] = 0.0
        with cloud.on_one_thread():
            sizes = cloud.n.get(), work.dimension, work.weights.size
            _add_noise.inside(
                self.code, *sizes, cloud.rows(cloud.new), work.root, work.bandwidth[0], cloud.stream
            )
