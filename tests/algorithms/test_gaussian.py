"""The extended, unscented and ensemble filters, against Kalman's and against filters written out by hand."""

import math
from fractions import Fraction

import numpy as np
import pytest

import pfcore
from pfcore.distributions import Cauchy, Dirac, Independent, MultivariateNormal, Normal, VonMises
from pfcore.models import BearingsOnly, Benes, Growth, HiddenMarkov, LinearGaussian

A, Q, C = (
    np.array([[0.8, 0.3], [-0.2, 0.7]]),
    np.array([[0.5, 0.2], [0.2, 0.4]]),
    np.array([[1, 0], [0.5, 1]]),
)
MODEL = LinearGaussian(A, Q, C, 0.6)
Y = np.array([[1.5, 0.3], [np.nan, 2.0], [np.nan, np.nan], [-1.5, -2.0], [-1.0, 0.5]])
FUNCTIONALS = ["x[0]", "x[1]**2", "x[0] * x[1]", "x[1] > 0"]


class Simulator(pfcore.ArrayModel):
    """MODEL, of which a filter can see only draws."""

    def initial(self, n, rng):
        return rng.standard_normal((n, 2))

    def transition(self, x, t, rng):
        return x @ A.T + rng.multivariate_normal([0, 0], Q, len(x))

    def log_likelihood(self, x, y, t):
        return np.nansum(-((y - x @ C.T) ** 2) / 1.2 - 0.5 * np.log(1.2 * np.pi), axis=1)

    def observe(self, x, t, rng):
        return rng.normal(x @ C.T, 0.6**0.5)


@pytest.fixture(scope="module")
def exact():
    return pfcore.exact_filter(MODEL, Y, FUNCTIONALS)


@pytest.mark.parametrize("model", [MODEL, Simulator()], ids=["laws", "simulator"])
@pytest.mark.parametrize("algorithm", ["ekf", "ukf"])
def test_on_a_linear_model_they_are_kalmans(algorithm, model, exact):
    runs = pfcore.run_filter(model, Y, 1, 2, functionals=FUNCTIONALS, algorithm=algorithm)
    np.testing.assert_allclose(runs.estimate[1], exact.expectation, rtol=0, atol=1e-9)
    np.testing.assert_allclose(runs.log_likelihood, exact.log_predictive.sum(), rtol=0, atol=1e-9)


@pytest.mark.parametrize("model", [MODEL, Simulator()], ids=["laws", "simulator"])
def test_the_ensemble_converges_at_one_over_n(model, exact):
    def scaled(n):
        runs = pfcore.run_filter(model, Y, n, 120, functionals=FUNCTIONALS, algorithm="enkf")
        return n * ((runs.estimate - exact.expectation) ** 2).mean(["time", "functional"]).values

    small, large = scaled(100), scaled(1600)
    assert abs(small.mean() - large.mean()) < 4 * np.sqrt((small.var() + large.var()) / 120)


@pytest.mark.parametrize("inflation", [1, 1.3])
def test_the_extended_filter_on_the_growth_model(inflation):
    y = pfcore.simulate(Growth(), 12).observation.values[:, 0]
    m, p, means = 0.0, 5.0, []
    for t, value in enumerate(y):
        slope = 0.5 + 25 * (1 - m * m) / (1 + m * m) ** 2
        m, p = m / 2 + 25 * m / (1 + m * m) + 8 * np.cos(1.2 * t), inflation**2 * (slope**2 * p + 10)
        gain = p * m / 10 / (p * m * m / 100 + 1)
        m, p = m + gain * (value - m * m / 20), p * (1 - gain * m / 10)
        means.append(m)
    runs = pfcore.run_filter(Growth(), y, 1, algorithm="ekf", inflation=inflation)
    np.testing.assert_allclose(runs.estimate.squeeze(), means, rtol=1e-9)


def test_the_unscented_filter_has_the_moments_of_a_square():
    class Square(LinearGaussian):
        def observation(self, x, t):
            return Normal(x * x, 1.0)

    m, p = 0.9, 1.81
    variance = 4 * m * m * p + 2 * p * p + 1
    runs = pfcore.run_filter(Square(initial_mean=1), [3.0], 1, algorithm="ukf")
    assert runs.estimate.item() == pytest.approx(m + 2 * m * p / variance * (3 - m * m - p), abs=1e-12)


