"""Models that draw with `rng` and move in sub-steps mean the same compiled, in NumPy and in plain Python."""

import math
import pickle

import numpy as np
import pytest
from compiled import compile_function
from scipy import stats

import pfcore
from pfcore.compiler.models.traced import trace_model
from pfcore.compiler.tracing.evaluator import Evaluator
from pfcore.compiler.tracing.graph import in_order, substitute
from pfcore.compiler.tracing.noise import SymbolicNoise
from pfcore.distributions import Binomial, Dirac, Distribution, Independent, Normal, Poisson
from pfcore.models.calling import PlainModel, row_reader
from pfcore.models.record import Record

RECORD = Record(np.zeros((1, 1)), times=np.array([1.5]), start=0.0)


class Walk(pfcore.Model):
    def initial(self):
        return Normal(0.0, 1.0)

    def observation(self, x, t):
        return Normal(x, 1.0)


def walk(**members):
    return type("Mine", (Walk,), members)()


class Epidemic(pfcore.Model):
    state_names = ("S", "I", "H")
    accumulators = ("H",)
    max_dt: float = 1 / 7

    def initial(self):
        return Independent(Dirac(300), Dirac(10), Dirac(5))

    def step(self, x, t, time, dt, rng):
        susceptible, ill, cases = x
        contact = 3.0 if time % 1 < 0.5 else 1.0
        infected = rng.binomial(susceptible, 1 - math.exp(-contact * ill / 310 * dt))
        recovered = Binomial(ill, 1 - math.exp(-dt)).sample(rng)
        return susceptible - infected, ill + infected - recovered, cases + recovered

    def observation(self, x, t):
        return Poisson(0.5 * x[2] + 0.1)


