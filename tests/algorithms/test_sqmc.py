"""Sequential quasi-Monte Carlo. Both backends take the same points, so they must give the same numbers."""

import math
import pickle
import re

import numpy as np
import pytest

import pfcore
from pfcore.algorithms.registry import make_algorithm, read_options
from pfcore.backends.loading import load_model
from pfcore.backends.shipping import ship
from pfcore.distributions import Dirac, Gamma, Independent, Normal, Poisson, Uniform, VonMises
from pfcore.errors import ModelError, PfcoreError
from pfcore.models import Benes, Growth, LinearGaussian
from pfcore.models.record import Record

PLANE = LinearGaussian([[0.8, 0.3], [-0.2, 0.7]], [[0.5, 0.2], [0.2, 0.4]], [[1, 0], [0.5, 1]], 0.6)
PLANE_Y = [[1.5, 0.3], [np.nan, 2.0], [np.nan, np.nan], [-1.5, -2.0], [-1.0, 0.5]]
Y = [1.0, 0.2, np.nan, 2.5, 1.5]
BACKENDS = ["numpy", "compiled"]


class Walk(pfcore.Model):
    def initial(self):
        return Normal(0, 1)

    def transition(self, x, t):
        return Normal(x, 1)

    def observation(self, x, t):
        return Normal(x, 1)


def walk(**members):
    return type("Walk", (Walk,), members)()


class Driven(pfcore.Model):
    observe_initial = True

    def initial(self):
        return Uniform(-1, 2)

    def transition(self, x, t, dt, u):
        return Normal(0.5 * x + u["push"] + 0.1 * t, math.sqrt(dt))

    def observation(self, x, t, x_previous, y_previous):
        return Normal(x - (0.3 * x_previous if t > 0 else 0), 1 if math.isnan(y_previous) else 2)


class Outbreak(pfcore.Model):
    state_names = ("I", "H")
    accumulators = ("H",)
    max_dt: float = 0.5

    def initial(self):
        return Independent(Poisson(40), Dirac(0))

    def step(self, x, t, dt, rng):
        recovered = rng.binomial(x[0], 0.1 * dt)
        return x[0] + rng.poisson(0.1 * x[0] * dt) - recovered, x[1] + recovered

    def observation(self, x, t):
        return Normal(x[1] / 4, 1)


UNEVEN = {"times": [0.5, 1.0, 2.0, 2.2, 3.1], "start": 0}
CASES = {
    "growth": (Growth(), [27.0, 7.4, np.nan, 0.9, 5.5], {}),
    "plane": (PLANE, PLANE_Y, {}),
    "guided": (PLANE, PLANE_Y, {"proposal": "guided"}),
    "rows": (Driven(), Y, {"times": UNEVEN["times"], "covariates": {"push": [0, 1, -1, 2, 0]}}),
    "sub-steps": (Outbreak(), Y, UNEVEN),
    "no noise": (walk(transition=lambda self, x, t: Dirac(0.9 * x)), Y, {}),
}


def sqmc(model, y, n, count=1, **options):
    return pfcore.run_filter(model, y, n, count, algorithm="sqmc", **options)


@pytest.mark.parametrize("case", CASES)
def test_the_compiled_run_is_the_numpy_one(case):
    model, y, options = CASES[case]
    for n in (1, 13, 256, 1100):
        plain, fast = (sqmc(model, y, n, 2, backend=backend, **options) for backend in BACKENDS)
        assert (plain.backend, fast.backend) == tuple(BACKENDS)
        assert (fast.status == 1).all()
        for name in plain:
            np.testing.assert_allclose(fast[name], plain[name], rtol=1e-9, atol=1e-10, err_msg=name)


@pytest.mark.parametrize(("case", "n"), [("growth", 24), ("plane", 8), ("guided", 3)])
def test_the_likelihood_is_unbiased(case, n):
    model, y, options = CASES[case]
    exact = float(pfcore.exact_filter(model, y).log_predictive.sum())
    ratio = np.exp(sqmc(model, y, n, 40_000, **options).log_likelihood.values - exact)
    error = ratio.std() / len(ratio) ** 0.5
    assert abs(ratio.mean() - 1) < 4 * error < 0.05