def test_inflation_makes_the_ensemble_trust_the_observation():
    runs = pfcore.run_filter(LinearGaussian(), [4.0], 20_000, algorithm="enkf", inflation=2)
    assert runs.estimate.item() == pytest.approx(4 * 7.24 / 8.24, abs=0.04)


class Wild(LinearGaussian):
    def transition(self, x, t):
        return Cauchy(x, 1.0)


class Skewed(Simulator):
    def transition(self, x, t, rng):
        return x + rng.gamma(2.0, size=x.shape)


class Counts(LinearGaussian):
    def initial(self):
        return Dirac(50)

    def transition(self, x, t, rng):
        return rng.binomial(x, 0.9)


class Unseen(Simulator):
    observe = None


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (HiddenMarkov(), {"algorithm": "ekf"}, "ekf moves the state continuously.*whole numbers"),
        (Counts(), {"algorithm": "enkf"}, "whole numbers"),
        (Wild(), {"algorithm": "ukf"}, "Wild.transition.*no finite mean and variance"),
        (Skewed(), {"algorithm": "ekf"}, r"not normal \(gamma\).*enkf needs only draws"),
        (Unseen(), {"algorithm": "enkf"}, r"def observe\(self, x, t, rng\)"),
        (Growth(), {"algorithm": "ekf", "resampling": "tree"}, "resampling: unknown option"),
        (Growth(), {"algorithm": "ekf", "backend": "compiled"}, "ekf has no compiled form"),
        (Growth(), {"inflation": 1.1}, "inflation: unknown option"),
        (Benes(), {"algorithm": "ekf", "horizon": 1}, "does not apply to Benes, a Diffusion"),
    ],
)
def test_what_they_cannot_follow_is_refused(model, options, message):
    with pytest.raises(pfcore.PfcoreError, match=message):
        pfcore.run_filter(model, Y if isinstance(model, Simulator) else [0.5, 1.0], 8, **options)


def kalman_in_fractions(a, q, c, r, mean, p, y):
    """Means and the log-likelihood in exact arithmetic. The noises are given by their variances."""
    exact = np.vectorize(Fraction, otypes=[object])
    a, q, c, r, mean, p = (exact(np.asarray(each, float)) for each in (a, np.diag(q), c, r, mean, np.diag(p)))
    means, sds, total = [], [], 0.0
    for values in y:
        mean, p = a @ mean, a @ p @ a.T + q
        for row, noise, value in zip(c, r, exact(values), strict=True):
            if variance := row @ p @ row + noise:
                gain, miss = p @ row / variance, value - row @ mean
                mean, p = mean + gain * miss, p - np.outer(gain, row @ p)
                total -= 0.5 * (miss**2 / variance + math.log(2 * math.pi * variance))
        means.append(mean.astype(float))
        sds.append(np.diag(p).astype(float) ** 0.5)
    return np.array(means), np.array(sds), total


def linear_models(a, q, c, r, mean, p):
    a, c, q, r, p = (np.array(each, float) for each in (a, c, np.sqrt(q), np.sqrt(r), np.sqrt(p)))

    def law(means, sds):
        return Independent([Normal(m, sd) if sd else Dirac(m) for m, sd in zip(means, sds, strict=True)])

    class Laws(pfcore.Model):
        def initial(self):
            return law(np.array(mean, float), p)

        def transition(self, x, t):
            return law(a @ x, q)

        def observation(self, x, t):
            return law(c @ x, r)

    class Draws(pfcore.ArrayModel):
        def initial(self, n, rng):
            return mean + p * rng.standard_normal((n, len(p)))

        def transition(self, x, t, rng):
            return x @ a.T + q * rng.standard_normal(x.shape)

        def log_likelihood(self, x, y, t):
            return -0.5 * (((y - x @ c.T) / (r + 1e-99)) ** 2).sum(axis=1)

        def observe(self, x, t, rng):
            return rng.normal(x @ c.T, r)

    return {"laws": Laws(), "draws": Draws()}


