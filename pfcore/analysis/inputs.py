"""Check the inputs of the analysis, including whether a reference can be trusted."""

import json
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from pfcore.errors import PfcoreError
from pfcore.theory import Theory, particle_theory
from pfcore.variables import RUN
from pfcore.variables.registry import for_weights
from pfcore.variables.summary import CELL, NORM

# What the analysis is given, checked and brought to one shape.

Numbers = float | Iterable[float]


def study_of(dataset: xr.Dataset) -> dict[str, Any]:
    """The resolved study that made a dataset; empty for one that no study made."""
    study = dataset.attrs.get("study", {})
    return json.loads(study) if isinstance(study, str) else dict(study)


def goal_of(dataset: xr.Dataset) -> str:
    """The question of the study that made a dataset: "rate", "error" or "likelihood"."""
    return str(study_of(dataset).get("goal", "rate"))


def options_of(dataset: xr.Dataset, name: str) -> dict[str, Any]:
    """A filter's options, without those that are off."""
    options = study_of(dataset).get("filters", {}).get(name) or {}
    return {key: value for key, value in options.items() if value is not None}


def wrong_parameters(dataset: xr.Dataset, name: str) -> list[str]:
    """The parameters to which a filter gives other values than the model does."""
    study = study_of(dataset)
    true = study.get("model", {}).get("parameters", {})
    if isinstance(points := study.get("at"), list) and len(points) == 1:
        true = true | points[0]
    believed = options_of(dataset, name).get("parameters", {})
    return [key for key in believed if not np.array_equal(np.ravel(believed[key]), np.ravel(true.get(key)))]


def theory_of(dataset: xr.Dataset, name: str) -> Theory:
    """Return what theory predicts of a filter. It predicts nothing if the dataset is not from a study."""
    study = study_of(dataset)
    if name in study.get("algorithms", {}):
        return Theory.from_json(study["algorithms"][name]["theory"])
    if name not in study.get("filters", {}):
        return Theory()
    # The first release stored only the options of its particle filters.
    options = options_of(dataset, name)
    return particle_theory(options, wrong_parameters(dataset, name), bool(study.get("continuous")))


def holding(dataset: Any, names: Iterable[str], expected: str) -> xr.Dataset:
    """Check that a Dataset, or a node of a DataTree, has these variables, and return it as a Dataset."""
    if isinstance(dataset, xr.DataTree):
        dataset = dataset.to_dataset()
    if not isinstance(dataset, xr.Dataset):
        raise PfcoreError(f"expected {expected}, a Dataset, not a {type(dataset).__name__}")
    for name in names:
        if name not in dataset:
            raise PfcoreError(f'expected {expected}, but this dataset has no "{name}"')
    return dataset


def with_dims(dataset: xr.Dataset, dims: Iterable[str]) -> xr.Dataset:
    """Restore the dimensions that a selection dropped, or that `run_filter` and `exact_filter` leave out."""
    defaults = {"record": 0, "filter": "filter", "replication": 0}
    for dim in dims:
        if dim not in dataset.coords and dim not in dataset.dims:
            if dim not in defaults:
                raise PfcoreError(f'the dataset has no "{dim}"; add it with .assign_coords({dim}=...)')
            dataset = dataset.assign_coords({dim: defaults[dim]})
        if dim not in dataset.dims:
            dataset = dataset.expand_dims(dim)
        if dataset.sizes[dim] == 0:
            raise PfcoreError(f'the dataset is empty along "{dim}"; select at least one value')
    return dataset


def as_replications(replications: Any) -> xr.Dataset:
    """Give the replications every dimension, in the stored order, with the particle counts ascending."""
    runs = with_dims(as_labels(holding(replications, ("estimate", "status"), "the replications")), RUN)
    kept = study_of(runs).get("keep_paths")
    if kept is not None and runs["replication"].values.max() >= kept:
        raise PfcoreError(
            f"with keep_paths: {kept}, only the first {kept} replications store their estimates. Select them "
            f"with .sel(replication=slice({kept - 1})), or read summary.zarr, which covers every replication"
        )
    return runs.transpose(*RUN, "time", "functional", ...)


def as_labels(replications: Any) -> xr.Dataset:
    """Do what `as_replications` does, for functions that read only the coordinates and attributes."""
    runs = with_dims(holding(replications, (), "the replications"), CELL)
    for dim in ("time", "functional"):
        if dim not in runs.dims:
            raise PfcoreError(f'the replications have no "{dim}" dimension; select with {dim}=[...]')
    ladder = runs.indexes["n_particles"]
    if not ladder.is_unique:
        raise PfcoreError("a particle count appears twice in the replications; keep each once")
    if not ladder.is_monotonic_increasing:
        runs = runs.sortby("n_particles")
    return runs


def has_reference(reference: xr.Dataset) -> bool:
    """Whether a reference, a summary or the moments come from a study whose `reference` is not `none`."""
    return "none" not in (reference.attrs.get("method"), reference.attrs.get("reference_method"))


def is_against_truth(reference: xr.Dataset) -> bool:
    """Whether a reference or a summary comes from a study with `reference: truth`."""
    return "truth" in (reference.attrs.get("method"), reference.attrs.get("reference_method"))


