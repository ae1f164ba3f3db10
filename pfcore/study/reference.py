"""A study's reference as a Dataset: the exact filter on each of its records."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pfcore.compiler.formulas.functionals import parse_functionals
from pfcore.compiler.models.traced import TracedModel, trace_model
from pfcore.errors import PfcoreError
from pfcore.reference.conditions import check_conditions
from pfcore.reference.methods import POOLED, choose_method, explain_method, run_method
from pfcore.reference.particle import Pool, PooledFilter, pool_for
from pfcore.reference.result import Exact, Unresolved
from pfcore.study.study import Study
from pfcore.variables import REFERENCE, make_dataset

if TYPE_CHECKING:
    import xarray as xr


def make_reference(study: Study, records: "xr.Dataset", threads: int = 1) -> "xr.Dataset":
    """The content of reference.zarr. The numbers do not depend on `threads`."""
    observations = records["observation"].transpose("record", "time", "channel").values
    pooled = PooledFilter(
        study.model, study.functionals, study.records.sample.clock, _pool(study), study.seed, threads
    )
    return reference_of(pooled, observations, study.reference.method)


def check_reference(study: Study) -> None:
    """Refuse a reference that cannot serve the study's model and filters."""
    if study.reference.method != "auto":  # which always finds a method
        choose_method(study.model, study.reference.method)


def reference_size(study: Study) -> list[int | None] | None:
    """What the reference depends on beyond the model, records and functionals: the pool, if it has one."""
    return list(_pool(study)) if choose_method(study.model, study.reference.method) == "particle" else None


def _pool(study: Study) -> Pool:
    finest = max(getattr(options, "steps", None) or study.steps for options in study.filters.values())
    return pool_for(max(study.particles), study.records.sample.clock, finest)


def reference_of(pooled: PooledFilter, records: np.ndarray, requested: str) -> "xr.Dataset":
    """The reference for `pooled`'s model and functionals. Its runs are made only if nothing exact will do."""
    laws, clock = trace_model(pooled.model), pooled.clock
    functionals = parse_functionals(pooled.functionals, laws)
    method, reason = explain_method(laws, requested)

    def solve(record: int) -> Exact:
        try:
            if method == "particle":
                return pooled.run(records[record], record)
            return run_method(method, laws, records[record], functionals, clock)
        except PfcoreError as error:
            if len(records) > 1:
                error.args = (f"record {record}: {error}",)
            raise

    try:
        results = list(map(solve, range(len(records))))
    except Unresolved as error:
        if requested != "auto":
            raise PfcoreError(
                f'reference: "{method}" cannot hold this filter: {error}; use "particle"'
            ) from None
        method, reason = (
            "particle",
            f'The "{method}" reference cannot hold this filter ({error}), so {POOLED}.',
        )
        results = list(map(solve, range(len(records))))

    by_name = zip(Exact._fields, zip(*results, strict=True), strict=True)
    values: dict[str, Any] = {name: np.array(arrays) for name, arrays in by_name if arrays[0] is not None}
    if isinstance(laws, TracedModel):
        values["observed"] = ~np.isnan(records).all(axis=2)
        checks = [check_conditions(laws, observations, functionals) for observations in records]
        for name, times in zip(("h1", "h2"), map(np.array, zip(*checks, strict=True)), strict=True):
            values[f"{name}_holds"], values[f"{name}_time"] = (
                (times == 0).astype(np.int8),
                times.astype(np.int64),
            )
    coords = {
        "record": np.arange(len(records)),
        "time": np.arange(1, len(records[0]) + 1) if clock is None else clock.times,
        "functional": list(pooled.functionals),
    }
    return make_dataset(REFERENCE, values, coords).assign_attrs(method=method, method_reason=reason)
