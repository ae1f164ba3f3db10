"""The schemes in NumPy: what each promises, and the same law of offspring as the compiled ones."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chi2_contingency

import pfcore
from pfcore.resampling import SCHEMES

WEIGHTS = np.array([0.07, 0.0, 0.33, 0.12, 0.29, 0.19])
ROUNDING = ("systematic", "tree", "ssp", "deterministic", "branching")


def offspring(name, weights, count, seed=0):
    rng, n = np.random.default_rng(seed), len(weights)
    return np.array([np.bincount(SCHEMES[name].draw(weights, n, rng), minlength=n) for _ in range(count)])


def same_law(first, second):
    """The p-value of a test that two samples of offspring vectors have one law."""
    counts = [Counter(map(tuple, sample)) for sample in (first, second)]
    common = [key for key in counts[0] | counts[1] if counts[0][key] + counts[1][key] >= 20]
    table = np.array([[each[key] for key in common] for each in counts])
    table = np.c_[table, [len(first), len(second)] - table.sum(axis=1)]
    return chi2_contingency(table[:, table.any(axis=0)]).pvalue


@pytest.mark.parametrize("name", SCHEMES)
@settings(max_examples=25)
@given(
    st.lists(st.sampled_from([0.0, 1e-300, 1e-17, 0.1, 1 / 3, 1.0, 7.0]), min_size=1, max_size=60).filter(any)
)
def test_no_weight_gives_no_offspring_and_the_total_is_kept(name, raw):
    weights = np.array(raw) / sum(raw)
    counts = offspring(name, weights, 4)
    assert (counts[:, weights == 0] == 0).all()
    assert name == "branching" or (counts.sum(axis=1) == len(raw)).all()
    assert name not in ROUNDING or (abs(counts - len(raw) * weights) < 1 + 1e-9).all()


@pytest.mark.parametrize("name", SCHEMES)
def test_a_scheme_is_unbiased_if_it_says_so(name):
    counts = offspring(name, WEIGHTS, 3000)
    near = abs(counts.mean(axis=0) - 6 * WEIGHTS) <= 4.5 * counts.std(axis=0) / np.sqrt(len(counts))
    assert near.all() == SCHEMES[name].unbiased


@pytest.mark.parametrize("name", SCHEMES)
def test_offspring_have_the_law_of_the_compiled_scheme(name):
    compiled = [np.bincount(pfcore.resample(WEIGHTS, name, seed), minlength=6) for seed in range(700)]
    assert same_law(offspring(name, WEIGHTS, 2000), compiled) > 1e-4


def test_ssp_is_the_pairwise_process_of_its_paper():
    def by_the_book(rng):
        counts, holder = 6 * WEIGHTS, 0
        for new in range(1, 6):
            a, b = counts[holder] % 1, counts[new] % 1
            gain, loss = min(1 - a, b), min(a, 1 - b)
            shift = gain if rng.random() * (gain + loss) < loss else -loss
            counts[[holder, new]] = np.round(counts[[holder, new]] + [shift, -shift], 9)
            holder = holder if counts[holder] % 1 else new
        return np.rint(counts).astype(int)

    rng = np.random.default_rng(1)
    book = [by_the_book(rng) for _ in range(2000)]
    assert same_law(offspring("ssp", WEIGHTS, 2000), book) > 1e-4
    assert same_law(offspring("systematic", WEIGHTS, 2000), book) < 1e-9


def test_killing_keeps_the_heaviest_and_leaves_equal_weights_alone():
    assert (offspring("killing", WEIGHTS, 200)[:, 2] >= 1).all()
    assert (offspring("killing", np.full(8, 1 / 8), 20) == 1).all()
