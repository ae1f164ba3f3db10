"""Every filter against Kalman's, as statsmodels computes it, on records with gaps."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pytest
from fixtures.filters import CompiledFilter
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import pfcore
from pfcore.algorithms.particle.options import FilterOptions
from pfcore.models import LinearGaussian

SIGMAS = 4.5
"""About 600 comparisons at this many standard errors give a false alarm once in 200 suites."""


class Problem(NamedTuple):
    model: LinearGaussian
    y: np.ndarray
    means: np.ndarray
    log_likelihood: float


def problem(a, q, c, r, gaps):
    a, q, c, r = map(np.atleast_2d, (a, q, c, r))
    model = LinearGaussian(a, q, c, r, initial_mean=0.5)
    y = pfcore.simulate(model, 8, seed=0).observation.values
    y[gaps] = np.nan
    kalman = KalmanFilter(
        len(c), len(a), design=c, obs_cov=r, transition=a, selection=np.eye(len(a)), state_cov=q
    )
    kalman.bind(y)
    kalman.initialize_known(a @ np.full(len(a), 0.5), a @ a.T + q)
    filtered = kalman.filter()
    return Problem(model, y, filtered.filtered_state.T, filtered.llf_obs.sum())


@pytest.fixture(scope="module")
def scalar():
    return problem(0.9, 0.6, 1.0, 1.5, ([3, 4, 7],))


@pytest.fixture(scope="module")
def vector():
    a, q, r = [[0.8, 0.3], [-0.2, 0.7]], [[0.5, 0.2], [0.2, 0.4]], [[2, 0.7], [0.7, 1.5]]
    return problem(a, q, [[1, 0], [0.5, 1]], r, ([0, 0, 3, 5], [0, 1, 0, 1]))


def distances(case, **options):
    """In standard errors: the bias of the likelihood, of it times the last mean, and the drift of N MSE."""
    prepared = CompiledFilter(case.model, case.y, None, FilterOptions(**options))
    few = prepared.run(8, range(12_000))
    ratio = np.exp(few.log_likelihood - case.log_likelihood)
    weighted_error = ratio * np.nan_to_num(few.estimate[:, -1, 0] - case.means[-1, 0])
    small, large = (
        n * ((prepared.run(n, range(count)).estimate - case.means) ** 2).mean(axis=(1, 2))
        for n, count in ((128, 500), (2048, 150))
    )

    def variance(sample):
        return sample.var() / len(sample)

    return (
        abs(ratio.mean() - 1) / np.sqrt(variance(ratio)),
        abs(weighted_error.mean()) / np.sqrt(variance(weighted_error)),
        abs(small.mean() - large.mean()) / np.sqrt(variance(small) + variance(large)),
    )


def combinations(schemes):
    names = "resampling", "proposal", "ess_threshold", "mixing", "move"
    values = product(schemes, ["bootstrap", "guided", "auxiliary"], [None, 0.6], [0, 0.5], [0, 2])
    return [pytest.param(dict(zip(names, item, strict=True)), id="-".join(map(str, item))) for item in values]


UNBIASED = "multinomial", "stratified", "systematic", "residual", "tree", "branching"


@pytest.mark.parametrize("options", [*combinations(UNBIASED), {"resampling": "killing"}])
def test_scalar_state(options, scalar):
    assert max(distances(scalar, **options)) < SIGMAS


@pytest.mark.parametrize("options", combinations(["systematic"]))
def test_vector_state_with_single_channels_missing(options, vector):
    assert max(distances(vector, **options)) < SIGMAS


@pytest.mark.parametrize("options", [{"mixing": 1}, {"ess_threshold": 0}, {"ess_threshold": 1}])
def test_the_ends_of_the_ranges(options, scalar):
    assert max(distances(scalar, **options)) < SIGMAS


@pytest.mark.parametrize("proposal", ["bootstrap", "guided", "auxiliary"])
def test_moves_do_not_depend_on_the_decision_to_resample(proposal, vector):
    """If they did, the bias would be of order 1/N, so this takes many runs of few particles."""
    runs = pfcore.run_filter(vector.model, vector.y, 4, 150_000, proposal=proposal, ess_threshold=0.7, move=2)
    ratio = np.exp(runs.log_likelihood.values - vector.log_likelihood)
    errors = np.c_[ratio - 1, ratio[:, None] * (runs.estimate.values[:, -1] - vector.means[-1])]
    assert (abs(errors.mean(axis=0)) < SIGMAS * errors.std(axis=0) / np.sqrt(len(errors))).all()


def test_a_wrong_filter_fails_all_three(scalar):
    assert min(distances(scalar, parameters={"transition_matrix": 0.7})) > SIGMAS


def test_redraws_bias_the_likelihood(scalar):
    assert distances(scalar, threshold=0.1, max_redraws=20)[0] > SIGMAS


def test_the_optimal_proposal_wins_with_precise_observations():
    case = problem(0.9, 1.0, 1.0, 1e-4, ([],))
    errors = {
        name: (
            (pfcore.run_filter(case.model, case.y, 200, 200, proposal=name).estimate - case.means) ** 2
        ).mean()
        for name in ("bootstrap", "guided")
    }
    # Every guided particle is a draw from the posterior; one bootstrap particle in about 70 lands in it.
    assert errors["guided"] < errors["bootstrap"] / 35


def test_full_adaptation_gives_equal_weights(scalar):
    runs = pfcore.run_filter(scalar.model, scalar.y, 100, 3, proposal="auxiliary")
    np.testing.assert_allclose(runs.ess, 100, rtol=1e-12)


def test_moves_and_mixing_change_the_error_as_they_should(scalar):
    """A move undoes the duplicates that resampling leaves, and mixing resamples once more."""

    def squared_error(**options):
        runs = pfcore.run_filter(scalar.model, scalar.y, 64, 4000, **options)
        return ((runs.estimate.values - scalar.means) ** 2).mean(axis=(1, 2))

    moved, plain, mixed = squared_error(move=5), squared_error(), squared_error(mixing=1)
    for better, worse in ((moved, plain), (plain, mixed)):
        assert (worse - better).mean() > SIGMAS * (worse - better).std() / np.sqrt(len(plain))
