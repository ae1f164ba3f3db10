"""The estimate after resampling."""

from pfcore.compiler.kernels.loop.hooks import Hooks
from pfcore.compiler.kernels.program import StepScalars


class ResampledMean(Hooks):
    """It replaces the weighted estimate, unless a branching population has died out."""

    def after_resampling(self) -> None:
        cloud = self.cloud
        with self.code.when(cloud.n.get() > 0):
            cloud.scalars[StepScalars.MAX_LOG_WEIGHT] = cloud.apply("resampled_max", parents=cloud.parents)
            cloud.apply("resampled_mean", parents=cloud.parents)
            cloud.report_means(self.work.sums[0])
