"""The vector samplers and special functions, across the switches between their methods."""

import numpy as np
import pytest
from compiled import compile_function
from scipy import special, stats

from pfcore.compiler.llvm.code import Code
from pfcore.compiler.llvm.routine import Count, Reals, Routine
from pfcore.compiler.numerics.counts import EXPAND_FROM, ROUGH_ERROR, SEARCH_BELOW, TINY_BELOW, rough_ndtri
from pfcore.compiler.numerics.variates import draw
from pfcore.compiler.tracing.graph import apply, symbol

SIZE = 200_000


def cases():
    """Means on both sides of each switch in one vector, and uniforms far into both tails."""
    rng = np.random.default_rng(0)
    centres = rng.choice([TINY_BELOW / 2, EXPAND_FROM, SEARCH_BELOW], SIZE // 100).repeat(100)
    mean = centres * np.exp(rng.normal(size=SIZE) * rng.choice([0.02, 0.3, 3], SIZE // 50).repeat(50))
    tail = 10 ** rng.uniform(-9, -1, SIZE)
    return rng, mean, np.choose(rng.integers(4, size=SIZE), [tail, 1 - tail, *rng.random((2, SIZE))])


def are_quantiles(counts, u, law):
    return (law.cdf(counts - 1) < u + 1e-13) & (u - 1e-13 <= law.cdf(counts))


def test_a_poisson_draw_is_the_quantile_of_its_uniform():
    _, mean, u = cases()
    mean = np.minimum(mean, 1e5)  # SciPy's tails lose digits beyond
    counts = draw("poisson", u, mean)
    assert are_quantiles(counts, u, stats.poisson(mean)).all()
    assert not are_quantiles(counts, u, stats.poisson(mean * (1 + 1e-5))).all()


def test_a_binomial_draw_is_the_quantile_of_its_uniform():
    rng, mean, u = cases()
    p = rng.random(SIZE) ** rng.choice([1, 3], SIZE) + 1e-6 * rng.random(SIZE)
    p = p.clip(1e-4, 1 - 1e-4)
    trials = np.minimum(np.rint(mean / np.minimum(p, 1 - p)), 1e8)
    assert are_quantiles(draw("binomial", u, trials, p), u, stats.binom(trials, p)).all()


@pytest.mark.parametrize("mean", [0.01, 0.2, 0.5, 12, 14.1, 24, 47.9, 57.3, 1000, 10**5])
@pytest.mark.parametrize("p", [0, 0.1, 0.5])
def test_counts_step_exactly_at_each_jump_of_the_distribution_function(mean, p):
    parameters = (np.ceil(mean / p), p) if p else (mean,)
    name, law = ("binomial", stats.binom(*parameters)) if p else ("poisson", stats.poisson(mean))
    counts = np.arange(law.ppf(1e-9), law.isf(1e-9))
    np.testing.assert_array_equal(draw(name, law.cdf(counts) - 1e-12, *parameters), counts)
    np.testing.assert_array_equal(draw(name, law.cdf(counts) + 1e-12, *parameters), counts + 1)


def test_the_rough_normal_quantile_keeps_its_bound():
    @Routine
    def rough(code: Code, size: Count, values: Reals):
        with code.loop(size) as i:
            values[i] = rough_ndtri(values.load(i))

    exact = np.linspace(-4.5, 4.5, 2**16)
    rough(len(exact), found := special.ndtr(exact))
    assert not np.isnan(found[abs(exact) < 4]).any()
    assert np.nanmax(abs(found - exact)) < 0.6 * ROUGH_ERROR


@pytest.mark.parametrize("shape", [0.355, 1, 2.5])
def test_gamma_draws_have_the_right_tails(shape):
    """The squeezes decide the tries far from the mode, so the bins are finest there."""
    edges = special.ndtr(np.r_[-np.inf, np.linspace(-4, 4, 33), np.inf])
    drawn = draw("gamma", np.random.default_rng(3).random(10 * SIZE), shape)
    for factor, fits in ((1, True), (1.02, False)):
        counts, _ = np.histogram(drawn, stats.gamma(shape * factor).ppf(edges))
        assert (stats.chisquare(counts, np.diff(edges) * len(drawn)).pvalue > 1e-5) == fits


def test_gamma_draws_of_mixed_shapes():
    rng = np.random.default_rng(1)
    shapes = rng.choice([0.05, 0.999, 1, 1.5, 30, 1e12], 3 * SIZE)
    drawn = draw("gamma", rng.random(shapes.size), shapes)
    for shape in np.unique(shapes):
        assert stats.kstest(drawn[shapes == shape], stats.gamma(shape).cdf).pvalue > 1e-5
    assert stats.kstest(drawn[shapes == 1], stats.gamma(1.03).cdf).pvalue < 1e-5


@pytest.mark.parametrize("name", ["poisson", "binomial", "gamma", "von_mises"])
def test_any_input_ends_and_no_lane_affects_another(name):
    edges = [np.nan, -1, np.inf, 0, 5e-324, 1e-17, 0.5, 1, 23, 30, 1e17, 1e308]
    u, a, b = (grid.ravel() for grid in np.meshgrid([2.0**-53, 0.3, 1 - 2.0**-53], edges, edges))
    parameters = (a, b) if name == "binomial" else (a,)
    drawn = draw(name, u, *parameters)
    valid = (a > 0 if name == "gamma" else a >= 0) & (a < np.inf)
    valid &= (b >= 0) & (b <= 1) if name == "binomial" else True
    np.testing.assert_array_equal(np.isfinite(drawn), valid)
    np.testing.assert_array_equal(drawn, [draw(name, *row) for row in zip(u, *parameters, strict=True)])
    draw(name, np.resize(edges, len(u)), *parameters)


RNG = np.random.default_rng(2)
REALS = np.r_[RNG.normal(size=9000) * np.repeat([1e-5, 1, 8], 3000), 0, 1e5, -1e5, np.inf, -np.inf, np.nan]
POSITIVE = np.r_[
    np.exp(RNG.uniform(-700, 700, 3000)), RNG.uniform(0, 12, 9000), np.arange(20), np.inf, np.nan
]
CHANCES = np.r_[RNG.random(5000), 10 ** RNG.uniform(-320, 0, 3000), 0, 1, 2, np.nan]


@pytest.mark.parametrize(
    ("name", "peer", "points", "rtol", "atol"),
    [
        ("lgamma", special.gammaln, np.r_[POSITIVE, -2.5, -3], 4e-15, 1e-15),
        ("erf", special.erf, REALS, 2e-15, 0),
        ("erfc", special.erfc, REALS, 2e-13, 1e-300),
        ("log_ndtr", special.log_ndtr, REALS, 4e-13, 1e-300),
        ("ndtri", special.ndtri, CHANCES, 4e-15, 0),
        ("ndtri_exp", special.ndtri_exp, np.r_[-POSITIVE[~(POSITIVE > 1e3)], -np.inf], 1e-13, 1e-15),
    ],
)
def test_special_functions(name, peer, points, rtol, atol):
    x = symbol("x")
    np.testing.assert_allclose(compile_function([apply(name, x)], [x])(points)[0], peer(points), rtol, atol)


def test_powers_are_accurate_and_exact_where_pythons_are():
    x, y = symbol("x"), symbol("y")
    power = compile_function([x**y], [x, y])
    bases, exponents = np.meshgrid(
        np.r_[POSITIVE[::40], 0, -2, np.inf], [*RNG.normal(0, 4, 50), 0, 3, np.nan]
    )
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(power(bases, exponents)[0], bases**exponents, rtol=2e-15)
    np.testing.assert_array_equal(power([2, 4, 81, 10, 0], [-3, 1.5, 0.25, 2, 0.9])[0], [0.125, 8, 3, 100, 0])
