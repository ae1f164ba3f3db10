"""The cost model counts what a run does. `benchmarks/cost_model.py` compares it with the clock."""

import numpy as np
import pytest
from fixtures.filters import CompiledFilter

import pfcore
from pfcore.algorithms.particle.options import FilterOptions
from pfcore.distributions import Dirac, Poisson


class Dying(pfcore.Model):
    max_dt: float = 0.1

    def initial(self):
        return Dirac(1000)

    def step(self, x, t, dt, rng):
        return x - rng.binomial(x, 0.1 * dt)

    def observation(self, x, t):
        return Poisson(x)


def prepared(model, **options):
    return CompiledFilter(model, np.full((50, 1), 500.0), None, FilterOptions(**options))


def test_sub_steps_and_moves_multiply_the_time():
    few, many, moved = (
        item.algorithm.cost(10**4).seconds
        for item in (prepared(Dying(0.01)), prepared(Dying(0.001)), prepared(Dying(0.01), move=3))
    )
    assert many / few == pytest.approx(10, rel=0.02)
    assert moved / few == pytest.approx(4, rel=0.02)


def test_a_lag_needs_memory():
    plain, lagged = (
        prepared(Dying(), **item).algorithm.cost(10**4).bytes for item in ({}, {"smoother": {"lag": 30}})
    )
    assert lagged - plain > 30 * 8 * 10**4