STILL = [[50.002], [49.999], [50.001], [49.998]]
MOVING = [[1.0001], [2.0], [2.9998], [4.0003], [5.0]]
SCALED = {
    "vague prior": ([[1]], [0], [[1]], [1e-6], [0], [1e10], STILL),
    "vaguer prior": ([[1]], [0], [[1]], [1e-6], [0], [1e30], STILL),
    "two sensors": ([[1]], [1e-8], [[1], [2]], [1e-6, 1e-8], [0], [1e16], np.multiply(STILL, [1, 2.00001])),
    "unseen speed": ([[1, 1], [0, 1]], [0, 1e-10], [[1, 0]], [1e-8], [0, 0], [1e12, 1e12], MOVING),
    "only a sum": (np.eye(2), [0, 0], [[1, 3]], [1e-6], [0, 0], [1e10, 1e8], STILL),
    "mixed units": (
        [[0.9, 1e12], [0, 0.8]],
        [1e12, 1e-12],
        [[1e-6, 1e6]],
        [1],
        [0, 0],
        [1e12, 1e-12],
        MOVING,
    ),
    "far from 0": ([[1]], [1e-6], [[1]], [1e-6], [1e7], [1], np.add(STILL, 1e7 - 50)),
    "tiny": ([[0.9]], [1e-60], [[1]], [1e-64], [0], [1e-50], np.multiply(MOVING, 1e-30)),
    "redundant": (A, [1, 2], [[1, 0.3], [3, 0.9]], [0, 0], [0, 0], [1, 1], np.multiply(MOVING, [1, 3])),
}


@pytest.mark.parametrize("form", ["laws", "draws"])
@pytest.mark.parametrize("case", SCALED)
def test_they_are_kalmans_however_the_model_is_scaled(case, form):
    *system, y = SCALED[case]
    if case == "redundant":  # in exact arithmetic, 3 * 0.3 is not 0.9
        a, q, c, r, *prior = system
        means, sds, total = kalman_in_fractions(a, q, c[:1], r[:1], *prior, y[:, :1])
    else:
        means, sds, total = kalman_in_fractions(*system, np.array(y))
    model, functionals = linear_models(*system[:6])[form], [f"x[{k}]" for k in range(means.shape[1])]
    for algorithm in ("ekf", "ukf"):
        runs = pfcore.run_filter(model, y, 1, functionals=functionals, algorithm=algorithm)
        assert (abs(runs.estimate.values[0] - means) <= 1e-7 * sds + 1e-14 * abs(means)).all()
        assert runs.log_likelihood.item() == pytest.approx(total, abs=1e-4)


def test_the_ensemble_follows_a_vague_prior_too():
    *system, y = SCALED["vague prior"]
    for model in linear_models(*system).values():
        runs = pfcore.run_filter(model, y, 2000, functionals=["x[0]"], algorithm="enkf")
        assert runs.estimate.values[0, -1, 0] == pytest.approx(50, abs=2e-4)


def test_the_ensemble_has_no_peak_of_error_where_members_and_channels_are_as_many():
    rng = np.random.default_rng(1)
    system = (0.9 * np.eye(2), [1, 1], rng.normal(size=(20, 2)), np.ones(20), [0, 0], [1, 1])
    models, y = linear_models(*system), rng.normal(size=(4, 20))
    keywords = {"functionals": ["x[0]", "x[1]"], "algorithm": "enkf"}
    exact = pfcore.run_filter(models["laws"], y, 1, **keywords | {"algorithm": "ekf"}).estimate[0]

    def error(form, n):
        return (
            float(((pfcore.run_filter(models[form], y, n, 12, **keywords).estimate - exact) ** 2).mean())
            ** 0.5
        )

    few, as_many, many = (error("draws", n) for n in (8, 22, 200))
    assert many < as_many < few
    assert as_many < 2 * error("laws", 22)


class Compass(pfcore.Model):
    """A bearing near `north`, with a heading that is an angle too."""

    north: float = 0.0

    def initial(self):
        return Independent(Normal(0, 0.1), VonMises(self.north, 100))

    def transition(self, x, t):
        return Independent(Normal(0.9 * x[0], 0.05), VonMises(x[1], 400))

    def observation(self, x, t):
        return Independent(VonMises(self.north + x[0], 200), Normal(x[0], 20), VonMises(x[1], 200))


