"""A study's reference: the exact filter on each of its records."""

from typing import TYPE_CHECKING

from pfcore.reference.result import Wanted
from pfcore.reference.work import ReferenceWork
from pfcore.study.study import Study
from pfcore.variables.reference import WEIGHTS

if TYPE_CHECKING:
    import xarray as xr


def reference_work(study: Study) -> ReferenceWork:
    """The study's reference as tasks. It computes what the theory of the study's filters calls for."""
    algorithms = list(study.algorithms.values())
    theories = [algorithm.theory() for algorithm in algorithms]
    used = {"bootstrap", *(theory.weights for theory in theories)}
    wanted = Wanted(
        weights=tuple(weights for weights in WEIGHTS if weights in used),
        smoothed=any(theory.target == "smoothed_sum" for theory in theories),
    )
    return ReferenceWork(
        study.loaded,
        study.records.sample,
        study.functionals,
        study.reference,
        wanted,
        seed=study.seed,
        largest=max(study.particles),
        judged=algorithms,
        names_records=study.n_records > 1,
    )


def make_reference(study: Study, records: "xr.Dataset", threads: int = 1) -> "xr.Dataset":
    """The content of reference.zarr, computed in this process. The numbers do not depend on `threads`."""
    work, numbers = reference_work(study), range(records.sizes["record"])
    return work.dataset([work.solve(study.records.at(records, number), threads) for number in numbers])


def check_reference(study: Study) -> None:
    """Refuse a reference that cannot serve the study's model and filters."""
    work = reference_work(study)
    if work.choice.name == "particle" or study.reference.proposal:
        work.pool.tasks({})


def reference_size(study: Study) -> list[object]:
    """What the reference depends on beyond the model, the records and the seed, if no record is declined."""
    return reference_work(study).fingerprint(pooled=False)
