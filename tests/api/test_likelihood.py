"""`Likelihood` gives what a filter of the changed model gives, however the model uses its parameters."""

import functools
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pfcore
from pfcore.api import likelihood
from pfcore.distributions import Dirac, Normal, Uniform
from pfcore.models import Benes, Positive, StochasticVolatility, Vector

Y = [0.3, 1.2, math.nan, -0.4]


class Known(pfcore.Model):
    """Its path is known, so any filter gives its likelihood exactly."""

    a: float = 0.5
    sd: Positive = 0.7
    pushes: Vector = (0.1, 0.2)
    power: int = 1

    def initial(self):
        return Dirac(self.a)

    def transition(self, x, t):
        return Dirac(self.gain() * x**self.power + self.pushes[t % 2])

    def observation(self, x, t):
        return Normal(x, self.sd)

    def gain(self):
        return self.a

    def exact(self):
        path = [self.a]
        for t in range(len(Y)):
            path.append(self.gain() * path[-1] ** self.power + self.pushes[t % 2])
        return np.nansum(stats.norm.logpdf(Y, path[1:], self.sd))


class Branching(Known):
    def gain(self):
        return math.log(self.a) if self.a > 1 else -self.a


class Library(Known):
    def gain(self):
        return special.digamma(self.a + 1) + stats.norm.cdf(self.a)


class Derived(Known):
    def __init__(self, **parameters):
        super().__init__(**parameters)
        self._twice = 2 * self.a

    def gain(self):
        return self._twice


class Cached(Known):
    @functools.cached_property
    def root(self):
        return math.sqrt(self.a)

    def gain(self):
        return self.root


class Guarded(Known):
    @property
    def safe(self):
        try:
            return float(np.format_float_positional(self.a, 1))
        except Exception:
            return 0.5

    def gain(self):
        return self.safe


CHANGES = [{"a": 1.7}, {"a": 0.0}, {"a": 1.0, "sd": 2}, {"pushes": [1.0, -2.0]}, {"power": 2, "a": 0.3}, {}]


@pytest.mark.filterwarnings("ignore::pfcore.PfcoreWarning")
@pytest.mark.parametrize("kind", [Known, Branching, Library, Derived, Cached, Guarded])
def test_the_answer_is_that_of_the_changed_model(kind):
    log_likelihood = pfcore.Likelihood(kind(), Y, 3)
    for change in CHANGES if kind is Known else CHANGES[:2]:
        assert log_likelihood(change) == pytest.approx(kind(**change).exact(), rel=1e-12)


@pytest.mark.parametrize("kind", [Known, Branching, Derived, Cached])
def test_new_real_values_are_not_traced_again(kind, monkeypatch):
    log_likelihood = pfcore.Likelihood(kind(), Y, 3)
    log_likelihood({"a": 0.1, "pushes": [0.0, 1.0]})
    for name in "load_model", "trace_with_symbols":
        monkeypatch.setattr(likelihood, name, lambda *_: pytest.fail("it was traced again"))
    change = {"a": 0.9, "pushes": [2.0, 0.5]}
    assert log_likelihood(change) == pytest.approx(kind(**change).exact(), rel=1e-12)


@pytest.mark.parametrize(
    "options", [{}, {"backend": "numpy"}, {"proposal": "auxiliary"}, {"algorithm": "sqmc"}], ids=str
)
def test_a_seed_gives_the_replications_of_run_filter(options):
    log_likelihood = pfcore.Likelihood(StochasticVolatility(), Y, 30, threads=2, **options)
    runs = pfcore.run_filter(StochasticVolatility(sigma=0.6), Y, 30, 3, seed=2**64 - 1, **options)
    found = log_likelihood(pd.DataFrame({"sigma": [0.6] * 3}), rng=2**64 - 1)
    np.testing.assert_allclose(found, runs.log_likelihood, rtol=1e-10)
    assert log_likelihood({"sigma": 0.6}, rng=2**64 - 1) == found[0]


def test_a_diffusion():
    y = pfcore.simulate(Benes(), steps=20, horizon=1).observation
    name = next(iter(vars(Benes())))
    found = pfcore.Likelihood(Benes(), y, 30, horizon=1)({name: 0.7}, rng=0)
    assert found == pytest.approx(
        pfcore.run_filter(Benes(**{name: 0.7}), y, 30, horizon=1).log_likelihood.item()
    )


def test_the_noise_follows_rng():
    log_likelihood, change = pfcore.Likelihood(StochasticVolatility(), Y, 30), {"sigma": 0.6}
    first, again = np.random.default_rng(1), np.random.default_rng(1)
    drawn = [log_likelihood(change, rng=first) for _ in range(3)]
    copy = pickle.loads(pickle.dumps(log_likelihood))
    assert drawn == [copy(change, rng=again) for _ in range(3)]
    assert len({*drawn, log_likelihood(change), log_likelihood(change)}) == 5
    with ThreadPoolExecutor(4) as pool:
        threaded = list(pool.map(lambda k: copy({"sigma": k / 50}, rng=k), range(1, 50)))
    assert threaded == [log_likelihood({"sigma": k / 50}, rng=k) for k in range(1, 50)]


class Boxed(pfcore.Model):
    width: float = 5.0
    sd: float = 1.0

    def initial(self):
        return Normal(0, self.sd)

    def transition(self, x, t):
        return Normal(x, self.sd)

    def observation(self, x, t):
        return Uniform(x - self.width, x + self.width)


def test_a_collapse_gives_minus_infinity():
    assert pfcore.Likelihood(Boxed(), Y, 5)({"width": 1e-9}) == -math.inf


@pytest.mark.parametrize(
    ("model", "given", "message"),
    [
        (Known(), {"sd": -1}, "^sd: .*greater than 0"),
        (Known(), {"sdd": 1}, "sdd: unknown parameter.*sd"),
        (Known(), pd.DataFrame({"a": [1, math.nan]}), "^row 1 of the table.*a: "),
        (StochasticVolatility(), [{}, {}, {"persistence": 1}], "^row 2 of the table.*persistence: must lie"),
        (Boxed(), [{}, {"width": 6.0, "sd": -2.0}], "^row 1 of the table.*: with sd = -2.0: Boxed.initial"),
        (Known(), [0.3], "must be a dict"),
    ],
)
def test_a_bad_value_is_named(model, given, message):
    with pytest.raises(pfcore.PfcoreError, match=message):
        pfcore.Likelihood(model, Y, 5)(given)


def test_the_built_in_linear_model_is_traced_once(monkeypatch):
    log_likelihood = pfcore.Likelihood(pfcore.models.LinearGaussian(), Y, 30)
    change = {"transition_matrix": 0.4, "process_covariance": 2.0}
    expected = pfcore.run_filter(pfcore.models.LinearGaussian(**change), Y, 30).log_likelihood.item()
    monkeypatch.setattr(likelihood, "load_model", lambda *_: pytest.fail("it was traced again"))
    assert log_likelihood(change, rng=0) == pytest.approx(expected)