class Degrees(pfcore.ArrayModel):
    north: float = 0.0

    def initial(self, n, rng):
        return rng.normal(0, 5, n)

    def transition(self, x, t, rng):
        return rng.normal(x, 2)

    def log_likelihood(self, x, y, t):
        return -0.5 * (((y - x - self.north + 180) % 360 - 180) / 3) ** 2

    def observe(self, x, t, rng):
        return rng.normal(x + self.north, 3) % 360


@pytest.mark.parametrize(("algorithm", "n"), [("ekf", 1), ("ukf", 1), ("enkf", 500)])
def test_turning_the_world_onto_the_cut_of_the_circle_changes_nothing(algorithm, n):
    def run(model, y, functional):
        runs = pfcore.run_filter(model, y, n, functionals=[functional], algorithm=algorithm)
        return [*runs.estimate.values.ravel(), runs.log_likelihood.item()]

    def circle(angles):
        return (angles + np.pi) % (2 * np.pi) - np.pi

    y = np.array([[0.1, 9, -0.05], [-0.05, -30, 0.1], [0.02, 4, np.nan], [-0.1, 0, -0.04]])
    turned = np.where([True, False, True], circle(y + np.pi), y)
    for straight, opposite in (("x[0]", "x[0]"), ("sin(x[1])", "-sin(x[1])")):
        np.testing.assert_allclose(
            run(Compass(north=np.pi), turned, opposite), run(Compass(), y, straight), atol=1e-7
        )
    y = np.array([3.0, -4, 1, -2])
    np.testing.assert_allclose(run(Degrees(), y % 360, "x"), run(Degrees(north=180), y + 180, "x"), atol=1e-7)


def test_a_target_that_crosses_the_bearing_pi():
    model = BearingsOnly(initial_mean=(-5, 1, 0, -0.2), initial_sd=(0.3, 0.3, 0.02, 0.02))
    y = np.arctan2(1 - 0.2 * np.arange(1, 13), -5) + 0.05 * np.random.default_rng(0).normal(size=12)
    y = (y + np.pi) % (2 * np.pi) - np.pi
    assert np.ptp(y) > 6
    particles = pfcore.run_filter(model, y, 10_000, functionals=["x[1]"], backend="numpy")
    for algorithm in ("ekf", "ukf", "enkf"):
        runs = pfcore.run_filter(model, y, 2000, functionals=["x[1]"], algorithm=algorithm)
        np.testing.assert_allclose(runs.estimate, particles.estimate, atol=0.05)
        assert runs.log_likelihood.item() == pytest.approx(particles.log_likelihood.item(), abs=0.4)


@pytest.mark.parametrize(
    "speed", [np.linalg.norm, lambda v: math.hypot(v[0], v[1]), lambda v: (v[0] ** 2 + v[1] ** 2) ** 0.5]
)
def test_drag_has_no_slope_at_rest(speed):
    class Drag(pfcore.Model):
        def initial(self):
            return MultivariateNormal([0, 0], np.eye(2))

        def transition(self, x, t):
            return MultivariateNormal(x - 0.1 * speed(x) * x, np.eye(2))

        def observation(self, x, t):
            return Normal(x[0], 1)

    runs = pfcore.run_filter(Drag(), [3.0, 1.0], 1, functionals=["x[0]"], algorithm="ekf")
    assert runs.estimate.values[0, 0, 0] == pytest.approx(2, abs=1e-12)
    assert np.isfinite(runs.estimate).all()


def test_only_corrected_results_have_a_new_fingerprint(desk):
    def fingerprint(model, algorithm):
        study = desk.mapping(model=model, records={"steps": 3}, filters={"it": {"algorithm": algorithm}})
        return set(study.algorithms["it"].fingerprint()) - {"algorithm"}

    assert fingerprint("growth", "ekf") == fingerprint("growth", "enkf") == {"backend"}
    assert fingerprint("bearings_only", "ukf") == {"backend", "wraps"}
    assert fingerprint(Simulator, "enkf") == {"backend", "draws"}
