"""Passes over many components, and whole models whose arrays become loops."""

import math
import threading

import numpy as np
import pytest
from compiled import compile_function
from scipy import stats

import pfcore
from pfcore import distributions
from pfcore.compiler.llvm import jit
from pfcore.compiler.llvm.memory import aligned_zeros, padded
from pfcore.compiler.models.traced import trace_model
from pfcore.compiler.numerics.streams import Purpose, start_streams
from pfcore.compiler.simd import rolling
from pfcore.compiler.simd.passes import compile_pass
from pfcore.compiler.simd.plans import LIVE, given, plan_pass, row
from pfcore.compiler.tracing.arrays import vector
from pfcore.compiler.tracing.evaluator import Evaluator
from pfcore.compiler.tracing.graph import apply, evaluate, in_order, symbol, symbols
from pfcore.compiler.tracing.noise import SymbolicNoise
from pfcore.distributions import Normal
from pfcore.distributions.vector import in_components
from pfcore.errors import PfcoreError
from pfcore.reference.structure import affine_rows


def repetitive_plan(size):
    """Scalar nodes alone, as a hand-written loop gives them."""
    x, y = [row(k) for k in range(size)], [given(2 * k) for k in range(size)]
    new = [x[k - 1] * (k + 0.5) - np.exp(x[k]) + symbol(f"normal:{3 * k}") for k in range(size)]
    new[3], new[5] = 2.5, x[0]
    misfit, holds = 0.0, 1.0
    for value, observed in zip(new, y, strict=True):
        misfit = misfit - (value - observed) ** 2
        holds = apply("logical_and", holds, abs(value) < 1e6)
    sums = [apply("where", LIVE, value, 0.0) for value in new]
    writes = {size - k: value for k, value in enumerate(new)} | {0: misfit}
    return plan_pass(writes, holds=holds, peak=misfit, sums=sums, follows_parents=True)


def run_pass(plan, size, n=37, spoiled=False):
    rng, room = np.random.default_rng(0), padded(n)
    source, target, sums = aligned_zeros(size, room), aligned_zeros(size + 1, room), np.zeros(size)
    source[:], parents = rng.normal(size=source.shape), rng.integers(n, size=room, dtype=np.int32)
    source[size // 2, parents[n - 1]] += 50 * spoiled
    stream, shared = start_streams(Purpose.FILTER, 0), rng.normal(size=2 * size)
    peak = compile_pass(plan)(n, shared, parents, source, target, aligned_zeros(room), stream, sums)
    return peak, target[:, :n], sums


def test_rolling_changes_no_bit_of_a_pass(monkeypatch):
    plan = repetitive_plan(24)
    written_out = run_pass(plan, 24)
    monkeypatch.setattr(rolling, "_LARGEST_LEFT_ALONE", 0)
    assert any(expr.op == "reduce" for expr in in_order(rolling.rolled(plan.graph.outputs)))
    for found, expected in zip(run_pass(plan, 24), written_out, strict=True):
        np.testing.assert_array_equal(found, expected)
    assert written_out[0] == written_out[1][0].max()
    assert math.isnan(run_pass(plan, 24, spoiled=True)[0])


def test_the_code_does_not_grow_with_the_state_and_needs_little_stack():
    plans = {size: repetitive_plan(size) for size in (100, 1000)}
    small, large = (compile_pass(plan).routine for plan in plans.values())
    assert len(large._module().splitlines()) == len(small._module().splitlines())
    large.load()
    results = []
    thread = threading.Thread(target=lambda: results.append(run_pass(plans[1000], 1000)))
    before = threading.stack_size(2**17)  # the state of one vector of particles is as large as this
    try:
        thread.start()
    finally:
        threading.stack_size(before)
    thread.join()
    ((_, target, sums),) = results
    np.testing.assert_allclose(sums, target[:0:-1].sum(axis=1), atol=1e-8)


class Districts(pfcore.Model):
    """After three sub-steps from 0 each part has a known law."""

    max_dt: float = 1 / 3

    def initial(self):
        return Normal(np.zeros(85), 0)

    def step(self, x, t, time, dt, rng):
        walk, total, arrivals, kept, waiting = x.reshape(5, 17)
        scale = np.arange(1, 18)
        if time < 0.9:
            walk = np.roll(walk, 1) + rng.normal(size=17)
        new = [
            walk,
            total + rng.gamma(scale, 2),
            arrivals + rng.poisson(scale),
            kept + rng.binomial(40, 1 / scale),
        ]
        return np.concatenate([*new, waiting + rng.chisquare(1, size=17) * rng.beta(1e9, 1, size=17)])

    def observation(self, x, t):
        return Normal(x[0], 1)


@pytest.mark.parametrize("in_machine_code", [True, False])
def test_arrays_are_drawn_and_carried_through_sub_steps(in_machine_code):
    traced, n = trace_model(Districts()), 3000
    values, _ = SymbolicNoise().draw(traced.transition)
    timing = {"rows:start": 0.0, "rows:dt": 1.0, "rows:substeps": 3.0}
    bindings = dict.fromkeys(traced.x, np.zeros(n)) | {symbol(name): item for name, item in timing.items()}
    if in_machine_code:
        drawn = compile_function(values, list(bindings))(*bindings.values())
    else:
        drawn = Evaluator(values)(bindings, np.random.default_rng(0), n)
    k = np.arange(1, 18)
    laws = stats.norm(0 * k, 3**0.5), stats.gamma(3 * k, scale=2), stats.poisson(3 * k)
    laws += stats.binom(120, 1 / k), stats.chi2(3 + 0 * k)
    mean, sd = (np.concatenate([getattr(law, name)() for law in laws])[:, None] for name in ("mean", "std"))
    varies = sd[:, 0] > 0
    np.testing.assert_array_equal(np.array(drawn)[~varies], 120)
    z = (np.array(drawn) - mean)[varies] / sd[varies]
    assert abs(z.mean(axis=1)).max() < 5 / n**0.5
    assert abs(z.var(axis=1) - 1).max() < 5 * (6 / n) ** 0.5
    assert abs(np.corrcoef(z) - np.eye(len(z))).max() < 5.5 / n**0.5


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
def test_an_invalid_element_of_an_array_is_named(backend):
    class Falling(pfcore.Model):
        def initial(self, rng):
            return np.arange(40.0, 20, -1)

        def transition(self, x, t, rng):
            return x - 1 + 0 * rng.poisson(x)

        def observation(self, x, t):
            return Normal(x[0], 100)

    with pytest.raises(PfcoreError, match=r"time 22.*lam is -1, but must not be negative"):
        pfcore.run_filter(Falling(), np.zeros(30), 20, backend=backend)


MATRIX = 0.9 * np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]