def three_ways(model, x, n=3000):
    """Draws of the next state, (component, draw): compiled, in NumPy, and in Python on NumPy's Generator."""
    traced, plain, rng = (
        pickle.loads(pickle.dumps(trace_model(model))),
        PlainModel(model),
        np.random.default_rng(1),
    )
    at = {traced.t: 0.0, **dict(zip(traced.row_symbols, traced.row_values(RECORD)[0], strict=True))}
    values = substitute(SymbolicNoise().draw(traced.transition)[0], at)
    compiled = compile_function(values, traced.x)(*np.repeat([x], n, axis=0).T)
    in_numpy = Evaluator(values)(dict(zip(traced.x, x, strict=True)), rng, n)
    plain.initial(rng)
    row = row_reader(model, RECORD)(0)
    return (
        np.array(compiled),
        np.array([np.broadcast_to(item, n) for item in in_numpy]),
        np.array([plain.advance(x, row, rng) for _ in range(n // 3)]).T,
    )


def assert_one_law(model, x):
    compiled, in_numpy, plain = three_ways(model, x)
    for a, b in (*zip(compiled, plain, strict=True), *zip(compiled, in_numpy, strict=True)):
        assert stats.ks_2samp(a.round(9), b.round(9), method="asymp").pvalue > 1e-5


def test_an_epidemic_in_sub_steps():
    assert_one_law(Epidemic(), [300.0, 10.0, 1000.0])


def every_draw(x, rng):
    return np.hstack(
        [
            [rng.random(), rng.uniform(-1, x), rng.standard_normal(), rng.exponential(x), rng.gamma(0.4, x)],
            [rng.beta(0.5, x), rng.poisson(lam=x), rng.binomial(10 * x + 0.5, 0.3), rng.standard_t(x)],
            [rng.negative_binomial(x, 0.3), rng.lognormal(1, x), rng.vonmises(3, x), rng.geometric(0.3)],
            [rng.choice(4), rng.choice([x, -1.0, 7.0], p=[0.2, 0.5, 0.3]), rng.integers(2, 5)],
            [rng.laplace(1, x), rng.chisquare(x), rng.gamma(x - 2)],
            rng.normal([0, 5], x, size=(2, 2)).sum(axis=0),
            rng.multinomial(20, [0.2, 0.5, 0.1]),
            rng.multivariate_normal([x, 0], [[1, 0.8], [0.8, 2]]) @ np.array([[1, 1], [-1, 1]]),
        ]
    )


def test_rng_has_the_meanings_of_numpy():
    model = walk(
        initial=lambda self, rng: np.zeros(26),
        transition=lambda self, x, t, rng: every_draw(x[0], rng),
        observation=lambda self, x, t: Normal(x[0], 1),
    )
    assert_one_law(model, [2.0] * 26)


class Folded(Distribution):
    scale: float

    def draw(self, noise):
        z = noise.normal()
        return self.scale * (-z if z < 0 else z)


class TwoSided(Distribution):
    scale: float

    def draw(self, noise):
        u = noise.uniform()
        return self.scale * (math.log(2 * u) if u < 0.5 else -math.log(2 - 2 * u))


@pytest.mark.parametrize(("law", "exact"), [(Folded, stats.halfnorm), (TwoSided, stats.laplace)])
def test_a_branch_on_a_draw(law, exact):
    for (drawn,) in three_ways(walk(transition=lambda self, x, t: law(x)), [2.0]):
        assert stats.kstest(drawn, exact(scale=2).cdf).pvalue > 1e-4


def test_sub_steps_follow_the_rows_and_cost_nothing_to_compile():
    def counting(max_dt):
        return walk(
            max_dt=max_dt,
            state_names=("steps", "clock"),
            accumulators=("steps",),
            initial=lambda self: Dirac([0, 0]),
            step=lambda self, x, t, time, dt: (x[0] + 1, time + dt),
            observation=lambda self, x, t: Normal(x[0], 1),
        )

    record = pfcore.simulate(counting(1 / 7), 3, times=[1.0, 1.1, 3.1], start=0)
    np.testing.assert_allclose(record.state, [[7, 1.0], [1, 1.1], [14, 3.1]])
    assert len({len(in_order(trace_model(counting(h)).transition.numbers())) for h in (0.1, 0.001)}) == 1


def test_a_step_may_return_a_law():
    def step(self, x, t, dt):
        return Normal(x, math.sqrt(dt))

    assert trace_model(walk(step=step)).has_transition_density
    for (drawn,) in three_ways(walk(step=step, max_dt=0.2), [2.0]):
        assert stats.kstest(drawn, stats.norm(2, math.sqrt(1.5)).cdf).pvalue > 1e-4


def test_simulation_feeds_back_the_last_state_and_observation():
    def observation(self, x, t, x_previous, y_previous):
        return Dirac([x, 0]) if t == 0 else Dirac([y_previous[0] + x, x_previous])

    model = walk(observe_initial=True, transition=lambda self, x, t: Normal(x, 1), observation=observation)
    record = pfcore.simulate(model, 5)
    x = record.state.values[:, 0]
    np.testing.assert_allclose(record.observation, np.transpose([np.cumsum(x), [0, *x[:-1]]]))


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
def test_a_failure_inside_a_sub_step_is_named(backend):
    model = walk(max_dt=0.25, step=lambda self, x, t, time, rng: x + rng.poisson(1.6 - time))
    with pytest.raises(pfcore.PfcoreError, match=r"at time 1\b.*rng.poisson's lam is -0.15, but"):
        pfcore.run_filter(model, [0.0, 1.0, 2.0], 20, backend=backend)


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"step": lambda self, x, t, rgn: x}, 'does not know "rgn".*did you mean "rng"'),
        ({"step": lambda self, x, t: (x, x)}, "Mine.step.*2 components.*has 1"),
        ({"step": lambda self, x, t: None}, "Mine.step.*returns nothing"),
        ({"step": lambda self, x, t, rng: x - Binomial(3, 0.5)}, r"Binomial\(...\).sample\(rng\)"),
        ({"step": lambda self, x, t: x, "max_dt": 0}, "max_dt must be a positive number"),
        ({"state_names": ("a", "b")}, "2 names.*1 component"),
        ({"state_names": ("a b",)}, "cannot stand in a functional"),
        ({"state_names": ("cases",), "accumulators": ("case",)}, '"case" is not a state; did you mean'),
    ],
)
def test_bad_input_is_named(members, words):
    with pytest.raises(pfcore.PfcoreError, match=words):
        trace_model(walk(**members))


def test_a_field_called_size_is_explained():
    with pytest.raises(pfcore.PfcoreError, match=r"field called size.*rename it"):
        type("Counts", (Distribution,), {"__annotations__": {"size": float, "p": float}})


class Rejecting(Distribution):
    concentration: float

    def draw(self, noise):
        while True:
            angle = math.pi * (2 * noise.uniform() - 1)
            if math.log(noise.uniform()) < self.concentration * (math.cos(angle) - 1):
                return angle


def test_a_rejection_loop():
    for (drawn,) in three_ways(walk(transition=lambda self, x, t: Rejecting(x)), [50.0]):
        assert stats.kstest(drawn, stats.vonmises(50).cdf).pvalue > 1e-4


def test_gillespie_inside_sub_steps():
    def step(self, x, t, dt, rng):
        clock = 0.0
        while x > 0:
            clock += rng.exponential(1 / (0.4 * x))
            if clock > dt:
                break
            x -= 1
        return x

    for (drawn,) in three_ways(walk(step=step, max_dt=0.5), [400.0]):
        exact = stats.binom(400, math.exp(-0.6))
        assert abs(drawn.mean() - exact.mean()) < 4.5 * exact.std() / math.sqrt(len(drawn))
        assert abs(drawn.var() / exact.var() - 1) < 4.5 * math.sqrt(2 / len(drawn))
