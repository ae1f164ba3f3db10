"""Weights that are tiny or zero, and the arguments of run_filter."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pfcore
from pfcore.distributions import Dirac, Normal, Poisson, Uniform
from pfcore.models import Growth
from pfcore.resampling import SCHEMES
from pfcore.variables import Status


class Boxed(pfcore.Model):
    """A static state, uniform on (0, 1), seen within `width`."""

    width: float = 0.1

    def initial(self):
        return Uniform(0.0, 1.0)

    def transition(self, x, t):
        return Dirac(x)

    def observation(self, x, t):
        return Uniform(x - self.width, x + self.width)


class Fresh(Boxed):
    def transition(self, x, t):
        return Uniform(0.0, 1.0)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_particle_of_weight_zero_has_no_offspring(scheme):
    runs = pfcore.run_filter(
        Boxed(), [0.5, np.nan], 100, 200, functionals=["abs(x - 0.5) > 0.1"], resampling=scheme
    )
    assert (runs.estimate == 0).all()


@pytest.mark.parametrize("options", [{}, {"ess_threshold": 0}])
def test_likelihoods_that_are_zero_for_some(options):
    runs = pfcore.run_filter(Boxed(), [0.5, 0.6], 500, 400, functionals=["x", "log(x - 0.39)"], **options)
    for sample, exact in ((runs.estimate[:, 1, 0], 0.55), (np.exp(runs.log_likelihood), 0.1 * 5 * 5)):
        assert abs(sample.mean() - exact) < 4 * sample.std() / np.sqrt(len(sample))


def test_collapse_is_marked_and_redraws_rescue_it():
    plain = pfcore.run_filter(Fresh(), [np.nan, 0.5, np.nan], 3, 4000)
    collapsed = plain.status == Status.COLLAPSED
    assert stats.binomtest(int(collapsed.sum()), 4000, 0.8**3).pvalue > 1e-4
    lost = plain.sel(replication=collapsed)
    assert (lost.log_likelihood == -np.inf).all()
    assert lost.estimate[:, 0].notnull().all()
    assert lost.estimate[:, 1:].isnull().all()
    assert (lost.ess[:, 1:] == 0).all()
    assert plain.estimate.sel(replication=~collapsed).notnull().all()

    rescued = pfcore.run_filter(Fresh(), [np.nan, 0.5, np.nan], 3, 4000, threshold=1e-9)
    assert (rescued.status == Status.OK).all()
    np.testing.assert_array_equal(rescued.redraws.sum("time") > 0, collapsed)


def test_redraws_stop_at_their_cap_and_skip_missing_observations():
    runs = pfcore.run_filter(Growth(), [1.0, np.nan, 2.0], 10, 2, threshold=5, max_redraws=7)
    np.testing.assert_array_equal(runs.redraws, [[7, 0, 7]] * 2)
    np.testing.assert_array_equal(runs.exhausted, [2, 2])
    assert (runs.status == Status.OK).all()


def test_log_likelihoods_near_minus_1e5():
    """An observation 447 standard deviations away, of a state that tilts it: exp(-1e5) exp(x)."""
    far = np.sqrt(2e5)

    class Faint(Boxed):
        def observation(self, x, t):
            return Normal(x / far, 1.0)

    runs = pfcore.run_filter(Faint(), [far], 1000, 400)
    ratio = np.exp(runs.log_likelihood - stats.norm.logpdf(far))
    for sample, exact in ((ratio, np.e - 1), (runs.estimate, 1 / (np.e - 1))):
        assert abs(sample.mean() - exact) < 4 * sample.std() / np.sqrt(sample.size)


def test_a_proposal_may_leave_the_models_support():
    class Counts(Fresh):
        def observation(self, x, t):
            return Poisson(x)

        def proposal(self, x, y, t):
            return Normal(0.5, 0.5)

    likelihood = np.exp(pfcore.run_filter(Counts(), [0], 50, 2000, proposal="guided", move=1).log_likelihood)
    assert abs(likelihood.mean() - (1 - 1 / np.e)) < 4 * likelihood.std() / np.sqrt(len(likelihood))


def test_the_time_that_each_method_sees():
    class Clockwork(pfcore.Model):
        def initial(self):
            return Dirac(100.0)

        def transition(self, x, t):
            return Dirac(x + t)

        def observation(self, x, t):
            return Dirac(x + 1000 * t)

    record = pfcore.simulate(Clockwork(), 3)
    assert record.state.values.ravel().tolist() == [100, 101, 103]
    assert record.observation.values.ravel().tolist() == [1100, 2101, 3103]
    runs = pfcore.run_filter(Clockwork(), record.observation, 4, move=1)
    assert runs.time.values.tolist() == [1, 2, 3]
    assert runs.estimate.values.ravel().tolist() == [100, 101, 103]


def test_every_kind_of_observations_gives_the_same_runs():
    y = [1.0, np.nan, 3.0]
    kinds = [
        [1, None, 3],
        np.c_[y],
        pd.Series(y, dtype="Float64"),
        pd.DataFrame({"y": y}),
        xr.DataArray(y, dims="time"),
    ]
    for kind in kinds:
        xr.testing.assert_identical(pfcore.run_filter(Growth(), kind, 10), pfcore.run_filter(Growth(), y, 10))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"n_particles": 0}, "n_particles"),
        ({"n_particles": 2**27 + 1}, "134217728"),
        ({"replications": 0}, "replications"),
        ({"replications": [-1]}, "replications"),
        ({"replications": []}, "replications"),
        ({"replications": 10**7, "observations": np.zeros(10**6)}, "memory"),
        ({"seed": -1}, "seed"),
        ({"treshold": 1}, 'did you mean "threshold"'),
        ({"threshold": -1}, "threshold"),
        ({"mixing": 2}, "mixing"),
        ({"alpha": 0.5}, "alpha: applies in continuous time only"),
        ({"horizon": 1}, "horizon: applies in continuous time only"),
        ({"parameters": {"variance": 1}}, "parameters.variance"),
        ({"observations": []}, "observations"),
        ({"observations": [np.inf]}, "infinite"),
        ({"model": Growth}, r"write Growth\(\)"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(pfcore.PfcoreError, match=words):
        pfcore.run_filter(**{"model": Growth(), "observations": [1.0], "n_particles": 5} | arguments)
