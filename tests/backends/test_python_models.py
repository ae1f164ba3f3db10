"""A model that cannot be compiled runs all the same, and means the same."""

import math
import warnings

import numpy as np
import pytest
from scipy import integrate, special

import pfcore
from pfcore.distributions import Binomial, Dirac, Independent, Laplace, Normal, Poisson
from pfcore.models import Benes, LinearGaussian

Y = [1.0, np.nan, 2.0, -1.0]


def opaque(x):
    """x, by a road that no tracer can follow."""
    return float(repr(float(x)))


class Walk(pfcore.Model):
    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, t):
        return Normal(integrate.quad(lambda _: 0.9, 0, x)[0], 1.0)

    def observation(self, x, t):
        return Normal(x, 1.0)

    def proposal(self, x, y, t):
        return Normal((0.9 * x + y) / 2, 0.8)

    def lookahead(self, x, y, t):
        return -((y - 0.9 * x) ** 2) / 4


def assert_centred(runs, exact):
    pairs = (runs.estimate, exact.expectation), (np.exp(runs.log_likelihood - exact.log_predictive.sum()), 1)
    for found, right in pairs:
        error = found.std("replication") / runs.sizes["replication"] ** 0.5
        assert (abs(found.mean("replication") - right) <= 4.5 * error + 1e-12).all()


@pytest.mark.parametrize("proposal", ["bootstrap", "auxiliary"])
def test_it_runs_with_one_warning(proposal):
    with pytest.warns(pfcore.PfcoreWarning) as caught:
        runs = pfcore.run_filter(Walk(), Y, 150, 16, proposal=proposal)
    (message,) = (str(warning.message) for warning in caught)
    assert "Walk.transition cannot be compiled" in message and "times slower" in message
    assert "test_python_models.py, line" in message and runs.backend == "numpy"
    assert_centred(runs, pfcore.exact_filter(LinearGaussian(), Y))


def test_compiled_refuses_and_numpy_is_silent():
    with pytest.raises(pfcore.PfcoreError, match=r"Walk.transition cannot be compiled"):
        pfcore.run_filter(Walk(), Y, 4, backend="compiled")
    with warnings.catch_warnings(action="error"):
        pfcore.run_filter(Walk(), Y, 4, backend="numpy")


def test_a_study_warns_once_and_stores_the_backend(desk):
    with pytest.warns(pfcore.PfcoreWarning) as caught:
        study = desk.mapping(model=Walk, filters={"a": {}, "b": {"resampling": "tree"}})
    assert len(caught) == 1 and study.resolved()["algorithms"]["b"]["backend"] == "numpy"


def test_only_the_filter_that_needs_an_opaque_proposal_is_slowed():
    class Guided(Walk):
        def transition(self, x, t):
            return Normal(0.9 * x, 1.0)

        def proposal(self, x, y, t):
            return Normal(opaque(y), 1.0)

    assert pfcore.run_filter(Guided(), Y, 4).backend == "compiled"
    with pytest.warns(pfcore.PfcoreWarning, match=r"Guided.proposal"):
        runs = pfcore.run_filter(Guided(), Y, 150, 16, proposal="guided")
    assert_centred(runs, pfcore.exact_filter(LinearGaussian(), Y))


def test_a_special_function_keeps_its_exact_reference():
    class Bessel(LinearGaussian):
        def observation(self, x, t):
            return Normal(special.j0(x), 1.0) if x > 0 else Laplace(0.0, 1.0)

    exact = pfcore.exact_filter(Bessel(), Y)
    assert exact.method == "grid"
    assert_centred(pfcore.run_filter(Bessel(), Y, 1000, 20, backend="numpy"), exact)


def test_sub_steps_covariates_and_counts_mean_the_same_in_plain_python():
    def deaths(through):
        class Deaths(pfcore.Model):
            state_names, accumulators, max_dt = ("alive", "dead"), ("dead",), 0.5

            def initial(self):
                return Independent(Binomial(60, 0.5), Dirac(0))

            def step(self, x, t, dt, u, rng):
                died = rng.binomial(x[0], 1 - math.exp(-through(u["rate"]) * dt))
                return x[0] - died, x[1] + died

            def observation(self, x, t, x_previous):
                return Poisson(x[1] + 0.01 * x_previous[0])

        return Deaths()

    rows = {"times": [1, 2.2], "start": 0, "covariates": {"rate": [0.2, 0.6]}}
    assert pfcore.simulate(deaths(opaque), **rows).state.shape == (2, 2)
    fast = pfcore.run_filter(deaths(lambda rate: rate), [6, 11], 50, 4000, backend="compiled", **rows)
    for through in (opaque, lambda rate: rate):
        slow = pfcore.run_filter(deaths(through), [6, 11], 50, 30, backend="numpy", **rows)
        error = fast.estimate.std("replication") / 30**0.5
        assert (
            abs(slow.estimate.mean("replication") - fast.estimate.mean("replication")) < 4.5 * error
        ).all()


def test_a_diffusion_in_plain_python():
    class Slow(Benes):
        def sensor(self, x):
            return 0.8 * opaque(x)

    y = pfcore.simulate(Benes(), 10, horizon=1).observation
    runs = pfcore.run_filter(Slow(), y, 200, 12, horizon=1, backend="numpy").estimate
    fast = pfcore.run_filter(Benes(), y, 200, 500, horizon=1).estimate
    assert abs(runs.mean() - fast.mean()) < 4.5 * fast.std() / 12**0.5


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda x, t: Normal(opaque(x), 2.5 - t), "at time 3, in replication 0.*Normal's sd is -0.5"),
        (lambda x, t: Normal(opaque(x) / (t - 3), 1), r"ZeroDivisionError.*\n  test_python_models.py, line"),
        (lambda x, t: Normal(opaque(x) + np.random.default_rng().random(), 1), "of its own"),
    ],
)
def test_faults_are_named_in_plain_python_too(law, message):
    model = type("Walk", (Walk,), {"transition": lambda self, x, t: law(x, t)})()
    with pytest.raises(pfcore.PfcoreError, match=message):
        pfcore.run_filter(model, Y, 4, backend="numpy")