class Dense(pfcore.Model):
    def initial(self):
        return Normal(np.zeros(20), 1)

    def transition(self, x, t):
        return Normal(MATRIX @ x + np.cos(t), 0.5)

    def observation(self, x, t):
        return Normal(np.cumsum(x)[::4] / 2, 3)


def test_a_dense_model_agrees_with_kalmans_filter():
    y = pfcore.simulate(Dense(), 8, seed=0).observation.values.reshape(8, -1)
    exact = pfcore.exact_filter(Dense(), y).log_predictive.sum().item()
    mean, covariance, by_hand, sensor = np.zeros(20), np.eye(20), 0.0, np.tri(20)[::4] / 2
    for t, observed in enumerate(y):
        mean, covariance = MATRIX @ mean + np.cos(t), MATRIX @ covariance @ MATRIX.T + np.eye(20) / 4
        spread = sensor @ covariance @ sensor.T + 9 * np.eye(5)
        by_hand += stats.multivariate_normal(sensor @ mean, spread).logpdf(observed)
        gain = covariance @ sensor.T @ np.linalg.inv(spread)
        mean, covariance = mean + gain @ (observed - sensor @ mean), covariance - gain @ sensor @ covariance
    assert exact == pytest.approx(by_hand, abs=1e-9)
    runs = pfcore.run_filter(Dense(), y, 500, replications=40, backend="compiled")
    ratios = np.exp(runs.log_likelihood.values - exact)
    assert abs(ratios.mean() - 1) < 5 * ratios.std() / 40**0.5


def test_linear_functions_of_arrays_are_recognised():
    names, t = symbols("x", 20), symbol("t")
    x, at = vector(names), np.random.default_rng(1).normal(size=20)
    partly_fixed = np.append(x[1:], 3.0) * np.append(np.ones(19), x[0])
    values = [*(x @ (MATRIX * t) - 1), *(x.reshape(4, 5) @ MATRIX[:5]).sum(axis=0), x.sum(), *partly_fixed]
    rows = np.array([evaluate(items, {t: 2.0}) for items in affine_rows(values, names)], float)
    expected = evaluate(values, dict(zip(names, at, strict=True)) | {t: 2.0})
    np.testing.assert_allclose(rows @ np.append(at, 1), expected, atol=1e-12)
    for value in (x @ x, x.max(), (MATRIX @ np.tanh(x))[0], (x * x)[3]):
        assert affine_rows([value], names) is None


def test_a_model_that_would_compile_for_minutes_is_refused_at_once():
    class Endless(pfcore.Model):
        def initial(self):
            return Normal(0, 1)

        def transition(self, x, t):
            for k in [1, 2] * 750:
                x = math.sin(x) + k
            return Normal(x, 1)

        def observation(self, x, t):
            return Normal(x, 1)

    assert "over a minute to compile" in trace_model(Endless()).why_not_compiled
    assert trace_model(Dense()).why_not_compiled is None


def test_an_unknown_kind_of_cpu_is_an_error(monkeypatch):
    monkeypatch.setenv("PFCORE_CPU", "pentium9")
    with pytest.raises(PfcoreError, match=r"PFCORE_CPU is 'pentium9'.*generic"):
        jit._target.__wrapped__()
    monkeypatch.setenv("PFCORE_CPU", "AVX2")
    if "+avx2" in jit._target().features:
        assert jit._target.__wrapped__().cpu == "x86-64-v3"


@pytest.mark.parametrize(
    "law",
    [
        lambda a: Normal(a, np.arange(1, 21)),
        lambda a: distributions.NegativeBinomial(a, 3),
        lambda a: distributions.Binomial(np.arange(20), a / 4),
        lambda a: distributions.Gamma(a, a[::-1]),
        lambda a: distributions.StudentT(a, 1, 2),
    ],
)
def test_many_channels_share_one_formula(law):
    x, y, at = symbols("x", 20), symbols("y", 20), np.linspace(0.5, 3, 20)
    observed = np.where(np.arange(20) == 7, np.nan, np.arange(20) // 2 + 1)
    observed[0] = np.nan
    density = in_components(law(vector(x))).marginal_log_density(y, [np.isnan(item) for item in y])
    assert density.op == "reduce"
    (found,) = evaluate([density], dict(zip([*x, *y], [*at, *observed], strict=True)))
    assert found == pytest.approx(np.sum(law(at).log_density(np.nan_to_num(observed))[~np.isnan(observed)]))
