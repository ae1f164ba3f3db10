"""What `run_filter` keeps on request, and the compiled methods that a user's own filter is given."""

import numpy as np
import pytest
from scipy import stats

import pfcore
from pfcore.algorithms.user import ModelAsArrays
from pfcore.backends.loading import load_model
from pfcore.distributions import Dirac, Independent, Normal
from pfcore.models import Benes, LinearGaussian
from pfcore.models.record import Record

BACKENDS = pytest.mark.parametrize("backend", ["compiled", "numpy"])
Y = [1.0, -2.0, np.nan, 3.0]


class Remembering(pfcore.Model):
    state_names = ("now", "before")

    def initial(self):
        return Independent(Normal(0, 1), Dirac(0))

    def transition(self, x, t):
        return Independent(Normal(0.9 * x[0], 1), Dirac(x[0]))

    def observation(self, x, t, x_previous):
        return Normal(x[0] - 0.1 * x_previous[0], 1 + t / 10)


@BACKENDS
def test_the_terms_and_the_clouds_give_the_results(backend):
    runs = pfcore.run_filter(Remembering(), Y, 20, 2, keep=["log_predictive", "particles"], backend=backend)
    assert runs.particles.dims == ("replication", "time", "particle", "component")
    np.testing.assert_allclose(runs.log_predictive.sum("time"), runs.log_likelihood)
    np.testing.assert_allclose((runs.particles * runs.weights).sum("particle"), runs.estimate)
    np.testing.assert_allclose(1 / (runs.weights**2).sum("particle"), runs.ess)


@BACKENDS
@pytest.mark.parametrize("options", [{"move": 1, "mixing": 0.5}, {"algorithm": "sqmc"}], ids=str)
def test_a_trajectory_is_one_line_of_descent(options, backend):
    runs = pfcore.run_filter(Remembering(), Y, 20, 3, keep="trajectory", backend=backend, **options)
    np.testing.assert_array_equal(runs.trajectory[:, :-1, 0], runs.trajectory[:, 1:, 1])
    plain = pfcore.run_filter(Remembering(), Y, 20, 3, backend=backend, **options)
    np.testing.assert_array_equal(runs.estimate, plain.estimate)


def test_trajectories_follow_the_smoothing_law():
    """Given y_1 = 1 and y_2 = 4, x_1 has the mean 1.5. The filter's own mean there is 2/3."""
    paths = pfcore.run_filter(
        LinearGaussian(1, 1, 1, 1, 0, 1), [1.0, 4.0], 2000, 500, keep="trajectory"
    ).trajectory
    first = paths.values[:, 0, 0]
    assert abs(first.mean() - 1.5) < 4.5 * stats.sem(first)


@BACKENDS
def test_a_diffusion_keeps_its_reported_times(backend):
    options = {"horizon": 1, "report_every": 0.5, "keep": ["trajectory", "particles"], "backend": backend}
    runs = pfcore.run_filter(Benes(), np.full(10, 0.1), 8, **options).isel(replication=0)
    assert (runs.particles == runs.trajectory[:, 0]).any("particle").all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "particle"}, 'did you mean "particles"'),
        ({"keep": "particles", "replications": 10**6}, "GB.*keep less"),
        ({"keep": "trajectory", "algorithm": "ekf"}, "only a particle filter"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(pfcore.PfcoreError, match=message):
        pfcore.run_filter(LinearGaussian(), Y, 10**6, **options)


def test_a_users_filter_gets_compiled_methods_that_equal_numpys():
    record, rng = Record(np.array(Y)[:, None]), np.random.default_rng(0)
    fast, plain = (
        ModelAsArrays(load_model(Remembering(), record), None, record, flag) for flag in (True, False)
    )
    before = fast.initial(5001, rng)
    x = fast.transition(before, 1, rng)
    np.testing.assert_array_equal(x[:, 1], before[:, 0])
    np.testing.assert_allclose(*(each.log_likelihood(x, 0.5, 2, before) for each in (fast, plain)))
    noises = (
        before[:, 0],
        x[:, 0] - 0.9 * x[:, 1],
        (fast.observe(x, 2, rng, before) - x[:, 0] + 0.1 * x[:, 1]) / 1.2,
    )
    assert stats.kstest(np.concatenate(noises), "norm").pvalue > 1e-5
    assert abs(np.corrcoef(noises) - np.eye(3)).max() < 4.5 / np.sqrt(len(x))