@pytest.mark.parametrize("case", ["growth", "plane", "guided"])
def test_the_error_falls_faster_than_monte_carlos(case):
    """Over this ladder a particle filter's mean square error falls 64 times."""
    model, y, options = CASES[case]
    exact = pfcore.exact_filter(model, y).expectation.values
    errors = [((sqmc(model, y, n, 100, **options).estimate.values - exact) ** 2) for n in (100, 6400)]
    few, many = (error.mean(axis=(1, 2)) for error in errors)
    error = math.hypot(few.std() / few.mean(), many.std() / many.mean()) / 10
    assert math.log(few.mean() / many.mean() / 64) > 4 * error


@pytest.mark.parametrize(
    ("model", "options", "backend"),
    [
        (Outbreak(), UNEVEN, "compiled"),
        (*CASES["rows"][::2], "compiled"),
        (walk(transition=lambda self, x, t: Gamma(1 + abs(x), 0.5)), {}, "numpy"),
    ],
)
def test_it_has_the_particle_filters_limit_and_less_spread(model, options, backend):
    ours = sqmc(model, Y, 1024, 20, **options)
    assert ours.backend == backend
    theirs = pfcore.run_filter(model, Y, 1024, 400, resampling="systematic", **options)
    a, b = (np.column_stack([runs.estimate[:, -1], runs.log_likelihood]) for runs in (ours, theirs))
    assert (abs(a.mean(0) - b.mean(0)) < 4 * np.sqrt(a.var(0) / 20 + b.var(0) / 400)).all()
    assert (a.var(0) < b.var(0) / 2).all()


def test_a_run_depends_on_its_key_alone():
    model, y, _ = CASES["growth"]
    together = sqmc(model, y, 50, 4).estimate.values
    np.testing.assert_array_equal(sqmc(model, y, 50, [3, 1]).estimate, together[[3, 1]])
    others = [sqmc(model, y, 50, 4, **key).estimate.values for key in ({"seed": 1}, {"record": 1})]
    assert len(np.unique([together, *others])) == 3 * together.size


def algorithm(model, **options):
    record = Record(np.array(Y)[:, None])
    options = read_options({"algorithm": "sqmc"} | options)
    return make_algorithm(load_model(model, record), record, None, options), record


@pytest.mark.parametrize("backend", BACKENDS)
def test_it_travels_to_a_worker(backend):
    here, record = algorithm(Growth(), backend=backend, proposal="guided")
    assert 0 < here.cost(100).seconds < here.cost(10**4).seconds
    runs = [item.run(record, 40, np.arange(2), 0).values for item in (here, pickle.loads(ship(here)))]
    np.testing.assert_array_equal(runs[0]["estimate"], runs[1]["estimate"])


def test_its_theory_predicts_no_constant():
    theory = algorithm(Growth())[0].theory()
    assert (theory.faster, theory.likelihood, theory.weights) == (True, "unbiased", "bootstrap")
    assert not theory.has_predicted_variance
    mistaken = algorithm(Growth(), parameters={"process_variance": 3})[0].theory()
    assert mistaken.likelihood == "biased"
    assert "process_variance" in mistaken.biases[0][0]


def test_a_filter_believes_its_parameters():
    believed = sqmc(Growth(), Y, 32, parameters={"process_variance": 3})
    np.testing.assert_array_equal(believed.estimate, sqmc(Growth(process_variance=3), Y, 32).estimate)


