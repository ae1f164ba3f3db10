"""Random streams: NumPy's SFC64 in every lane, no stream shared, and variates of the right law."""

import numpy as np
import pytest
from scipy import stats

from pfcore.compiler.llvm.memory import LANES
from pfcore.compiler.numerics.streams import Purpose, start_streams
from pfcore.compiler.numerics.variates import fill_normal, fill_uniform
from pfcore.limits import MAX_PARTICLES, MAX_REPLICATIONS, MAX_SEED


def draw(fill, size, **key):
    out = np.empty(size)
    fill(start_streams(Purpose.FILTER, **key), size, out)
    return out


def test_each_lane_is_numpys_sfc64():
    (state,) = start_streams(Purpose.FILTER, seed=3)
    uniforms = draw(fill_uniform, 1000 * LANES, seed=3).reshape(-1, LANES)
    for lane in range(LANES):
        generator = np.random.SFC64()
        generator.state = generator.state | {"state": {"state": state[:, lane].copy()}}
        np.testing.assert_array_equal(
            uniforms[:, lane], ((generator.random_raw(1000) >> 12) + 0.5) * 2.0**-52
        )


def test_no_two_keys_or_lanes_share_a_state():
    replications = [*range(300), MAX_REPLICATIONS]
    states = [
        start_streams(purpose, seed, record, n, replications)
        for purpose in Purpose
        for seed in (0, 1, 2, 2**32, MAX_SEED)
        for record in (0, 1, 2)
        for n in (1, 2, MAX_PARTICLES)
    ]
    first_words = np.concatenate(states)[:, 0].ravel()
    assert len(np.unique(first_words)) == len(first_words)


def test_neighbouring_replications_start_independently():
    firsts = np.array([draw(fill_uniform, LANES, seed=0, replications=[k]) for k in range(4000)])
    assert stats.kstest(firsts.ravel(), "uniform").pvalue > 1e-4
    correlations = np.corrcoef(np.hstack([firsts[:-1], firsts[1:]]).T) - np.eye(2 * LANES)
    assert abs(correlations).max() < 5 / np.sqrt(len(firsts))


def test_normals_have_the_right_law_to_the_tails():
    normals = draw(fill_normal, 2**22, seed=0)
    edges = np.r_[-np.inf, np.linspace(-4.25, 4.25, 69), np.inf]
    expected = np.diff(stats.norm.cdf(edges)) * len(normals)
    assert stats.chisquare(np.histogram(normals, edges)[0], expected).pvalue > 1e-4
    assert stats.chisquare(np.histogram(1.01 * normals, edges)[0], expected).pvalue < 1e-4


def test_the_two_normals_of_a_pair_are_independent():
    first, second = draw(fill_normal, 2**20, seed=1).reshape(-1, 2, LANES).swapaxes(0, 1).reshape(2, -1)
    counts, *_ = np.histogram2d(stats.norm.cdf(first), stats.norm.cdf(second), 16, [(0, 1), (0, 1)])
    assert stats.chisquare(counts.ravel()).pvalue > 1e-4


@pytest.mark.pins_draws
def test_the_streams_have_not_changed():
    """Stored replications name their STREAM_VERSION. If this fails, raise it."""
    assert draw(fill_normal, 2 * LANES, seed=1, record=2, n_particles=3, replications=[4])[
        [0, -1]
    ] == pytest.approx([-0.6789918084606382, -1.1224729530594142], rel=1e-13)
