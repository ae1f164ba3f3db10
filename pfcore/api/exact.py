"""`pfcore.exact_filter`."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from pydantic import Field

from pfcore.compiler.formulas.functionals import parse_functionals
from pfcore.compiler.models.traced import trace_model
from pfcore.errors import PfcoreError
from pfcore.limits import MAX_PARTICLES, MAX_SEED
from pfcore.models import Diffusion, Model
from pfcore.records.python import as_clock, as_observations
from pfcore.reference.particle import PooledFilter, pool_for
from pfcore.study.reference import reference_of
from pfcore.validation import Integer, Settings

if TYPE_CHECKING:
    import xarray as xr


class _Pooling(Settings):
    n_particles: Integer = Field(ge=1, le=MAX_PARTICLES)
    seed: Integer = Field(ge=0, le=MAX_SEED)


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
    laws, values = trace_model(model), as_observations(observations)
    if values.shape[1] != laws.channels:
        raise PfcoreError(
            f"observations: the record has {values.shape[1]} channels, but "
            f"{laws.name}.{'sensor' if isinstance(model, Diffusion) else 'observation'} gives {laws.channels}"
        )
    clock = as_clock(model, len(values), horizon, report_every)
    pooling = _Pooling.checked({"n_particles": n_particles, "seed": seed})
    texts = [functional.text for functional in parse_functionals(functionals, laws)]
    pooled = PooledFilter(model, texts, clock, pool_for(pooling.n_particles, clock), pooling.seed, threads=1)
    return reference_of(pooled, values[None], reference).squeeze("record", drop=True)
