import numpy as np
import pytest
from scipy import stats
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from pfcore import PfcoreError, exact_filter
from pfcore.distributions import Dirac, Independent, Normal
from pfcore.math import cos, sqrt
from pfcore.models import LinearGaussian

TRACKING = np.kron([[1, 1], [0, 1]], np.eye(2))
CORRELATED = np.array([[1.0, 0.4], [0.4, 2.0]])


def assert_as_statsmodels(y, a, q, c, r, m, p):
    result = exact_filter(LinearGaussian(a, q, c, r, m, p), y)
    a, q, c, r, p = map(np.atleast_2d, (a, q, c, r, p))
    peer = KalmanFilter(len(c), len(a), tolerance=0)
    peer.bind(np.array(y).reshape(len(y), -1))
    peer["transition"], peer["selection"], peer["state_cov"] = a, np.eye(len(a)), q
    peer["design"], peer["obs_cov"] = c, r
    peer.initialize_known(a @ np.atleast_1d(m), a @ p @ a.T + q)  # it starts at time 1
    expected = peer.filter()
    assert result.method == "kalman"
    np.testing.assert_allclose(result.expectation, expected.filtered_state.T, rtol=0, atol=1e-8)
    np.testing.assert_allclose(result.log_predictive, expected.llf_obs, rtol=0, atol=1e-8)
    np.testing.assert_allclose(result.posterior_sd**2, expected.filtered_state_cov.diagonal(), 1e-8, 1e-12)
    return result


def test_nile(nile):
    assert_as_statsmodels(nile, 1.0, 1469.1, 1.0, 15099.0, 1000.0, 1e7)


@pytest.mark.parametrize(
    ("noise", "start"),
    [
        (np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2)), np.eye(4)),
        (np.kron([[1 / 4, 1 / 2], [1 / 2, 1]], np.eye(2)), np.zeros((4, 4))),
        (np.diag([1.0, 1.0, 0.0, 0.0]), np.ones((4, 4))),
        (np.zeros((4, 4)), np.diag([1.0, 0.0, 1.0, 0.0])),
    ],
    ids=["regular", "singular", "static velocity", "no noise"],
)
def test_tracking_with_gaps(noise, start):
    rng = np.random.default_rng(1)
    y = rng.standard_normal((60, 2)).cumsum(axis=0)
    y[rng.random(y.shape) < 0.2] = y[:2] = y[20:26] = y[-1] = np.nan
    result = assert_as_statsmodels(y, TRACKING, noise, np.eye(2, 4), CORRELATED, [1, 2, 0.5, 0], start)
    np.testing.assert_array_equal(result.observed, ~np.isnan(y).all(axis=1))


def test_the_largest_dimension():
    rng = np.random.default_rng(2)
    y, a = rng.standard_normal((4, 3)), 0.5 * np.eye(64) + 0.3 * np.eye(64, k=1)
    assert_as_statsmodels(y, a, np.eye(64), rng.standard_normal((3, 64)), np.eye(3), np.zeros(64), np.eye(64))


def test_a_log_likelihood_near_minus_1e5():
    result = assert_as_statsmodels([0.3, 700.0, -1.0], 0.9, 1.0, 1.0, 1.0, 0.0, 1.0)
    assert result.log_predictive.min() < -9e4


def test_a_users_time_varying_model(model_of, gappy):
    model = model_of(
        Dirac(2.0),
        lambda x, t: Normal((x / 2 if t < 3 else -x) + cos(t), sqrt(1 + t)),
        lambda x, t: Normal(3 - t * x, 2.0),
    )
    result = exact_filter(model, gappy)
    assert result.method == "kalman"
    mean, variance = 2.0, 0.0
    for t, y in enumerate(gappy):
        a, c = 0.5 if t < 3 else -1.0, -(t + 1)
        mean, variance = a * mean + np.cos(t), a * a * variance + 1 + t
        if not np.isnan(y):
            gain = variance * c / (c * c * variance + 4)
            mean, variance = mean + gain * (y - 3 - c * mean), (1 - gain * c) * variance
        assert result.expectation[t, 0] == pytest.approx(mean, abs=1e-12)


def test_functionals_of_a_correlated_pair():
    """Nothing is observed, so the filter is the initial law: sds 1 and sqrt(2), covariance 0.4."""
    model = LinearGaussian(1.0, 0.0, 1.0, 1.0, [0.0, 0.0], CORRELATED)
    angle = np.arcsin(0.4 / np.sqrt(2))
    expected = {
        "x[0]**2 * x[1]**2": (2 + 2 * 0.4**2, 1e-10),
        "(x[0] + 3)**3": (27 + 9, 1e-10),
        "x[0] - x[1] > 0.3": (stats.norm.sf(0.3, scale=np.sqrt(2.2)), 1e-10),
        "abs(x[1])": (2 / np.sqrt(np.pi), 1e-10),
        "sqrt(abs(x[0]))": (2**0.25 * 1.2254167024651776 / np.sqrt(np.pi), 1e-9),  # Gamma(3/4)
        "exp(5 * x[0])": (np.exp(12.5), 0.1),
        "cos(40 * x[0])": (0.0, 1e-10),
        "(x[0] > 0) * (x[1] > 0)": (0.25 + angle / (2 * np.pi), 1e-3),
        "max(x[0], x[1])": (np.sqrt(2.2 / (2 * np.pi)), 1e-3),
        "7": (7.0, 1e-10),
    }
    result = exact_filter(model, [[np.nan, np.nan]], list(expected)).isel(time=0)
    values, limits = np.array(list(expected.values())).T
    np.testing.assert_array_less(abs(result.expectation - values), result.error_bound)
    np.testing.assert_array_less(result.error_bound, limits)
    assert result.posterior_sd.sel(functional="abs(x[1])") == pytest.approx(np.sqrt(2 - 4 / np.pi))


def test_a_narrow_filter_far_from_zero_keeps_its_spread():
    result = exact_filter(LinearGaussian(1.0, 0.0, 1.0, 1.0, 1e9, 1.0), [1e9], ["x", "x**2"])
    np.testing.assert_allclose(result.posterior_sd[0], np.sqrt(0.5) * np.array([1, 2e9]), 1e-12)


def test_refusals(model_of):
    start = Normal(0.0, 1.0)
    twice = model_of(start, lambda x, t: Normal(x, 1.0), lambda x, t: Independent(Dirac(x), Dirac(x)))
    with pytest.raises(PfcoreError, match="time 1 has no density"):
        exact_filter(twice, [[1.0, 1.0]])
    shrinking = model_of(start, lambda x, t: Normal(x, 2.5 - t), lambda x, t: Normal(x, 1.0))
    with pytest.raises(PfcoreError, match=r"transition at t = 3: Normal's sd is -0\.5"):
        exact_filter(shrinking, np.zeros(6))
    with pytest.raises(PfcoreError, match=r'"log\(x\)" is not finite at x = -'):
        exact_filter(LinearGaussian(), [0.0], ["log(x)"])
    with pytest.raises(PfcoreError, match="overflows at time"):
        exact_filter(LinearGaussian(transition_matrix=1e6), np.full(80, np.nan))
