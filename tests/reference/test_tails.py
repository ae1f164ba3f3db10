"""Moments that do not exist."""

import numpy as np
import pytest

import pfcore
from pfcore import exact_filter
from pfcore.compiler.functionals import parse_functionals
from pfcore.compiler.models.traced import trace_model
from pfcore.distributions import Dirac, Gamma, Independent, Laplace, LogNormal, Normal, StudentT
from pfcore.math import tanh
from pfcore.models.record import Record
from pfcore.reference.densities import Densities
from pfcore.reference.tails import tail_indices

INF, START = np.inf, Normal(0.0, 1.0)


def indices(model, y, functionals):
    laws = trace_model(model)
    found = tail_indices(
        Densities(laws, Record(np.reshape(y, (len(y), -1)))), parse_functionals(functionals, laws)
    )
    return found.posterior.round(2).tolist(), found.error.round(2).tolist()


def seen(x, t):
    return Normal(x, 1.0)


@pytest.mark.parametrize(
    ("move", "functionals", "expected"),
    [
        (
            lambda x, t: StudentT(3, 0.7 * x),
            ["x", "x**2", "sqrt(abs(x))", "sin(x)", "x > 0"],
            [3, 1.5, 6, INF, INF],
        ),
        (lambda x, t: StudentT(3, 0.7 * x), ["exp(x)", "log(1 + x**2)"], [0, INF]),
        (lambda x, t: Laplace(x, 0.5), ["x**8", "exp(x)"], [INF, 2]),
        (lambda x, t: Normal(x, 1000.0), ["x**8", "exp(x)", "log(abs(x))"], [INF, INF, INF]),
        (lambda x, t: LogNormal(tanh(x), 3.0), ["x", "1 / x"], [INF, INF]),
        (lambda x, t: Gamma(2.5), ["1 / x", "x"], [2.5, INF]),
    ],
)
def test_where_nothing_is_observed(move, functionals, expected, model_of):
    posterior, error = indices(model_of(START, move, seen), [np.nan], functionals)
    assert posterior == error == [expected]


def test_heavy_tails_last_until_they_are_observed(model_of):
    model = model_of(StudentT(3), lambda x, t: Normal(0.9 * x, 1.0), seen)
    assert indices(model, [np.nan] * 20 + [1.0, np.nan], ["x"])[0] == [[3]] * 20 + [[INF]] * 2
    hidden = model_of(
        Independent(START, StudentT(2)),
        lambda x, t: Independent(Normal(x[0], 1.0), Dirac(x[1])),
        lambda x, t: seen(x[0], t),
    )
    assert indices(hidden, [1.0, 2.0], None)[0] == [[INF, 2]] * 2


def test_a_heavy_likelihood_bounds_the_error_but_not_the_filter(model_of):
    model = model_of(START, lambda x, t: StudentT(1, x), lambda x, t: StudentT(1, x))
    assert indices(model, [1.0], ["x", "x**3"]) == ([[3, 1]], [[INF, 1]])


@pytest.mark.parametrize("df", [3, 2, 1])
def test_no_figure_is_given_for_a_moment_that_does_not_exist(df, model_of):
    result = exact_filter(
        model_of(START, lambda x, t: StudentT(df, 0.7 * x), seen), [1.0, np.nan, 0.5]
    ).squeeze()
    assert result.method == "grid"
    assert np.isfinite(result.posterior_sd).values.tolist() == [True, df > 2, True]
    assert np.isfinite(result.asymptotic_variance).values.tolist() == [True, df > 2, True]
    assert np.isfinite(result.expectation).values.tolist() == [True, df > 1, True]
    assert (result.error_bound[[0, 2]] < 1e-8).all()
    if df > 1:
        assert abs(result.expectation[1] - 0.7 * result.expectation[0]) < result.error_bound[1] < 1e-8


def test_a_pole_of_the_functional_leaves_no_mean(model_of):
    result = exact_filter(model_of(START, seen, seen), [1.0], ["1 / x", "x"])
    assert np.isnan(result.expectation).values.tolist() == [[True, False]]


def test_a_simulators_heavy_noise_is_seen_too():
    class Simulator(pfcore.Model):
        def initial(self, rng):
            return rng.normal()

        def transition(self, x, t, rng):
            return 0.7 * x + rng.standard_t(2) + rng.exponential() + rng.poisson(1.0)

        def observation(self, x, t):
            return seen(x, t)

    result = exact_filter(Simulator(), [1.0, np.nan], reference={"particles": 256}).squeeze()
    assert result.method == "particle"
    assert result.error_tail_index.values.tolist() == [INF, 2]
    assert np.isfinite(result.posterior_sd).values.tolist() == [True, False]
    assert "h1_holds" not in result
