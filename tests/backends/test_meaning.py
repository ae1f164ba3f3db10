"""Through the front door, a model means what Python says it means, whichever backend runs it."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pfcore
from pfcore.compiler.tracing import graph
from pfcore.distributions import Dirac, Distribution, Normal
from pfcore.models import LinearGaussian

pytestmark = pytest.mark.filterwarnings("ignore::pfcore.PfcoreWarning")
TABLE = pd.DataFrame({"u": [1, 2, -1, 0.5]})


def model_of(transition, start=1.0):
    methods = {"initial": lambda self: Dirac(start), "observation": lambda self, x, t: Normal(x, 1.0)}
    return type("Mine", (pfcore.Model,), methods | {"transition": lambda self, x, t: transition(x, t)})()


def guarded_bessel(x, t):
    try:
        return special.j0(x)
    except Exception:
        return -1.0


@pytest.mark.parametrize(
    "function",
    [
        lambda x, t: np.isscalar(x),
        lambda x, t: type(t) == int,  # noqa: E721
        lambda x, t: (x > 0) is True,
        lambda x, t: len(str(t)),
        lambda x, t: (t + 3) ** 40 % 7,
        guarded_bessel,
    ],
)
def test_values_are_pythons(function):
    model, x, expected = model_of(lambda x, t: Dirac(float(function(x, t)))), 1.0, []
    for t in range(3):
        expected.append(x := float(function(x, t)))
    np.testing.assert_allclose(pfcore.run_filter(model, [np.nan] * 3, 2).estimate.squeeze(), expected)
    np.testing.assert_allclose(pfcore.simulate(model, 3).state.squeeze(), expected)


class HalfNormal(Distribution):
    def draw(self, noise):
        z = noise.normal()
        return -z if z < 0 else z


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
def test_a_branch_in_a_draw(backend):
    model = model_of(lambda x, t: HalfNormal())
    runs = pfcore.run_filter(model, [np.nan], 20_000, functionals=["x < 0", "x"], backend=backend)
    assert runs.estimate.squeeze().values.tolist() == [0, pytest.approx((2 / np.pi) ** 0.5, abs=0.02)]


def test_a_graph_that_differs_from_python_is_not_used(monkeypatch):
    monkeypatch.setattr(graph.Expr, "__mod__", lambda a, b: np.fmod(a, b))
    model = model_of(lambda x, t: Dirac(x % 3), start=-1.0)
    with pytest.warns(
        pfcore.PfcoreWarning, match="transition differs from plain Python.*-1 where Python gives 2"
    ):
        assert pfcore.run_filter(model, [np.nan], 2).estimate.item() == 2
    with pytest.raises(pfcore.PfcoreError, match="differs from plain Python"):
        pfcore.run_filter(model, [np.nan], 2, backend="compiled")


K = 0


def counting(x, t):
    global K
    K += 1
    return Normal(x + K, 1.0)


@pytest.mark.parametrize("backend", ["auto", "compiled", "numpy"])
def test_state_between_calls_is_refused(backend):
    with pytest.raises(pfcore.PfcoreError, match=r"Mine\.transition.*(between calls|earlier call)"):
        pfcore.run_filter(model_of(counting), [0.0, 1.0], 2, backend=backend)


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
@pytest.mark.parametrize(
    ("shift", "y", "log_likelihood"),
    [
        (lambda t: [1, np.nan, -1, 0.5][t - 1], [1, np.nan, 2, -1], -7.933757),
        (lambda t: TABLE["u"][t - 1], [1, 0, 2, -1], -11.204774),
        (lambda t: TABLE["u"].values[t - 1], [1, 0, 2, -1], -11.204774),
    ],
)
def test_inputs_looked_up_by_time(shift, y, log_likelihood, backend):
    class Shifted(LinearGaussian):
        def observation(self, x, t):
            return Normal(x + shift(t), 1.0)

    assert pfcore.exact_filter(Shifted(), y).log_predictive.sum() == pytest.approx(log_likelihood, abs=1e-6)
    logs = pfcore.run_filter(Shifted(), y, 5000, 10, backend=backend).log_likelihood
    assert logs.mean() == pytest.approx(log_likelihood, abs=4.5 * float(logs.std()) / 3)
