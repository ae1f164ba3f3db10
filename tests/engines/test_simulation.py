"""Simulated records follow their model."""

import numpy as np
import xarray as xr
from scipy import stats

import pfcore
from pfcore.models import Benes, Growth


def standard_and_independent(*noises):
    lagged = [part for noise in noises for part in (noise[1:], noise[:-1])]
    correlations = np.corrcoef(lagged) - np.eye(len(lagged))
    fit = min(stats.kstest(noise, "norm").pvalue for noise in noises)
    return fit > 1e-4 and abs(correlations).max() < 4.5 / np.sqrt(len(noises[0]))


def test_growth():
    record = pfcore.simulate(Growth(), 20_000, seed=5)
    x, y, t = record.state.values[:, 0], record.observation.values[:, 0], record.time.values

    def noises(lag):
        drift = x / 2 + 25 * x / (1 + x * x) + 8 * np.cos(1.2 * (t + lag))
        return (x[1:] - drift[:-1]) / np.sqrt(10), (y - x * x / 20)[1:]

    assert standard_and_independent(*noises(0))
    assert not standard_and_independent(*noises(1))


def test_a_diffusion():
    record = pfcore.simulate(Benes(mu=2, sigma=0.5, h1=0.01, h2=3), 20_000, horizon=200)
    x, dy, dt = record.state.values[:, 0], record.observation.values[:, 0], 0.01
    assert record.time[-1] == 200
    signal_noise = (np.diff(x) - np.tanh(4 * x[:-1]) * dt) / 0.5
    assert standard_and_independent(signal_noise / dt**0.5, (dy[1:] - (0.01 * x[:-1] + 3) * dt) / dt**0.5)


def test_a_record_depends_on_its_seed_and_number_but_not_its_length():
    short, long = (pfcore.simulate(Growth(), steps, seed=1) for steps in (40, 100))
    xr.testing.assert_identical(short, long.isel(time=slice(40)))
    for other in (pfcore.simulate(Growth(), 40, seed=2), pfcore.simulate(Growth(), 40, seed=1, record=1)):
        assert (other.observation != short.observation).all()
