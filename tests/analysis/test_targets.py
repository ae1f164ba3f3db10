import numpy as np
import pytest

from pfcore.analysis import error_moments, particles_needed, summarise


def test_within_the_ladder_is_interpolated_and_outside_it_is_marked(synthetic):
    found = summarise(*synthetic(target_errors=[0.2, 0.02, 0.002])).squeeze()
    np.testing.assert_allclose(found["particles_needed"], [64, 2500, 250000], rtol=4 * np.sqrt(2 / 4000))
    assert found["particles_needed_basis"].values.tolist() == ["at_most", "measured", "extrapolated"]
    assert found["extrapolated"].values.tolist() == [1, 0, 1]
    low, high = found["particles_needed_low"][-1], found["particles_needed_high"][-1]
    assert np.log(high / low) == pytest.approx(2 * 1.96 * np.sqrt(2 / 4000), rel=0.25)


def test_default_targets_are_fractions_of_the_posterior_sd(synthetic):
    runs, reference = synthetic()
    reference["posterior_sd"] *= 5
    np.testing.assert_allclose(summarise(runs, reference)["target_error"].squeeze(), [0.5, 0.15, 0.05])


def test_a_floor_costs_particles_and_puts_lower_targets_out_of_reach(synthetic):
    moments = error_moments(*synthetic(lambda noise, n: noise / np.sqrt(n) + 0.01, replications=1000))
    found = particles_needed(moments, [0.012, 0.009]).squeeze()
    near, below = found.isel(target=0), found.isel(target=1)
    width = near["particles_needed_high"] - near["particles_needed_low"]
    assert abs(near["particles_needed"] - 1 / (0.012**2 - 0.01**2)) < width < 4000
    assert below["particles_needed"] == below["particles_needed_low"] == np.inf


def test_a_dip_that_the_error_rises_from_again_does_not_count(synthetic):
    sizes = {10: 1, 20: 0.05, 40: 0.2, 160: 0.05}
    signs = np.resize([1, -1], (200, 1, 1))
    moments = error_moments(*synthetic(lambda _, n: signs * sizes[n], ladder=list(sizes)))
    assert particles_needed(moments, 0.1)["particles_needed"].item() == 80