def test_a_collapse_is_counted():
    model = walk(observation=lambda self, x, t: Uniform(x - 0.5, x + 0.5))
    plain, fast = (sqmc(model, Y, 4, 30, backend=backend) for backend in BACKENDS)
    assert set(fast.status.values) == {1, 2}
    for name in plain:
        np.testing.assert_allclose(fast[name], plain[name], rtol=1e-9, err_msg=name)
    lost = fast.where(fast.status == 2, drop=True)
    assert np.isnan(lost.estimate[:, -1]).all()
    assert (lost.log_likelihood == -np.inf).all()


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("members", "options"),
    [
        ({"transition": lambda self, x, t: Normal(x, 1.5 - t)}, {}),
        ({"transition": lambda self, x, t, rng: x + rng.normal(0, 1.5 - t)}, {}),
        ({"observation": lambda self, x, t: Normal(math.sqrt(x + 100 * (2 - t)), 1)}, {}),
        ({"proposal": lambda self, x, y, t: Normal(x, 2.5 - t)}, {"proposal": "guided"}),
        ({}, {"functionals": ["x", "log(x)"]}),
    ],
)
def test_a_fault_is_named_as_by_the_particle_filter(members, options, backend):
    messages = []
    for name in ("sqmc", "particle"):
        with pytest.raises(ModelError, match="in replication 3 with N = 600") as caught:
            pfcore.run_filter(walk(**members), Y, 600, [3], algorithm=name, backend=backend, **options)
        messages.append(re.sub(r"-?\d\.\d{3,}\S*", "a number", str(caught.value)))
    assert messages[0] == messages[1]


@pytest.mark.parametrize(
    "options",
    [
        *({name: 0.5} for name in ("threshold", "mixing", "ess_threshold", "jitter", "alpha")),
        *({name: 2} for name in ("move", "max_redraws", "threads", "variance")),
        *({"resampling": name} for name in ("multinomial", "systematic")),
        {"smoother": {"lag": 2}},
        {"threshold": np.ones(5)},
        {"estimate": "resampled"},
    ],
)
def test_an_option_without_theory_is_refused_with_the_reason(options):
    with pytest.raises(PfcoreError, match=rf"^{next(iter(options))}: cannot be combined with .*sqmc; \w+"):
        sqmc(Walk(), Y, 8, **options)


def test_every_option_of_the_particle_filter_is_taken_at_its_default():
    defaults = read_options({}).model_dump(exclude={"algorithm", "resampling"})
    assert read_options(defaults | {"algorithm": "sqmc"}).changed() == {"algorithm": "sqmc"}


def rejecting(self, x, t, rng):
    new = rng.normal(x, 1)
    while new < -5:
        new = rng.normal(x, 1)
    return new


class Arrays(pfcore.ArrayModel):
    def initial(self, n, rng):
        return rng.normal(size=n)

    def transition(self, x, t, rng):
        return x + rng.normal(size=len(x))

    def log_likelihood(self, x, y, t):
        return -((x - y) ** 2)


class Fine(Outbreak):
    max_dt: float = 1 / 130


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (walk(transition=rejecting), {}, "fixed number of .*Walk.transition.* draws in a loop"),
        (walk(transition=lambda self, x, t: VonMises(x, 1)), {}, r"by rejection \(Von Mises\)"),
        (Arrays(), {}, "an ArrayModel such as Arrays makes its own draws"),
        (Fine(), {}, "Fine.step makes 260 in 130 sub-steps"),
        (LinearGaussian(np.eye(31) / 2, 1, np.eye(31)[:1]), {}, "at most 30 components"),
        (Benes(), {"horizon": 1}, "does not apply to Benes, a Diffusion"),
        (Walk(), {"proposal": "guided"}, "needs Walk to have `def proposal"),
        (Growth(), {"proposal": "auxiliary"}, "sqmc has no auxiliary form"),
        (walk(initial=lambda self: Gamma(2, 1)), {"backend": "compiled"}, "gamma draws has no compiled form"),
    ],
)
def test_a_model_that_it_cannot_serve_is_refused_with_the_reason(model, options, words):
    with pytest.raises(PfcoreError, match=words):
        sqmc(model, [1.0, 0.5], 8, **options)
