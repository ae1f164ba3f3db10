"""Groups of components, and laws whose arguments are arrays."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

import pfcore
from pfcore.backends.loading import load_model
from pfcore.compiler.functionals import parse_functionals
from pfcore.compiler.models.traced import trace_model
from pfcore.compiler.tracing.graph import evaluate
from pfcore.distributions import (
    Binomial,
    Dirac,
    Distribution,
    EulerMultinomial,
    Independent,
    Mixture,
    MultivariateNormal,
    Normal,
    Poisson,
)
from pfcore.errors import PfcoreError
from pfcore.models.record import Record
from pfcore.reference import kalman

UNITS = 9
LEVELS = np.arange(1.0, UNITS + 1)


class Rectified(Distribution):
    """The Laplace density, written with a branch."""

    centre: float
    scale: float

    def draw(self, noise):
        return self.centre + self.scale * math.log(noise.uniform() / noise.uniform())

    def log_density(self, y):
        gap = y - self.centre if y > self.centre else self.centre - y
        return -gap / self.scale - math.log(2 * self.scale)


class Counters(pfcore.Model):
    """Nothing in the state is random, so every filter gives the exact likelihood."""

    state_names = {"level": UNITS, "total": UNITS, "clock": 1}
    accumulators = ("total",)
    max_dt: float = 0.5

    def initial(self):
        return Independent(Dirac(LEVELS), Normal(np.ones(UNITS), 0), Dirac(0))

    def step(self, x, t, dt):
        level, total = x[:-1].reshape(2, -1)
        return np.concatenate([level + dt, total + level, [x[-1] + dt]])

    def observation(self, x, t):
        return Rectified(x[UNITS:-1], LEVELS)


def totals(steps):
    return 2 * (LEVELS + np.arange(steps)[:, None]) + 0.5


def with_observation(law):
    return type("Observed", (Counters,), {"observation": lambda self, x, t: law(x[UNITS:-1])})()


def test_groups_name_components_functionals_and_accumulators(run_on):
    texts = ["total[3]", "sum(total)", "mean(level**2)", "max(level[2:4] - clock)", "level"]
    found = run_on(Counters(), totals(3), functionals=texts)
    assert found.functional.values.tolist()[4:] == [f"level[{k}]" for k in range(UNITS)]
    last = found.estimate.values[0, -1]
    np.testing.assert_allclose(last[:4], [totals(3)[2, 3], totals(3)[2].sum(), ((LEVELS + 3) ** 2).mean(), 4])
    np.testing.assert_allclose(last[4:], LEVELS + 3)


@pytest.mark.parametrize(
    ("law", "log_density"),
    [
        (lambda m: Rectified(m, LEVELS), lambda y, m: stats.laplace.logpdf(y, m, LEVELS)),
        (lambda m: Normal(list(m), 2), lambda y, m: stats.norm.logpdf(y, m, 2)),
        (
            lambda m: Independent(Poisson(m[:4]), Normal(m[4:], LEVELS[4:])),
            lambda y, m: np.where(LEVELS < 5, stats.poisson.logpmf(y, m), stats.norm.logpdf(y, m, LEVELS)),
        ),
        (
            lambda m: Mixture([1, LEVELS], [Dirac(3), Poisson(m)]),
            lambda y, m: np.log(((y == 3) + LEVELS * stats.poisson.pmf(y, m)) / (1 + LEVELS)),
        ),
        (
            lambda m: Poisson(m) if m[0] > 3 else Normal(m, 1),
            lambda y, m: np.where(m[:, :1] > 3, stats.poisson.logpmf(y, m), stats.norm.logpdf(y, m)),
        ),
    ],
)
def test_array_arguments_give_independent_channels(law, log_density, run_on):
    y = np.floor(totals(3)) + 1
    y[1, 2] = y[2, 5] = np.nan
    expected = np.where(np.isnan(y), 0, log_density(y, totals(3)))
    model = with_observation(law)
    assert run_on(model, y).log_likelihood.item() == pytest.approx(expected.sum(), rel=1e-12)
    traced = load_model(model, Record(y)).traced
    at = dict(zip(traced.x[UNITS:-1] + traced.y, [*totals(3)[1], *y[1]], strict=True))
    np.testing.assert_allclose(evaluate(traced.channel_terms(np.isnan(y[1]).tolist()), at), expected[1])


class Spreading(pfcore.Model):
    def initial(self):
        return Normal(np.zeros(2), [1, 2])

    def transition(self, x, t, rng):
        leaving = EulerMultinomial(np.array([10, 20]), [np.array([1.0, 3.0]), 1.0], 100).sample(rng)
        return x + Rectified(np.zeros(2), 1).sample(rng) + leaving[:, 0]

    def observation(self, x, t):
        return Normal(x, 1)


def test_draws_with_array_arguments_are_independent(run_on):
    texts = ["x[0]", "x[1]", "(x[0] - 5)**2", "(x[1] - 15)**2", "(x[0] - 5) * (x[1] - 15)"]
    found = run_on(Spreading(), np.full((1, 2), np.nan), 100, 25, functionals=texts).estimate.values[:, 0]
    expected = [5, 15, 1 + 2 + 2.5, 4 + 2 + 3.75, 0]
    assert (abs(found.mean(axis=0) - expected) < 5 * found.std(axis=0) / math.sqrt(25)).all()


def test_a_simulated_record_labels_the_components_of_groups():
    record = pfcore.simulate(Counters(), 2)
    assert record.state.sel(component="total[1]").values.tolist() == totals(2)[:, 1].tolist()
    assert len(set((record.observation.values - totals(2)).ravel() / np.tile(LEVELS, 2))) == 2 * UNITS


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"state_names": {"level": 4}, "accumulators": ()}, "has 4 components, but the state .* has 19"),
        ({"state_names": {"level": 0}}, 'size of "level" must be a positive whole number, not 0'),
        ({"state_names": {"level": 4097}}, "4097 components; the limit on dimension is 4096"),
        ({"initial": lambda self: Normal(np.zeros(10**6), 1)}, "the limit on dimension is 4096"),
        ({"accumulators": ("totals",)}, 'did you mean "total"'),
        ({"observation": lambda self, x, t: Normal(x[:3], x[:2])}, r"shapes \(2,\) and \(3,\)"),
        ({"observation": lambda self, x, t: Normal(x[:6].reshape(2, 3), 1)}, "must form one vector"),
        ({"observation": lambda self, x, t: Normal(x[:9], 9 - x[:9])}, "Normal's sd is -1"),
        ({"observation": lambda self, x, t: Binomial(1234567.4 + 0 * x[:9], 0.5)}, "trials is 1234567.4,"),
        ({"observation": lambda self, x, y, t: None}, '"y" stands where "t" belongs.*log_likelihood'),
    ],
)
def test_faulty_models_are_refused(changes, message):
    with pytest.raises(PfcoreError, match=message):
        pfcore.run_filter(type("Faulty", (Counters,), changes)(), totals(1), 4, backend="numpy")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("level + 1", r"level has 9 components; name one, as in level\[0\], or add them"),
        ("level[9]", "past the end of level, whose last is 8"),
        ("sum(level * x)", "combines 9 components with 19"),
        ("sum(level[3:3])", "holds no component"),
    ],
)
def test_faulty_functionals_are_refused(text, message):
    with pytest.raises(PfcoreError, match=message):
        parse_functionals(text, load_model(Counters(), Record(totals(1))))


def covariance_of(size, rank):
    root = np.random.default_rng(size).normal(size=(size, rank))
    return root @ root.T / rank


@pytest.mark.parametrize("size", [20, 70])
@pytest.mark.parametrize("missing", [[], [3, 11]])
def test_a_large_normal_law_has_scipys_density(size, missing, run_on):
    covariance, y = covariance_of(size, 2 * size), np.linspace(-1, 1, size)

    class Field(pfcore.Model):
        def initial(self):
            return Dirac(0.5)

        def transition(self, x, t):
            return Dirac(x)

        def observation(self, x, t):
            return MultivariateNormal(x * np.ones(size), covariance)

    y[missing], seen = np.nan, np.delete(np.arange(size), missing)
    expected = stats.multivariate_normal.logpdf(y[seen] - 0.5, cov=covariance[np.ix_(seen, seen)])
    try:
        found = run_on(Field(), [y, y * np.nan]).log_likelihood.item()
    except PfcoreError as error:
        assert (size, "only some channels are missing" in str(error)) == (70, True)
        with pytest.warns(UserWarning, match="runs on the numpy backend"):
            found = pfcore.run_filter(Field(), [y], 4).log_likelihood.item()
    assert found == pytest.approx(expected, rel=1e-10)


def test_a_large_singular_normal_law_keeps_to_its_support():
    covariance = covariance_of(70, 5)
    law = MultivariateNormal(np.zeros(70), covariance)
    drawn = law.sample(np.random.default_rng(0), 20_000)
    sds = np.sqrt(covariance.diagonal())
    assert (abs(np.cov(drawn.T) - covariance) < 6 * np.outer(sds, sds) * math.sqrt(2 / 20_000)).all()
    expected = stats.multivariate_normal.logpdf(drawn[0, :5], cov=covariance[:5, :5])
    assert law.log_density(drawn[0]) == pytest.approx(expected)
    assert law.log_density(drawn[0] + 1e-3 * (np.arange(70) == 9)) == -np.inf
    with pytest.raises(ValueError, match="MultivariateNormal's covariance is not positive semidefinite"):
        MultivariateNormal(np.zeros(70), covariance - 0.01 * np.eye(70)).sample(np.random.default_rng(0))


def test_a_large_covariance_is_part_of_the_digest():
    models = [pfcore.models.LinearGaussian(dimension=65, process_covariance=q) for q in (1, 1, 1 + 1e-12)]
    first, same, other = (pickle.loads(pickle.dumps(trace_model(model))).digest for model in models)
    assert first == same != other


def test_kalmans_filter_serves_a_large_state(monkeypatch):
    """Independent copies of a scalar model, turned so that the matrices are dense."""
    size, rng = 160, np.random.default_rng(0)
    turn, y = np.linalg.qr(rng.normal(size=(size, size)))[0], np.array([1.0, -2.0, 0.5])
    monkeypatch.setattr(kalman, "_MOST_NUMBERS", 2 * size**2)
    model = pfcore.models.LinearGaussian(observation_matrix=turn)
    found = pfcore.exact_filter(model, np.outer(y, turn.sum(axis=1)), ["x[7]", "sum(x)", "sum(x**2)"])
    one = pfcore.exact_filter(pfcore.models.LinearGaussian(), y, ["x", "x + 0", "x**2"])
    np.testing.assert_allclose(found.expectation, one.expectation.values * [1, size, size])
    np.testing.assert_allclose(found.posterior_sd**2, one.posterior_sd.values**2 * [1, size, size])
    np.testing.assert_allclose(found.log_predictive, size * one.log_predictive)


def test_a_study_of_a_large_state_estimates_some_components_of_each_group(desk):
    (desk.folder / "wide.py").write_text(
        "import numpy as np, pfcore\n"
        "class Wide(pfcore.ArrayModel):\n"
        "    state_names = {'a': 4093, 'b': 2, 'c': 1}\n"
        "    def initial(self, n, rng): return rng.normal(size=(n, 4096))\n"
        "    def transition(self, x, t): return x\n"
        "    def log_likelihood(self, x, y, t): return -(y - x[:, -1]) ** 2\n"
        "    def observe(self, x, t): return x[:, -1]\n"
    )
    found = desk.mapping(model=str(desk.folder / "wide.py")).functionals
    assert found == [*(f"a[{k}]" for k in range(0, 4093, 1023)), "b[0]", "b[1]", "c"]


def test_a_normal_that_is_kept_for_the_next_substep_is_independent():
    class Walk(pfcore.Model):
        max_dt: float = 0.2

        def initial(self):
            return Dirac([0, 0])

        def step(self, x, t, rng):
            return x[0] + rng.normal(), x[1] + rng.normal() * rng.normal()

        def observation(self, x, t):
            return Normal(x[0], 1)

    texts = ["x[0]**2", "x[0]**4", "x[1]**2", "x[0] * x[1]"]
    found = pfcore.run_filter(Walk(), [np.nan], 2000, 30, functionals=texts, backend="compiled").estimate[
        :, 0
    ]
    assert (abs(found.mean(axis=0) - [5, 75, 5, 0]) < 5 * found.std(axis=0) / math.sqrt(30)).all()