def as_reference(reference: Any, runs: xr.Dataset, dims: Iterable[str]) -> xr.Dataset:
    """The reference, in memory, at the labels that the replications have along `dims`."""
    exact = holding(reference, (), "the reference")
    holding(exact, ("expectation",) * has_reference(exact), "the reference")
    if "record" not in exact.coords and runs.sizes["record"] == 1:
        exact = exact.assign_coords(record=runs["record"].values[0])
    exact = with_dims(exact, ("record",))
    for dim in dims:
        if dim not in exact.dims:
            raise PfcoreError(f'the reference has no "{dim}" dimension; pass it whole')
        places = exact.get_index(dim).get_indexer(runs.get_index(dim))
        if (places < 0).any():
            label = runs[dim].values[places < 0][0]
            raise PfcoreError(f"the reference has no {dim} {label}; is it from the same study?")
        exact = exact.isel({dim: places})
    return exact.transpose("record", "time", "functional", ...).compute(scheduler="synchronous")


def of_weights(exact: xr.Dataset, name: str, theory: Theory) -> np.ndarray | None:
    """The reference's variable for this filter's kind of weights, if it has one."""
    own = for_weights(name, theory.weights) if theory.weights else None
    return exact[own].values if own in exact else None


def positive_numbers(values: Numbers, name: str) -> np.ndarray:
    """The distinct values in the order given, as integers if they were."""
    array = np.ravel(list(values) if isinstance(values, Iterable) else values)  # type: ignore[arg-type]
    if array.dtype.kind not in "iuf" or not (np.isfinite(array) & (array > 0)).all():
        raise PfcoreError(f"{name}: must be positive numbers, not {values!r:.60}")
    return array[np.sort(np.unique(array, return_index=True)[1])]


def orders_of(runs: xr.Dataset, orders: Numbers | None) -> np.ndarray:
    checked = positive_numbers(
        study_of(runs).get("moments", (1, 2, 4)) if orders is None else orders, "orders"
    )
    if not checked.size:
        raise PfcoreError("orders: give at least one")
    return checked


def components_of(runs: xr.Dataset) -> list[int]:
    """Return the positions of the state's components among the functionals. `norm` is computed from them."""
    places: dict[int, int] = {}
    names = list(study_of(runs).get("state_names") or ())
    for place, text in enumerate("".join(str(text).split()) for text in runs["functional"].values):
        if match := re.fullmatch(r"x\[(\d+)\]", text):
            places.setdefault(int(match[1]), place)
        elif text in names and len(names) > 1:
            places.setdefault(names.index(text), place)
    return list(places.values()) if len(places) > 1 else []  # the norm of one would only repeat it


def coordinates_of(runs: xr.Dataset) -> dict[str, Any]:
    """The summary's coordinates that come from the replications."""
    coords: dict[str, Any] = {dim: runs[dim].values for dim in ("record", "n_particles", "time")}
    coords["filter"] = [str(name) for name in runs["filter"].values]
    coords["functional"] = [str(text) for text in runs["functional"].values]
    if components_of(runs):
        coords["functional"].append(NORM)
    return coords


# Whether the reference of a record can be trusted. A pool tests itself, unless an older release made it.

_STORED = "The pooled reference was stored by a release that did not test its pools"
_AGAIN = "Run the study again to get a pool that is tested."
UNTESTED = f"{_STORED}, so all its runs may share an error. {_AGAIN}"
# Without the record, a row is surprising by how far it falls more than _ORDINARY below the better rows.
_ORDINARY, _VERY_SURPRISING = 3.0, 18.0


def reference_reliability(exact: xr.Dataset, pooled: np.ndarray) -> dict[str, np.ndarray]:
    """`reference_reliable` and `reference_doubt` for each record of the reference."""
    if "doubt" in exact:
        doubts = [str(text) for text in exact["doubt"].values]
    else:
        doubts = [_old_doubt(exact.isel(record=k)) if is_pool else "" for k, is_pool in enumerate(pooled)]
    reliable = [-1 if doubt == UNTESTED else not doubt for doubt in doubts]
    return {"reference_reliable": np.array(reliable, "int8"), "reference_doubt": np.array(doubts, object)}


def _old_doubt(exact: xr.Dataset) -> str:
    """Describe the signs of an unreliable pool that can be read from the stored variables alone."""
    if np.isinf(exact.get("log_likelihood_error_bound", 0.0)):
        return f"{_STORED}, and its runs disagree so much that its likelihood has no bound. {_AGAIN}"
    if "log_predictive" in exact:
        exact = exact.isel(time=exact["observed"].values) if "observed" in exact else exact
        terms = exact["log_predictive"].values
        shortfalls = np.quantile(terms, 0.75) - terms - _ORDINARY if terms.size else terms
        sums = np.cumsum(np.concatenate([[0.0], shortfalls]))
        if (sums - np.minimum.accumulate(sums)).max() > _VERY_SURPRISING:
            time = exact["time"].values[terms.argmin()]
            return (
                f"{_STORED}, and some observations are very surprising, most of all at t = {time:g}. {_AGAIN}"
            )
    return UNTESTED


def doubt_of(record: xr.Dataset) -> str:
    """Return the reason to doubt the reference in one record's summary, of any release, or "" if there is
    none.
    """
    if "reference_doubt" in record:
        return str(record["reference_doubt"].item())
    if record.get("reference_pooled", 0) != 1:
        return ""
    bound = record.get("reference_log_likelihood_error_bound", 0.0)
    return _old_doubt(xr.Dataset({"log_likelihood_error_bound": bound}))


def is_unreliable(record: xr.Dataset) -> bool:
    """Whether this record's reference is too unreliable to support any verdict or any required N."""
    return doubt_of(record) not in ("", UNTESTED)
