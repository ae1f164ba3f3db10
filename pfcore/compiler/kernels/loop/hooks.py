"""Where an extension joins the loop, and routines on rows of particles that several of them use."""

from importlib import import_module

from pfcore.compiler.kernels.loop.cloud import CloudCode
from pfcore.compiler.llvm.code import Code
from pfcore.compiler.llvm.registers import FLOAT, INDEX, where
from pfcore.compiler.llvm.routine import Count, Indices, Reals, Routine


class Hooks:
    """Each method writes code. What must outlast `cloud.on_one_thread` belongs in an array of `work`."""

    def __init__(self, cloud: CloudCode) -> None:
        self.cloud, self.code, self.work = cloud, cloud.code, cloud.work

    def after_start(self) -> None:
        """The first particles are drawn."""

    def after_weighing(self) -> None:
        """A row is weighed. It may change the weighted sums, which are reported next."""

    def after_resampling(self) -> None:
        """Parents are chosen, and no particle has moved yet."""


def hooks_named(name: str, cloud: CloudCode) -> Hooks:
    """By "module.Class" in this package."""
    module, _, kind = name.partition(".")
    return getattr(import_module(f"{__package__}.{module}"), kind)(cloud)


@Routine
def number_particles(code: Code, n: Count, origins: Reals) -> None:
    with code.loop(n) as i:
        origins[i] = code.lane_numbers(i).to(FLOAT)


@Routine
def origins_to_indices(code: Code, n: Count, origins: Reals, indices: Indices) -> None:
    with code.loop(n) as i:
        indices[i] = where(code.live(i, n), origins.load(i), 0.0).to(INDEX)
