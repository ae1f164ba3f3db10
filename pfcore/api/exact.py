"""`pfcore.exact_filter`."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from pydantic import Field

from pfcore.backends.loading import load_model
from pfcore.compiler.formulas.functionals import parse_functionals
from pfcore.limits import MAX_PARTICLES, MAX_SEED
from pfcore.models import Diffusion, Model
from pfcore.records.python import as_record
from pfcore.reference.result import Wanted
from pfcore.reference.settings import ReferenceSettings
from pfcore.reference.work import ReferenceWork
from pfcore.validation import Integer, Settings

if TYPE_CHECKING:
    import xarray as xr


class _Pooling(Settings):
    n_particles: Integer = Field(ge=1, le=MAX_PARTICLES)
    seed: Integer = Field(ge=0, le=MAX_SEED)
    reference: ReferenceSettings


def exact_filter(
    model: Model | Diffusion,
    observations: Any,
    functionals: Iterable[str] | str | None = None,
    *,
    reference: str = "auto",
    horizon: float | None = None,
    report_every: float | None = None,
    n_particles: int = 1024,
    seed: int = 0,
) -> "xr.Dataset":
    """The exact filter on one record, as reference.zarr holds it but without `record`.

    `reference` is "auto", "kalman", "hmm", "grid", "benes" or "particle"; the attributes `method` and
    `method_reason` say which ran and why. A diffusion needs `horizon`, and its observations are increments.
    `n_particles` and `seed` matter only to "particle", which pools enough runs to judge filters of that size.
    """
    record = as_record(model, observations, horizon=horizon, report_every=report_every)
    loaded = load_model(model, record)
    pooling = _Pooling.checked({"n_particles": n_particles, "seed": seed, "reference": reference})
    texts = [functional.text for functional in parse_functionals(functionals, loaded)]
    work = ReferenceWork(
        loaded, record, texts, pooling.reference, Wanted(), seed=pooling.seed, largest=pooling.n_particles
    )
    return work.dataset([work.solve(record)]).squeeze("record", drop=True)
