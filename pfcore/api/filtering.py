"""Running a filter on a record, and resampling."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from pfcore.algorithms.particle.algorithm import bytes_kept, run_and_keep
from pfcore.algorithms.protocol import Steppable
from pfcore.algorithms.registry import make_algorithm, read_options
from pfcore.backends.loading import check_is_model, load_model
from pfcore.backends.state_space import Use, generator
from pfcore.compiler.resampling import COMPILED_SCHEMES, draw_parents
from pfcore.errors import PfcoreError, suggest
from pfcore.limits import MAX_PARTICLES, MAX_REPLICATIONS
from pfcore.models import ArrayModel, Diffusion, Model
from pfcore.records.python import as_clock, as_record_set
from pfcore.resampling import SCHEMES
from pfcore.validation import Arguments, refuse_beyond_memory
from pfcore.variables import OPTIONAL, REPLICATIONS, RUN, make_dataset
from pfcore.variables.registry import KEPT

if TYPE_CHECKING:
    import xarray as xr

_KEPT = ("log_predictive", "trajectory", "particles")


def run_filter(
    model: Model | ArrayModel | Diffusion,
    observations: Any,
    n_particles: int,
    replications: int | Iterable[int] = 1,
    seed: int = 0,
    functionals: Iterable[str] | None = None,
    *,
    record: int = 0,
    times: Any = None,
    start: Any = None,
    covariates: Any = None,
    interpolate: str | None = None,
    gaps: str | None = None,
    horizon: float | None = None,
    report_every: float | None = None,
    keep: Iterable[str] | str = (),
    **options: Any,
) -> "xr.Dataset":
    """Independent runs of one filter on one record, in this process.

    Parameters
    ----------
    model
        A `Model`, `ArrayModel` or `Diffusion`.
    observations
        A list, array, Series, DataFrame or DataArray, by time and channel, or what `simulate` returns.
        NaN is missing.
    n_particles
        N.
    replications
        A count, or a list of indices. With a study's `seed`, `record` and `n_particles`, an index gives that
        replication of the study, bit for bit.
    seed, record
        With N and the index, the key of a replication's random stream.
    functionals
        What to estimate, such as ``["x", "x**2"]``. By default, the state.
    times, start, covariates, gaps
        The rows' times, the time of x_0, covariates by name, and what a gap in the times means.
    interpolate
        ``"linear"`` or ``"previous"`` lets the covariates have their own times, and reads between those.
    horizon, report_every
        For a diffusion: the time that the record spans, and the time between estimates.
    keep
        What else to return: ``"log_predictive"``, each row's term of the log-likelihood; ``"trajectory"``,
        one ancestral path, drawn by the final weights; and ``"particles"``, the clouds and ``weights``.
    **options
        The filter's options, as in a study file: ``algorithm``, ``backend``, ``resampling`` and the rest.

    Returns
    -------
    xarray.Dataset
        The variables of replications.zarr, by replication, time and functional. The attribute ``backend``
        says which one ran, and with that option ``marginalised`` names the components.

    Examples
    --------
    >>> import pfcore
    >>> runs = pfcore.run_filter(pfcore.models.LinearGaussian(), [1.0, 0.5], 10_000, replications=20)
    >>> round(float(runs.estimate.sel(time=1).mean()), 1)
    0.6
    """
    given = Arguments.checked({"n_particles": n_particles, "seed": seed, "record": record})
    indices, kept = _as_indices(replications), _as_kept(keep)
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
    data = rows.record(0, as_clock(model, rows.steps, horizon, report_every), given.record)
    loaded = load_model(model, data)
    algorithm = make_algorithm(loaded, data, functionals, read_options(options))
    texts, n = [functional.text for functional in algorithm.functionals], given.n_particles
    looks_inside = sorted(kept - {"log_predictive"})
    if looks_inside and not isinstance(algorithm, Steppable):
        raise PfcoreError(f"keep: only a particle filter has {' and '.join(looks_inside)} to keep")
    if "trajectory" in kept and not getattr(algorithm, "has_paths", True):
        raise PfcoreError(
            "keep: a marginalised or block filter has no trajectory, since no particle holds a path of the "
            "whole state"
        )
    needed = algorithm.cost(n).bytes + len(indices) * len(data.report_times) * (8 * len(texts) + 48)
    needed += bytes_kept(algorithm, data, n, len(indices), looks_inside) if looks_inside else 0
    advice = "keep less" if looks_inside else "use a study, which keeps its results on disk"
    refuse_beyond_memory(needed, "these runs need", f"use fewer particles or replications, or {advice}")
    if looks_inside:
        runs = run_and_keep(algorithm, data, n, indices, given.seed, looks_inside)
    else:
        runs = algorithm.run(data, n, indices, given.seed).values
    if not kept <= set(runs):
        raise PfcoreError("keep: this algorithm does not give each row's term of the log-likelihood")
    coords = {"replication": indices, "time": data.report_times, "functional": texts}
    values = {
        name: runs[name] for name in (*algorithm.outputs, *sorted(kept), *["weights"] * ("particles" in kept))
    }
    registry = REPLICATIONS | OPTIONAL | KEPT
    if "particles" in kept and not loaded.vector_state:
        values["particles"] = values["particles"][..., 0]
        registry["particles"] = registry["particles"]._replace(dims=registry["weights"].dims)
    if any("component" in registry[name].dims for name in values):
        coords["component"] = list(loaded.state_names or range(loaded.dimension))
    dataset = make_dataset(registry, values, coords, without=RUN[:3])
    if rows.times is not None:
        dataset = dataset.assign_coords(record_time=("time", rows.times[0]))
    if options.get("marginalise"):
        dataset.attrs["marginalised"] = list(algorithm.theory().marginalised)
    return dataset.assign_attrs(backend=algorithm.backend)


def _as_kept(keep: Any) -> set[str]:
    names = (
        list(keep)
        if isinstance(keep, Iterable) and not isinstance(keep, str)
        else [keep] * (keep is not None)
    )
    for name in names:
        if not isinstance(name, str) or name not in _KEPT:
            raise PfcoreError(f"keep: unknown value {name!r:.40}; {suggest(name, _KEPT)}")
    return set(names)


def _as_indices(replications: Any) -> np.ndarray:
    if not isinstance(replications, Iterable) or getattr(replications, "ndim", 1) == 0:
        return np.arange(Arguments.checked({"replications": replications}).replications)
    indices = np.asarray(list(replications))
    if (
        indices.ndim != 1
        or indices.dtype.kind not in "iu"
        or not 0 <= indices.min() <= indices.max() < MAX_REPLICATIONS
    ):
        raise PfcoreError(
            f"replications: must be a count, or a list of indices from 0 to {MAX_REPLICATIONS - 1}"
        )
    if len(np.unique(indices)) < len(indices):
        raise PfcoreError("replications: an index is listed twice, and would give the same run twice")
    return indices.astype(np.int64)


def resample(weights: Any, scheme: str = "multinomial", seed: int = 0) -> np.ndarray:
    """Draw the parents of a new generation of particles.

    Parameters
    ----------
    weights
        Numbers that are not negative. They need not sum to 1.
    scheme
        Any value of the filter option ``resampling``.
    seed
        The seed of the random stream.

    Returns
    -------
    numpy.ndarray
        The parent of each offspring: as many as there are weights, or about as many with ``branching``.

    Examples
    --------
    >>> import pfcore
    >>> pfcore.resample([0.0, 2.0, 1.0, 1.0], "systematic").tolist()
    [1, 1, 2, 3]
    """
    read_options({"resampling": scheme})
    try:
        if np.iscomplexobj(weights):
            raise TypeError
        values = np.asarray(weights, np.float64)
    except (TypeError, ValueError):
        raise PfcoreError("weights: must be a list of real numbers") from None
    if values.ndim != 1 or not 1 <= len(values) <= MAX_PARTICLES:
        raise PfcoreError(
            f"weights: must be one list of 1 to {MAX_PARTICLES} numbers; their shape is {values.shape}"
        )
    for problem, found in (
        ("NaN", np.isnan(values)),
        ("negative", values < 0),
        ("infinite", np.isinf(values)),
    ):
        if found.any():
            raise PfcoreError(f"weights: the one at index {found.argmax()} is {problem}")
    if not values.any():
        raise PfcoreError("weights: all are zero")
    seed = Arguments.checked({"seed": seed}).seed
    if scheme in COMPILED_SCHEMES:
        return draw_parents(values, scheme, seed)
    relative = values / values.max()
    rng = generator(Use.RESAMPLING, seed, n_particles=len(values))
    return SCHEMES[scheme].draw(relative / relative.sum(), len(values), rng)
