"""`pfcore.exact_filter`, which computes the reference for a model and a record."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from pydantic import Field

from pfcore.algorithms.registry import make_algorithm, read_options
from pfcore.backends.loading import check_is_model, load_model
from pfcore.compiler.functionals import parse_functionals
from pfcore.errors import PfcoreError, suggest
from pfcore.limits import MAX_PARTICLES, MAX_SEED
from pfcore.models.base import Parametrised
from pfcore.records.python import as_clock, as_record_set
from pfcore.reference.methods import ReferenceSettings
from pfcore.reference.result import Wanted
from pfcore.reference.work import ReferenceWork
from pfcore.validation import Integer, Settings
from pfcore.variables.registry import RECORD_COORDINATES, WEIGHTS

if TYPE_CHECKING:
    import xarray as xr


class _Arguments(Settings):
    n_particles: Integer = Field(ge=1, le=MAX_PARTICLES)
    seed: Integer = Field(ge=0, le=MAX_SEED)
    reference: ReferenceSettings
    smoothed: bool


def exact_filter(
    model: Parametrised,
    observations: Any,
    functionals: Iterable[str] | str | None = None,
    *,
    reference: str | Mapping[str, Any] = "auto",
    horizon: float | None = None,
    report_every: float | None = None,
    n_particles: int = 1024,
    seed: int = 0,
    times: Any = None,
    start: Any = None,
    covariates: Any = None,
    interpolate: str | None = None,
    gaps: str | None = None,
    proposals: Iterable[str] | str = (),
    smoothed: bool = False,
) -> "xr.Dataset":
    """The exact filter on one record, or a pool of large particle filters where there is none.

    Parameters
    ----------
    model : Model, ArrayModel or Diffusion
    observations : array_like, Series, DataFrame or Dataset
        A row for each time, with NaN where missing. For a diffusion, the increments of Y.
    functionals : str or list of str, optional
        Functions of the state, such as "x**2". By default, its components.
    reference : str or dict, optional
        "auto", "kalman", "hmm", "grid", "benes" or "particle"; or a dict, as in a study file.
    horizon, report_every : float, optional
        For a diffusion: the time that the record spans, and the time between results.
    n_particles, seed : int, optional
        For a pool only: the size of the filters that it must be fit to judge, and its seed.
    times, start : optional
        The times of the rows and of x_0, as numbers or dates.
    covariates : dict or DataFrame, optional
        A value for each row, by name.
    interpolate : {"linear", "previous"}, optional
        Lets the covariates have their own times, and says how they are read between those.
    gaps : {"refuse", "missing", "ignore"}, optional
        What to do if the times skip a step, for a model that takes even steps.
    proposals : str or list of str, optional
        "guided" or "auxiliary": also give these filters' predicted constants and conditions.
    smoothed : bool, optional
        Also give `smoothed_sum`.

    Returns
    -------
    xarray.Dataset
        The variables of reference.zarr, without `record`. The attributes `method` and `method_reason` say
        which reference ran, and why. A pool that shows signs of being wrong has `reliable` False and infinite
        error bounds, and `doubt` gives the reason and the rows that the model finds surprising.

    Examples
    --------
    >>> import pfcore
    >>> exact = pfcore.exact_filter(pfcore.models.LinearGaussian(), [1.0, 0.0, 2.0])
    >>> exact.method, exact.expectation.values.round(3).ravel().tolist()
    ('kalman', [0.644, 0.23, 1.28])
    """
    check_is_model(model)
    rows = as_record_set(
        model,
        observations,
        times=times,
        start=start,
        covariates=covariates,
        interpolate=interpolate,
        gaps=gaps,
    )
    record = rows.record(0, as_clock(model, rows.steps, horizon, report_every))
    loaded = load_model(model, record)
    given = _Arguments.checked(
        {"n_particles": n_particles, "seed": seed, "reference": reference, "smoothed": smoothed}
    )
    if (method := given.reference.method) in ("none", "truth"):
        raise PfcoreError(f'reference: "{method}" is for a study; exact_filter would have nothing to give')
    texts = [functional.text for functional in parse_functionals(functionals, loaded)]
    names = (
        list(proposals) if isinstance(proposals, Iterable) and not isinstance(proposals, str) else [proposals]
    )
    for name in names:
        if name not in WEIGHTS:
            raise PfcoreError(f"proposals: unknown value {name!r:.40}; {suggest(name, WEIGHTS)}")
    judged = [make_algorithm(loaded, record, texts, read_options({"proposal": name})) for name in names]
    wanted = Wanted(tuple(name for name in WEIGHTS if name in ("bootstrap", *names)), given.smoothed)
    work = ReferenceWork(
        loaded,
        record,
        texts,
        given.reference,
        wanted,
        seed=given.seed,
        largest=given.n_particles,
        judged=judged,
    )
    result = work.dataset([work.solve(record)]).squeeze("record", drop=True)
    if doubt := result["doubt"].item():
        result.attrs["method_reason"] += f" {doubt}"
    if rows.times is None:
        return result
    return result.assign_coords(
        record_time=("time", rows.times[0], {"long_name": RECORD_COORDINATES["record_time"]})
    )
