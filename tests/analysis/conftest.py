"""Studies whose errors are drawn from a known law, so that every figure has a value from theory."""

import numpy as np
import pytest
import xarray as xr

from pfcore.variables import REPLICATIONS, Status, make_dataset

LADDER = (64, 256, 1024, 4096, 16384)


def _root_n(noise, n):
    return noise / np.sqrt(n)


def _study(
    errors=_root_n,
    *,
    ladder=LADDER,
    replications=200,
    steps=20,
    records=1,
    functionals=("x",),
    options=None,
    seed=0,
    **settings,
):
    """Replications and their reference. The exact value is 2, its posterior sd 1, and sigma_t 1.

    `errors(noise, N)` makes the errors (replication, time, functional) from standard normal noise. A dict
    of them gives several filters, on the same noise.
    """
    filters = errors if isinstance(errors, dict) else {"plain": errors}
    coords = {
        "record": np.arange(records),
        "filter": list(filters),
        "n_particles": list(ladder),
        "replication": np.arange(replications),
        "time": np.arange(1, steps + 1),
        "functional": list(functionals),
    }
    values = {
        name: np.zeros([len(coords[dim]) for dim in entry.dims], entry.dtype)
        for name, entry in REPLICATIONS.items()
    }
    values["status"][:] = Status.OK
    for record, rung in np.ndindex(records, len(ladder)):
        noise = np.random.default_rng([seed, record, rung]).standard_normal(values["estimate"].shape[3:])
        values["ess"][record, :, rung] = ladder[rung] / 2
        for column, make in enumerate(filters.values()):
            values["estimate"][record, column, rung] = 2 + make(noise.copy(), ladder[rung])
    study = {
        "name": "synthetic",
        "model": {"name": "linear_gaussian", "parameters": {"process_covariance": 1.0}},
        "filters": {name: (options or {}).get(name, {}) for name in filters},
    }
    runs = make_dataset(REPLICATIONS, values, coords).assign_attrs(study=study | settings)

    dims = ("record", "time", "functional")
    ones = np.ones([len(coords[dim]) for dim in dims])
    known = {"expectation": 2, "error_bound": 0, "posterior_sd": 1, "asymptotic_variance": 1}
    reference = xr.Dataset(
        {name: (dims, value * ones) for name, value in known.items()}
        | {"log_predictive": (dims[:2], -ones[..., 0])},
        {dim: runs[dim] for dim in dims},
        {"method": "kalman", "method_reason": "The model is linear and Gaussian."},
    )
    return runs, reference


@pytest.fixture(scope="session")
def synthetic():
    return _study
