"""A study's reference as a Dataset: the exact filter on each of its records."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pfcore.errors import PfcoreError
from pfcore.exact.conditions import check_conditions
from pfcore.exact.methods import POOLED, choose_method, explain_method, run_method
from pfcore.exact.result import Exact, Unresolved
from pfcore.models.functionals import parse_functionals
from pfcore.models.laws import Laws, trace_model
from pfcore.study.particle_reference import Pool, PooledFilter, pool_for
from pfcore.study.study import Study
from pfcore.variables import Variable, make_dataset

if TYPE_CHECKING:
    import xarray as xr

_EACH = ("record", "time", "functional")
REFERENCE = {
    "expectation": Variable(_EACH, "exact conditional expectation of the functional"),
    "posterior_sd": Variable(_EACH, "exact conditional standard deviation of the functional"),
    "error_bound": Variable(_EACH, "bound on the error of the expectation"),
    "log_predictive": Variable(_EACH[:2], "log of the predictive density of the observation"),
    "asymptotic_variance": Variable(_EACH, "limit of N times the bootstrap filter's mean square error"),
    "observed": Variable(_EACH[:2], "whether any channel is present", "bool"),
    "h1_holds": Variable(("record",), "1 if the densities are bounded (H1, checked numerically)", "int8"),
    "h1_time": Variable(("record",), "first time at which H1 fails, or 0", "int64"),
    "h2_holds": Variable(
        _EACH[::2], "1 if |phi|^4 times the likelihood is bounded (H2, checked numerically)", "int8"
    ),
    "h2_time": Variable(_EACH[::2], "first time at which H2 fails, or 0", "int64"),
}


def make_reference(study: Study, records: "xr.Dataset", threads: int = 1) -> "xr.Dataset":
    """The content of reference.zarr. The numbers do not depend on `threads`."""
    observations = records["observation"].transpose("record", "time", "channel").values
    pooled = PooledFilter(study.model, study.functionals, study.clock, _pool(study), study.seed, threads)
    return reference_of(pooled, observations, study.reference)


def reference_size(study: Study) -> list[int | None] | None:
    """What the reference depends on beyond the model, records and functionals: the pool, if it has one."""
    return list(_pool(study)) if choose_method(study.model, study.reference) == "particle" else None


def _pool(study: Study) -> Pool:
    finest = max(options.steps or study.steps for options in study.filters.values())
    return pool_for(max(study.particles), study.clock, finest)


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
    if isinstance(laws, Laws):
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
