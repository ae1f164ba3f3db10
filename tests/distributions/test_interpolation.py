"""pfcore.math.interpolate against SciPy, on floats, arrays and symbols."""

import numpy as np
import pytest
from compiled import compile_function
from scipy.interpolate import RegularGridInterpolator

import pfcore
from pfcore.compiler.models.traced import symbols, trace_model
from pfcore.distributions import Independent, Normal
from pfcore.math import interpolate

EVEN, FALLING, PAIR = np.linspace(-1, 2, 31), np.array([4, 3.5, 1, 0, -0.1]), np.array([0, 1.0])
UNEVEN = np.sort(np.random.default_rng(0).uniform(-2, 2, 12))


@pytest.mark.parametrize("axes", [[EVEN], [UNEVEN], [EVEN[::-1], FALLING], [UNEVEN, PAIR, EVEN]])
def test_it_is_multilinear_and_held_at_the_edges(axes):
    rng = np.random.default_rng(1)
    values = rng.normal(size=[len(axis) for axis in axes])
    points = np.array(
        [[*rng.normal(0, 2, 100), *rng.choice(axis, 40), np.inf, -1e300, np.nan] for axis in axes]
    )
    held = np.transpose([row.clip(axis.min(), axis.max()) for row, axis in zip(points, axes, strict=True)])
    expected = RegularGridInterpolator(axes, values, bounds_error=False)(held)
    x = symbols("x", len(axes))
    (compiled,) = compile_function([interpolate(axes, values, x)], x)(*points)
    on_floats = [interpolate(axes, values, point) for point in points.T.tolist()]
    for found in (compiled, interpolate(axes, values, points), on_floats):
        np.testing.assert_allclose(found, expected, atol=1e-12)


class Terrain(pfcore.Model):
    peak: float = 1.0

    def initial(self):
        return Independent(Normal(0, 1), Normal(0, 1))

    def transition(self, x, t):
        return Independent(Normal(x[0], 1), Normal(x[1], 1))

    def observation(self, x, t):
        heights = np.outer(EVEN, FALLING) * self.peak
        return Normal(interpolate((EVEN, FALLING), heights, x) + interpolate([0, 1], [0, 5], t), 1)


def test_in_a_model_the_map_is_part_of_its_identity():
    traced = trace_model(Terrain())
    assert traced.at("observation", [0.55, 2.0], 3).mean == pytest.approx(6.1)
    assert traced.digest != trace_model(Terrain(peak=2)).digest


@pytest.mark.parametrize(
    ("axes", "values", "point", "problem"),
    [
        ([0, 2, 1], [1, 2, 3], 0, "must rise or fall"),
        ([0], [1], 0, "two or more finite"),
        ([PAIR, EVEN], np.zeros((31, 2)), (0, 0), r"shape \(31, 2\), but its axes have lengths \(2, 31\)"),
        ([PAIR, PAIR], np.eye(2), (0, 0, 0), "2 coordinates, one for each axis, not 3"),
        ([PAIR] * 4, np.zeros([2] * 4), [0] * 4, "1 to 3 axes"),
        ([PAIR, PAIR], [[0, 1], [2]], (0, 0), "full array of numbers"),
        (PAIR, symbols("x", 2), 0, "cannot depend on the state"),
    ],
)
def test_bad_input_is_named(axes, values, point, problem):
    with pytest.raises(ValueError, match=problem):
        interpolate(axes, values, point)
