"""Properties of every resampling scheme."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import pfcore
from pfcore.compiler.numerics.streams import Purpose, start_streams
from pfcore.compiler.resampling import COMPILED_SCHEMES, capacity, scheme_routine
from pfcore.resampling import SCHEMES as DEFINITIONS

SCHEMES = tuple(COMPILED_SCHEMES)
UNBIASED = [name for name in SCHEMES if name != "deterministic"]
WEIGHTS = np.array(
    [0, 0.31, 0.02, 0, 0.4, 1.7, 0.55, 0.9, 0.05, 3.3, 0.6, 0.1, 0.75, 0.2, 1.0, 0.45, 0.8, 2.2, 0]
)
SHARES = WEIGHTS / WEIGHTS.sum() * len(WEIGHTS)
weight_lists = st.lists(
    st.sampled_from([0.0, 5e-324, 1e-300, 1e-17, 0.1, 1.0, 1e308]) | st.floats(0, 10), min_size=1, max_size=70
).filter(any)


def raw(scheme, weights, total, repeats):
    """Offspring counts from the routine itself, given any total, and with rubbish beyond the weights."""
    n, room = len(weights), capacity(scheme, len(weights))
    stream, parents, scratch = (
        start_streams(Purpose.RESAMPLING, 0),
        np.zeros(room, np.int32),
        np.full(room, np.nan),
    )
    padded = np.r_[weights, np.full(room - n, np.nan)]
    counts = np.empty((repeats, n), int)
    for row in counts:
        size = int(scheme_routine(scheme)(n, n, padded.copy(), total, stream, scratch, parents))
        row[:] = np.bincount(parents[:size], minlength=n)
    return counts


@pytest.fixture(scope="module")
def counts():
    return {scheme: raw(scheme, WEIGHTS, WEIGHTS.sum(), 10_000) for scheme in UNBIASED}


@pytest.mark.parametrize("scheme", SCHEMES)
@settings(max_examples=150)
@given(weights=weight_lists, seed=st.integers(0, 2**64 - 1))
@example(weights=[3.0], seed=0)
@example(weights=[0.1] * 10 + [0.0] * 30, seed=0)
def test_range_total_and_bounds(scheme, weights, seed):
    weights = np.array(weights)
    parents, n = pfcore.resample(weights, scheme, seed=seed), len(weights)
    assert ((parents >= 0) & (parents < n)).all()
    assert (weights[parents] > 0).all()
    assert len(parents) == n or scheme == "branching"
    relative = weights / weights.max()
    excess = np.bincount(parents, minlength=n) - relative / relative.sum() * n
    bounds = {"multinomial": (n, n), "killing": (n, n), "residual": (1, n), "stratified": (2, 2)}
    fewest, most = bounds.get(scheme, (1, 1))
    assert ((excess > -fewest - 1e-9) & (excess < most + 1e-9)).all()


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("error", [-0.05, -1e-16, 1e-15, 0.05])
def test_a_sum_that_is_off_stays_in_range(scheme, error):
    found = raw(scheme, WEIGHTS, WEIGHTS.sum() * (1 + error), 300)
    assert not found[:, WEIGHTS == 0].any()
    assert scheme == "branching" or (found.sum(axis=1) == len(WEIGHTS)).all()


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("n", [1, 16, 49, 100_003])
def test_equal_weights_and_one_that_holds_everything(scheme, n):
    if scheme != "multinomial":
        np.testing.assert_array_equal(pfcore.resample(np.full(n, 0.1), scheme), np.arange(n))
    for holder in (0, n // 2, n - 1):
        np.testing.assert_array_equal(pfcore.resample(np.arange(n) == holder, scheme), np.full(n, holder))


def within_error(sample, expected):
    return abs(sample.mean(axis=0) - expected) <= 4.5 * sample.std(axis=0) / np.sqrt(len(sample)) + 1e-12


def known_variance(scheme):
    n, fractions = len(SHARES), SHARES % 1
    if scheme == "stratified":
        edges, strata = np.r_[0, SHARES.cumsum()], np.arange(n)[:, None]
        overlaps = np.diff(np.clip(edges - strata, 0, 1))
        return (overlaps * (1 - overlaps)).sum(axis=0)
    killed = 1 - WEIGHTS / WEIGHTS.max()
    p, bernoulli = SHARES / n, killed * (1 - killed)
    return {
        "killing": bernoulli * (1 - 2 * p) + killed.sum() * p * (1 - p) + p * p * bernoulli.sum(),
        "multinomial": SHARES * (1 - SHARES / n),
        "residual": fractions * (1 - fractions / fractions.sum()),
    }.get(scheme, fractions * (1 - fractions))


@pytest.mark.parametrize("scheme", UNBIASED)
def test_counts_are_unbiased_with_the_known_variance(scheme, counts):
    assert within_error(counts[scheme], SHARES).all()
    assert within_error((counts[scheme] - SHARES) ** 2, known_variance(scheme)).all()
    other = "systematic" if scheme in ("multinomial", "residual", "stratified") else "stratified"
    assert not within_error((counts[scheme] - SHARES) ** 2, known_variance(other)).all()


@pytest.mark.parametrize(
    ("scheme", "negative"), [("tree", True), ("ssp", True), ("branching", True), ("systematic", False)]
)
def test_which_schemes_have_no_positive_correlation(scheme, negative, counts):
    excess = counts[scheme] - SHARES
    products = np.triu(excess[:, :, None] * excess[:, None, :], 1)
    assert ((products.mean(axis=0) < 0) | within_error(products, 0)).all() == negative


def test_a_branching_population_varies(counts):
    assert within_error(
        (counts["branching"].sum(axis=1) - len(SHARES)) ** 2, known_variance("branching").sum()
    )


def test_deterministic_ignores_the_seed():
    assert len({tuple(pfcore.resample(WEIGHTS, "deterministic", seed=seed)) for seed in range(5)}) == 1


def test_multinomial_counts_in_a_large_population():
    weights = np.tile([1.0, 0, 3, 0.001, 16], 100_000)
    found = np.bincount(pfcore.resample(weights), minlength=len(weights))[4::5]
    expected = np.diff(np.r_[0, stats.binom.cdf(range(10), len(weights), 16 / weights.sum()), 1]) * len(found)
    assert stats.chisquare(np.bincount(found.clip(0, 10)), expected).pvalue > 1e-4


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        ([1, -1e-300], "index 1 is negative"),
        ([np.nan, 1], "index 0 is NaN"),
        ([1, np.inf], "infinite"),
        ([0, 0], "all are zero"),
        ([], "shape"),
        ([[1, 2]], "shape"),
        (["a"], "numbers"),
    ],
)
def test_bad_weights_are_refused(weights, words):
    with pytest.raises(pfcore.PfcoreError, match=words):
        pfcore.resample(weights)


def test_an_unknown_scheme_gets_the_nearest_name():
    with pytest.raises(pfcore.PfcoreError, match='did you mean "systematic"'):
        pfcore.resample([1], "sistematic")


def test_ssp_has_the_joint_law_of_its_definition(counts):
    rng = np.random.default_rng(0)
    draws = (DEFINITIONS["ssp"].draw(SHARES / len(SHARES), len(SHARES), rng) for _ in range(3000))
    defined = np.array([np.bincount(parents, minlength=len(SHARES)) for parents in draws])

    def agrees(found):
        a, b = ((each - SHARES)[:, :, None] * (each - SHARES)[:, None, :] for each in (defined, found))
        error = np.sqrt(a.var(axis=0) / len(a) + b.var(axis=0) / len(b))
        return (abs(a.mean(axis=0) - b.mean(axis=0)) <= 4.5 * error + 1e-12).all()

    assert agrees(counts["ssp"])
    assert not agrees(counts["systematic"])
