"""The models' parameters and records, as every peer is given them."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import pfcore
from pfcore.models import Growth, LinearGaussian, StochasticVolatility
from pfcore.models.base import parameters_of

from . import real_models


class Case(NamedTuple):
    parameters: dict[str, Any]
    y: np.ndarray


def _simulated(model: pfcore.Model, steps: int, **record: Any) -> np.ndarray:
    return pfcore.simulate(model, steps, **record).observation.values


def growth() -> Case:
    record = Path(__file__).parents[2] / "data/growth/record.csv"
    return Case(parameters_of(Growth()), np.loadtxt(record, delimiter=",", skiprows=1)[:, 1:])


def stochastic_volatility() -> Case:
    return Case(parameters_of(StochasticVolatility()), _simulated(StochasticVolatility(), 250))


def tracking() -> Case:
    matrices = {
        "a": np.kron(np.eye(2), [[1, 1], [0, 1]]).tolist(),
        "q": np.kron(np.eye(2), [[1 / 3, 1 / 2], [1 / 2, 1]]).tolist(),
        "c": np.kron(np.eye(2), [[1, 0]]).tolist(),
        "r": [[25, 5], [5, 25]],
    }
    return Case(matrices, _simulated(LinearGaussian(*matrices.values()), 250))


def sir() -> Case:
    model = real_models.Epidemic()
    return Case(parameters_of(model) | real_models.EPIDEMIC_CONSTANTS, _simulated(model, 42))


def terrain() -> Case:
    t = np.arange(1, 51)
    route = {"u1": (50 * np.cos(t / 20)).tolist(), "u2": (30 + 20 * np.sin(t / 10)).tolist()}
    y = _simulated(real_models.Terrain(), len(t), covariates=route)
    return Case({"heights": real_models.HEIGHTS.tolist(), **route}, y)


def lorenz63() -> Case:
    return Case({}, _simulated(real_models.Lorenz(), 40))
