from itertools import product

import numpy as np
import pytest
from scipy import special, stats

from pfcore import PfcoreError, exact_filter
from pfcore.distributions import Binomial, Categorical, Dirac, Independent, Normal
from pfcore.models import HiddenMarkov

MATRIX = np.array([[0.7, 0.3, 0.0], [0.1, 0.6, 0.3], [0.2, 0.0, 0.8]])
START, MEANS, SDS = np.array([1.0, 0.0, 0.0]), np.array([-1.0, 0.0, 2.0]), np.array([0.5, 1.0, 1.5])
MODEL = HiddenMarkov(MATRIX, START, MEANS, SDS)


@pytest.mark.parametrize(
    "y", [[np.nan, 0.4, -1.0, np.nan, 2.5, 0.1], [0.0, 670.0, -1.0, 0.3]], ids=["gaps", "outlier"]
)
def test_against_a_sum_over_every_path(y):
    result = exact_filter(MODEL, y, ["x", "x == 1"])
    assert result.method == "hmm"
    for t in range(1, len(y) + 1):
        paths = np.array(list(product(range(3), repeat=t + 1)))
        with np.errstate(divide="ignore"):
            logs = np.log(START[paths[:, 0]] * MATRIX[paths[:, :-1], paths[:, 1:]].prod(axis=1))
        logs += np.nansum(stats.norm.logpdf(y[:t], MEANS[paths[:, 1:]], SDS[paths[:, 1:]]), axis=1)
        weights, last = special.softmax(logs), paths[:, -1]
        np.testing.assert_allclose(
            result.expectation[t - 1], [weights @ last, weights @ (last == 1)], 0, 1e-10
        )
        assert result.log_predictive[:t].sum() == pytest.approx(special.logsumexp(logs), rel=1e-13, abs=1e-13)


def test_the_asymptotic_variance_against_its_definition():
    y = 1.5 * np.random.default_rng(0).standard_normal(70)
    y[10:13] = np.nan
    likelihoods = np.nan_to_num(stats.norm.pdf(y[:, None], MEANS, SDS), nan=1.0)
    predicted, filtered, expected = [], START, []
    for t, g in enumerate(likelihoods):
        predicted.append(filtered @ MATRIX)
        filtered = predicted[t] * g / (predicted[t] @ g)
        f, total = np.arange(3) - filtered @ np.arange(3), 0.0
        for s in range(t, -1, -1):
            f = likelihoods[s] * f / (predicted[s] @ likelihoods[s])
            total, f = total + predicted[s] @ f**2, MATRIX @ f
        expected.append(total)
    np.testing.assert_allclose(exact_filter(MODEL, y).asymptotic_variance[:, 0], expected, 1e-10)


def test_a_vector_of_a_switch_and_a_count(model_of):
    """A coin's bias, 1/4 or 3/4, never changes; the count is the number of heads in five throws."""
    model = model_of(
        Independent(Categorical([0.5, 0.5]), Dirac(0.0)),
        lambda x, t: Independent(Dirac(x[0]), Binomial(5, 0.25 + x[0] / 2)),
        lambda x, t: Normal(x[1], 1.0),
    )
    y, heads = np.array([3.2, 1.0, 4.4]), np.arange(6)
    result = exact_filter(model, y)
    low, high = (
        np.cumprod(stats.norm.pdf(y[:, None] - heads) @ stats.binom.pmf(heads, 5, p)) for p in (0.25, 0.75)
    )
    assert result.method == "hmm"
    np.testing.assert_allclose(result.expectation[:, 0], high / (low + high), 1e-12)


def test_an_impossible_observation(model_of):
    model = model_of(Categorical([1, 1]), lambda x, t: Dirac(x), lambda x, t: Dirac(x))
    with pytest.raises(PfcoreError, match="time 3 has probability zero"):
        exact_filter(model, [1, 1, 0])
