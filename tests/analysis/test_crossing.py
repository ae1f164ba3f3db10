import numpy as np
import pytest

from pfcore.analysis.crossing import Extrapolation, crossing, measured


@pytest.mark.parametrize(
    ("target", "basis", "high"), [(0.472, "rough", 2000), (0.44, "rough", 2000), (0.25, "measured", None)]
)
def test_a_count_next_to_the_last_lost_track_is_rough(target, basis, high):
    """The growth record's RMS errors in 500 runs, none of which lost the track at N = 1000."""
    ladder = np.array([200, 500, 1000, 2000, 5000])
    error, se = np.array([1.89, 1.05, 0.461, 0.315, 0.197]), np.array([47, 51, 3.3, 1.9, 1.1]) / 1000
    needed = crossing(measured(ladder, error**2, 2 * se / error, 500), target**2, Extrapolation(), 0.12)
    assert needed.basis == basis
    assert needed.high == (high or pytest.approx(needed.value, rel=0.1))
