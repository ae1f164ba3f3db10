"""The points and the order of sequential quasi-Monte Carlo, each against what defines it."""

import itertools

import numpy as np
import pytest
from scipy.special import ndtri
from scipy.stats import qmc

from pfcore.compiler.llvm.memory import aligned_zeros, padded
from pfcore.compiler.sqmc import (
    KEY_BITS,
    LEAST_DIGIT_BITS,
    coarse_sort,
    direction_numbers,
    hilbert_key,
    reversed_bits,
    run_keys,
    spanned,
)
from pfcore.compiler.sqmc_routines import sort_keys, to_normals
from pfcore.engines.quasi import PointSets, hilbert_order

KEY = run_keys(0, 0, 1, np.arange(1)).T


def point_sets(n, k, count):
    """(set, coordinate, point)."""
    sets = PointSets(n, k)
    return np.array([np.vstack([sets.first(KEY, step), sets.others(KEY, step, k)]) for step in range(count)])


def test_the_sequence_is_sobols():
    ours = reversed_bits(spanned(direction_numbers(12, 7))).T / 2**32
    gray = np.arange(128) ^ (np.arange(128) >> 1)
    np.testing.assert_array_equal(ours[gray], qmc.Sobol(12, scramble=False).random(128))
    np.testing.assert_array_equal(direction_numbers(1, 7), direction_numbers(12, 7)[:1])


def test_every_box_of_a_net_holds_one_point():
    for points in point_sets(256, 2, 3):
        for bits in itertools.product(range(9), repeat=3):
            if sum(bits) == 8:
                boxes = np.floor(points.T * 2.0 ** np.array(bits))
                assert len(np.unique(boxes, axis=0)) == 256


def test_each_point_is_uniform_and_each_step_is_fresh():
    n, count = 11, 1000
    points = point_sets(n, 3, count)
    points[:, 0] = points[:, 0] * n - np.arange(n)
    assert ((points > 0) & (points < 1)).all()
    z = ndtri(points)
    scores = [z, (z**2 - 1) / 2**0.5, z * np.roll(z, 1, axis=1), z * np.roll(z, 1, axis=0)]
    assert abs(np.mean(scores, axis=1)).max() * count**0.5 < 4.5


def test_the_error_has_the_variance_and_the_light_tails_of_owens_scramble():
    """A coordinate is then stratified: the mean's error is nearly normal, with variance 1 / 12 n^3."""
    n, count = 64, 1000
    z = (point_sets(n, 3, count).mean(axis=2) - 0.5) * (12 * n**3) ** 0.5
    assert abs((z**2).mean(axis=0) - 1).max() < 4 * (2 / count) ** 0.5
    assert abs((z**4).mean(axis=0) - 3).max() < 4 * (96 / count) ** 0.5


def test_compiled_normal_quantiles_reach_the_ends():
    row = aligned_zeros(256)
    row[:] = uniforms = point_sets(256, 2, 1)[0, 2]
    row[uniforms.argmin()], row[uniforms.argmax()] = 2.0**-53, 1 - 2.0**-53
    expected = ndtri(row)
    to_normals(256, row)
    np.testing.assert_allclose(row, expected, rtol=1e-14)


@pytest.mark.parametrize(("axes", "bits"), [(2, 5), (3, 3), (4, 3), (7, 2), (11, 1)])
def test_the_hilbert_curve_steps_from_each_cell_to_a_neighbour(axes, bits):
    cells = np.indices([2**bits] * axes, np.uint32).reshape(axes, -1)
    places = hilbert_key(list(cells << (KEY_BITS // axes - bits))) >> (KEY_BITS - axes * bits)
    np.testing.assert_array_equal(np.sort(places), np.arange(cells.shape[1]))
    assert (abs(np.diff(cells[:, np.argsort(places)].astype(int))).sum(axis=0) == 1).all()


@pytest.mark.parametrize(
    "make",
    [
        lambda z: z,
        lambda z: 1e9 + z,
        lambda z: z * 1e-200,
        lambda z: z * 1e200,
        lambda z: z / np.roll(z, 1),
        lambda z: np.exp(4 * z),
        lambda z: np.sign(np.roll(z, 1)) * 100 + z / 100,
    ],
)
def test_no_scale_or_shape_spoils_the_order(make):
    """With Cauchy tails one particle sets the scale of a cloud, so the mean is over many clouds."""
    clouds = [make(z) for z in np.random.default_rng(0).standard_normal((20, 4096))]
    ranks = np.array([np.argsort(np.argsort(x))[hilbert_order(x[None])] for x in clouds])
    assert abs(ranks - np.arange(4096)).mean() < 16


def test_a_constant_component_leaves_neighbours_close():
    z = np.random.default_rng(0).standard_normal(4096)
    assert abs(np.diff(z[hilbert_order(np.array([np.full(4096, 0.1), z]))])).mean() < 0.01


@pytest.mark.parametrize("n", [1, 16, 33, 1000, 70_001])
@pytest.mark.parametrize("key_bits", [KEY_BITS, 20, 0])
def test_the_compiled_sort_is_stable(n, key_bits):
    keys, order = (aligned_zeros(padded(n), dtype=np.int32) for _ in range(2))
    keys[:] = np.random.default_rng(n).integers(2**key_bits, size=len(keys))
    bits, crowd = coarse_sort(n, 2)
    leading = keys[:n] >> (KEY_BITS - bits)
    expected = np.argsort(keys[:n] if np.bincount(leading).max() > crowd else leading, kind="stable")
    counts = aligned_zeros(padded(2 ** max(bits, LEAST_DIGIT_BITS)), dtype=np.int32)
    sort_keys(n, keys, bits, crowd, counts, aligned_zeros(2, len(keys), dtype=np.int32), order)
    np.testing.assert_array_equal(order[:n], expected)
