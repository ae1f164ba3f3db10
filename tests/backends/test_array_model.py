"""Models written on arrays."""

import pickle

import numpy as np
import pytest
from scipy.stats import norm

import pfcore
from pfcore.backends.loading import load_model
from pfcore.backends.shipping import ship
from pfcore.models import LinearGaussian
from pfcore.models.record import Record

Y = [1.0, np.nan, 2.0, -1.0]


class Walk(pfcore.ArrayModel):
    sd: float = 1.0

    def initial(self, n, rng):
        return rng.normal(size=n)

    def transition(self, x, t, rng):
        x *= 0.9
        x += rng.normal(0, self.sd, len(x))
        return x

    def log_likelihood(self, x, y, t):
        assert isinstance(y, float) and not np.isnan(y)
        return -0.5 * (y - x) ** 2 + norm.logpdf(0) if t < 2 else -0.5 * ((y - x) ** 2 + np.log(2 * np.pi))

    def observe(self, x, t, rng):
        return rng.normal(x)


@pytest.mark.parametrize("options", [{}, {"move": 1, "threshold": 1e-3, "mixing": 0.5}], ids=str)
def test_it_is_filtered_as_the_same_model_in_laws(options, recwarn):
    runs, exact = pfcore.run_filter(Walk(), Y, 2000, 30, **options), pfcore.exact_filter(LinearGaussian(), Y)
    for found, right in (
        (runs.estimate, exact.expectation),
        (runs.log_likelihood, exact.log_predictive.sum()),
    ):
        assert (abs(found.mean("replication") - right) < 4.5 * found.std("replication") / 30**0.5).all()
    assert runs.backend == "numpy" and not recwarn


class Counter(pfcore.ArrayModel):
    state_names = ("total", "recent")
    accumulators = ("recent",)
    max_dt = 0.5

    def initial(self, n):
        return np.zeros((n, 2), int)

    def step(self, x, t, time, dt, u):
        assert x.dtype.kind == "i" and dt <= 0.5 and time < 4
        return x + int(u["rate"])

    def log_likelihood(self, x, y, t, x_previous, y_previous, time):
        assert y.shape == (2,) and np.isnan(y_previous).all() == (time == 1)
        return np.where(x[:, 0] - x_previous[:, 0] == y[0], 0.0, -np.inf)

    def observe(self, x, t, y_previous):
        return np.c_[x[:, 1], x[:, 0] * 0 + np.nansum(y_previous)]


def test_it_asks_for_what_a_model_asks_for():
    rows = {"times": [1, 2.2, 4], "start": 0, "covariates": {"rate": [1, 10, 100]}}
    record = pfcore.simulate(Counter(), 3, **rows)
    assert record.observation.values.tolist() == [[2, 0], [30, 2], [400, 32]]
    runs = pfcore.run_filter(Counter(), record.observation.values, 4, **rows)
    assert runs.estimate.sel(functional="total").values.tolist() == [[2, 32, 432]]
    assert runs.log_likelihood.item() == 0
    with pytest.raises(pfcore.PfcoreError, match='covariate "rate", which is missing at step 2'):
        pfcore.run_filter(
            Counter(), record.observation.values, 4, **rows | {"covariates": {"rate": [1, np.nan, 1]}}
        )


def broken(**methods):
    return type("Walk", (Walk,), methods)()


calls = []


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        (
            {"initial": lambda self, n, rng: np.zeros((2, n))},
            r"initial.*shape \(2, 7\), but it must be \(7,\)",
        ),
        (
            {"transition": lambda self, x, t, rng: x[:, None]},
            r"transition at time 0: returned shape \(7, 1\)",
        ),
        ({"transition": lambda self, x, t, rng: x * np.nan}, "a draw from it is NaN"),
        ({"transition": lambda self, x, t, rng: None}, "must return an array of real numbers, not None"),
        ({"transition": lambda self, x, t, rng: x if t < 3 else {}[t]}, "time 3, in replication 0.*KeyError"),
        ({"log_likelihood": lambda self, x, y, t: 0.0}, r"shape \(\), but it must be \(7,\)"),
        ({"log_likelihood": lambda self, x, y, t: np.log(x - 99)}, "the log-likelihood is NaN"),
    ],
)
def test_a_fault_names_the_method_the_cause_and_the_line(methods, message):
    with pytest.raises(pfcore.PfcoreError, match=message + r".*\n  test_array_model.py, line \d+: .*lambda"):
        pfcore.run_filter(broken(**methods), Y, 8)


@pytest.mark.parametrize(
    ("methods", "options", "message"),
    [
        ({"transition": lambda self, x, t, generator: x}, {}, 'does not know "generator"'),
        ({"transition": lambda self, x, t: np.random.default_rng().normal(x)}, {}, "numbers of its own"),
        (
            {"transition": lambda self, x, t: x + len(calls.append(0) or calls)},
            {},
            "kept from an earlier call",
        ),
        ({"log_likelihood": None}, {}, "no log_likelihood method"),
        ({}, {"backend": "compiled"}, "is an ArrayModel, which is not compiled"),
        ({}, {"proposal": "guided"}, "needs a proposal, and an ArrayModel"),
        ({}, {"smoother": "paris"}, "needs the density of the transition"),
    ],
)
def test_refusals(methods, options, message):
    with pytest.raises(pfcore.PfcoreError, match=message):
        pfcore.run_filter(broken(**methods), Y, 8, **options)


def test_its_fingerprint_follows_its_code_and_the_data_that_it_reads():
    def fingerprint(table, late=0.0):
        def transition(self, x, t, rng):
            return x + table[t] + late * (t > 50)

        return load_model(broken(transition=transition), Record(np.ones((4, 1)))).fingerprint()

    table = np.arange(100.0)
    edited = np.where(table == 90, 0, table)
    assert fingerprint(table) == fingerprint(table.copy())
    assert fingerprint(table) != fingerprint(edited) and fingerprint(table) != fingerprint(table, late=1.0)


def test_it_travels_whole():
    assert b"log_likelihood" in (shipped := ship(Walk(sd=2.0)))
    assert pickle.loads(shipped).sd == 2.0
