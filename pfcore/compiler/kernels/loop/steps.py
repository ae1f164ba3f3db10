"""The filter loop: predict, weigh, estimate, resample, move.

It is Algorithm 1 of Hu, Schön and Ljung, and with a threshold their modified filter. These methods write
the loop once. So a Python `if` decides what the loop holds, and `code.when` decides as it runs.
"""

import math
import sys
from collections.abc import Callable

from pfcore.compiler.kernels.loop.cloud import CloudCode
from pfcore.compiler.kernels.loop.hooks import hooks_named
from pfcore.compiler.kernels.program import STEP, KernelKind, StepScalars
from pfcore.compiler.kernels.resampling.mixing import mix
from pfcore.compiler.llvm.registers import BOOL, FLOAT, INDEX, INT, Register, maximum
from pfcore.compiler.numerics.elementary import from_c_library
from pfcore.variables import Status


class FilterLoop:
    def __init__(self, cloud: CloudCode) -> None:
        self.cloud, self.code, self.work = cloud, cloud.code, cloud.work
        code = self.code
        self.extensions = [hooks_named(name, cloud) for name in cloud.structure.hooks]
        #: Of this step: the log of the mean weight, and the sum of the squares of the relative weights.
        self.log_mean, self.squares = code.variable(0.0), code.variable(0.0)
        #: The log-likelihood since the last report.
        self.log_predictive = code.variable(0.0)
        self.redraws, self.exhausted = code.variable(0, INT), code.variable(0, INT)

    def write(self) -> None:
        code, work, cloud = self.code, self.work, self.cloud
        with code.loop(work.n_runs, 1) as run:
            self._start(run)
            with code.block() as collapse_if, code.loop(work.n_steps, 1) as t:
                self._read_step(t)
                self.predict_and_weigh()
                self.estimate(collapse_if)
                cloud.carry_weights(-self.log_mean.get())
                with code.when(self.resamples), code.block() as skip_if:
                    self.resample(self.look_ahead(skip_if))
                    self.move()
                cloud.n_reported.add(self.reports.to(INT))
            work.exhausted[run] = self.exhausted.get().to(INDEX)
            work.status[run] = Status.COLLAPSED
            with code.when(cloud.n_reported.get().equals(work.n_reports)):
                work.status[run] = Status.OK

    def predict_and_weigh(self) -> None:
        """Again and again, while the likelihood falls short of the threshold."""
        code, work, cloud = self.code, self.work, self.cloud
        self.redraws.set(0)
        self.log_mean.set(0.0)
        cloud.swap()
        with code.forever() as accept_if:
            max_log_weight = self.predict()
            accept_if(~(self.reports | self.resamples))
            self.log_mean.set(self.weigh(max_log_weight))
            accept_if(~self.tests)
            accept_if(self.log_mean.get() >= work.log_thresholds[cloud.step.get()])
            is_exhausted = self.redraws.get().equals(work.max_redraws)
            self.exhausted.add(is_exhausted.to(INT))
            accept_if(is_exhausted)
            self.redraws.add(1)
        self.log_predictive.add(self.log_mean.get())

    def predict(self) -> Register:
        """Draw each particle from its parent. Returns the largest log-weight."""
        code, work, cloud = self.code, self.work, self.cloud
        parents = cloud.parents
        if cloud.structure.mixes:
            has_begun = cloud.step.get() > 0
            with code.when(has_begun), cloud.on_one_thread():
                mix.inside(code, cloud.n.get(), work.mixing, parents, cloud.stream, work.mixed)
            parents = work.mixed.first(work.mixed.size * has_begun.to(INT))
        return cloud.apply(KernelKind.PREDICT, source=cloud.old, parents=parents)

    def weigh(self, max_log_weight: Register) -> Register:
        """Find the weights, and at a report the weighted sums. Returns the log of the mean weight."""
        cloud = self.cloud
        cloud.scalars[StepScalars.MAX_LOG_WEIGHT] = maximum(max_log_weight, -sys.float_info.max)
        with self.code.when(self.reports):
            cloud.apply(KernelKind.ESTIMATE)
        with self.code.when(~self.reports):
            cloud.apply(KernelKind.WEIGH)
        return self._take_totals(max_log_weight)

    def estimate(self, collapse_if: Callable[[Register], None]) -> None:
        """Report the weighted means, unless no particle has any weight."""
        code, work, cloud = self.code, self.work, self.cloud
        with code.when(self.reports):
            work.redraws[cloud.report] = self.redraws.get().to(INDEX)
        collapse_if(self.log_mean.get().equals(-math.inf))
        with code.when(cloud.step.get().equals(0)):
            for extension in self.extensions:
                extension.after_start()
        with code.when(self.reports):
            for extension in self.extensions:
                extension.after_weighing()
            total = cloud.total.get()
            cloud.report_means(total)
            work.ess[cloud.report] = total * total / self.squares.get()
            work.log_predictive[cloud.report] = self.log_predictive.get()
            self.log_predictive.set(0.0)

    def look_ahead(self, skip_if: Callable[[Register], None]) -> Register:
        """Tilt the auxiliary filter's weights. Returns the log of the mean of those that choose parents."""
        cloud = self.cloud
        if not cloud.has(KernelKind.LOOK_AHEAD):
            return self.log_mean.get()
        cloud.scalars[StepScalars.MAX_LOG_WEIGHT] = max_log_weight = cloud.apply(KernelKind.LOOK_AHEAD)
        skip_if(max_log_weight.equals(-math.inf))
        cloud.apply(KernelKind.REWEIGH)
        return self._take_totals(max_log_weight)

    def resample(self, log_first_stage: Register) -> None:
        """Choose parents, if the effective sample size is low. The next kernel reads through them."""
        cloud, total = self.cloud, self.cloud.total.get()
        with self.code.when(total * total < self.work.least_ess * self.squares.get()):
            cloud.apply(KernelKind.SAMPLE_MIXTURE)
            cloud.resample(shift=log_first_stage - self.log_mean.get())
            with self.code.when(self.reports):
                for extension in self.extensions:
                    extension.after_resampling()

    def move(self) -> None:
        """Resampled or not: moving only when the ESS was low would bias the likelihood."""
        cloud = self.cloud
        if cloud.has(KernelKind.MOVE):
            between_rows = (cloud.step.get() > 0) & (cloud.step.get() + 1 < self.work.n_steps)
            with self.code.when(between_rows), self.code.loop(self.work.moves, 1):
                cloud.rewrite(KernelKind.MOVE)

    def _start(self, run: Register) -> None:
        self.cloud.start(run)
        for variable in (self.log_predictive, self.exhausted):
            variable.set(0)

    def _read_step(self, t: Register) -> None:
        step = self.work.schedule.row(t, STEP.itemsize)
        self.tests, self.reports, self.resamples = (step[k].to(BOOL) for k in (1, 2, 3))
        self.cloud.enter(t, stage=step[0].to(INT))

    def _take_totals(self, max_log_weight: Register) -> Register:
        sums = self.work.sums
        self.cloud.total.set(sums[0])
        self.squares.set(sums[1])
        return max_log_weight + from_c_library("log", sums[0] / self.work.n_particles.to(FLOAT))
