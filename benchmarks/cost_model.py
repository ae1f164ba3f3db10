"""The cost model of the compiled filter, on which plans and budgets rest, beside the measured CPU time.

    python benchmarks/cost_model.py

A ratio outside 1/2 to 2 gives exit status 1. The model's figures are those of a Zen 3 core.
"""

import sys
from typing import Any

import numpy as np
from peer_filters import cases, real_models

import pfcore
from pfcore.algorithms.registry import make_algorithm, read_options
from pfcore.backends.loading import load_model
from pfcore.models import Benes, Growth, LinearGaussian, StochasticVolatility
from pfcore.records.python import as_record

SECONDS_EACH, MOST_FACTOR = 0.03, 2


def problems() -> list[tuple[str, Any, np.ndarray, dict[str, Any], dict[str, Any]]]:
    """A name, the model, its observations, the record's other parts, and the filter's options."""
    y, tracking, terrain, sir = cases.growth().y[:50], cases.tracking(), cases.terrain(), cases.sir()
    route = {"covariates": {name: terrain.parameters[name] for name in ("u1", "u2")}}
    options = [
        {},
        {"resampling": "systematic"},
        {"proposal": "auxiliary", "move": 2, "mixing": 0.5},
        {"jitter": 1, "estimate": "resampled"},
        {"variance": "adaptive"},
        {"smoother": "paris"},
        {"smoother": {"lag": 20}},
    ]
    return [
        *((f"growth {item or ''}", Growth(), y, {}, item) for item in options),
        ("stochastic volatility", StochasticVolatility(), cases.stochastic_volatility().y[:50], {}, {}),
        ("tracking", LinearGaussian(*tracking.parameters.values()), tracking.y[:50], {}, {}),
        ("terrain", real_models.Terrain(), terrain.y, route, {}),
        ("Lorenz-63", real_models.Lorenz(), cases.lorenz63().y, {}, {}),
        ("SIR, 7 sub-steps", real_models.Epidemic(), sir.y, {}, {}),
        ("SIR, 100 sub-steps", real_models.Epidemic(max_dt=0.01), sir.y, {}, {}),
        (
            "Beneš",
            Benes(),
            pfcore.simulate(Benes(), 200, horizon=5).observation,
            {"horizon": 5},
            {"alpha": 0.5},
        ),
    ]


def main() -> None:
    print("| filter | measured over estimated, N = 100 | N = 10000 |\n|---|--:|--:|")
    missed = []
    for name, model, y, described, options in problems():
        record, ratios = as_record(model, y, **described), []
        algorithm = make_algorithm(load_model(model, record), record, None, read_options(options))
        for n in (100, 10**4):
            estimated = algorithm.cost(n).seconds
            replications = np.arange(max(1, round(SECONDS_EACH / estimated)))
            measured = min(algorithm.run(record, n, replications, seed).cpu_seconds for seed in range(2))
            ratios.append(measured / len(replications) / estimated)
        print(f"| {name} | {' | '.join(f'{ratio:.2f}' for ratio in ratios)} |", flush=True)
        missed += [name] * (not 1 / MOST_FACTOR < min(ratios) <= max(ratios) < MOST_FACTOR)
    if missed:
        sys.exit("Off by more than a factor of two: " + "; ".join(missed))


if __name__ == "__main__":
    main()
