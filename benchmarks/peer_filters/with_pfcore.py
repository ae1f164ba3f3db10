"""pfcore, through `run_filter`. The textbook models also run on earlier commits."""

from typing import Any

import numpy as np

import pfcore
from pfcore.models import Growth, LinearGaussian, StochasticVolatility


def _problem(name: str, p: dict[str, Any], steps: int) -> tuple[pfcore.Model, dict[str, Any]]:
    """The model, and what `run_filter` needs to know of the record."""
    if name == "tracking":
        return LinearGaussian(*(p[key] for key in "aqcr")), {}
    if name in ("growth", "stochastic_volatility"):
        return (Growth if name == "growth" else StochasticVolatility)(**p), {}
    import real_models

    if name == "terrain":
        return real_models.Terrain(), {"covariates": {key: p[key][:steps] for key in ("u1", "u2")}}
    return real_models.Epidemic() if name == "sir" else real_models.Lorenz(), {}


def run(
    model: str,
    parameters: dict[str, Any],
    y: np.ndarray,
    n: int,
    scheme: str,
    replications: int,
    seed: int,
    **options: Any,
) -> tuple[np.ndarray, np.ndarray]:
    instance, record = _problem(model, parameters, len(y))
    chosen = {"algorithm": "sqmc"} if scheme == "sqmc" else {"resampling": scheme}
    runs = pfcore.run_filter(instance, y, n, replications, seed, **chosen, **record, **options)
    return runs.estimate.values, runs.log_likelihood.values
