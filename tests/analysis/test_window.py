import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pfcore.analysis.convergence.asymptotic import falls_as, why_not_asymptotic
from pfcore.analysis.convergence.fitting import choose_window

LOG_N = np.log(2.0 ** np.arange(4, 14))
SE = np.full(10, 0.02)


@given(st.integers(0, 10**6), st.floats(-5, 5), st.floats(-50, 50))
def test_the_window_is_blind_to_the_slope(seed, slope, level):
    random = np.random.default_rng(seed)
    se = SE * np.exp(random.normal(size=10) / 2)
    shape = random.exponential(10) * np.exp(-LOG_N) + se * random.normal(size=10)
    window = choose_window(LOG_N, shape, se)
    assert window.start <= len(LOG_N) - 3
    assert choose_window(LOG_N, shape + level + slope * LOG_N, se) == window


@pytest.mark.parametrize("kink", range(8))
def test_the_window_starts_at_a_kink(kink):
    assert choose_window(LOG_N, np.minimum(LOG_N[kink] - LOG_N, 0), SE) == (kink, True)


def test_a_straight_ladder_is_nearly_always_taken_whole():
    noise = np.random.default_rng(0).normal(size=(500, 10))
    cut = np.mean([choose_window(LOG_N, -LOG_N + SE * row, SE).start > 0 for row in noise])
    assert cut < 0.02 + 3 * np.sqrt(0.02 / 500)  # two tests at 1% each


def test_a_ladder_that_bends_to_its_top_has_no_straight_window():
    assert choose_window(LOG_N, LOG_N**2, SE) == (7, False)


@pytest.mark.parametrize(
    ("slope", "log_se", "agrees", "shown"),
    [(-1, 0.02, True, True), (-1, 0.5, True, False), (-0.5, 0.02, False, False), (-1.5, 0.02, False, False)],
)
def test_a_rate_is_shown_only_by_precise_points_and_refuted_only_by_them(slope, log_se, agrees, shown):
    ladder = np.array([16.0, 64, 128, 256])
    values = ladder**slope * np.array([50.0, 1, 1, 1])  # the lowest point is not at the top
    assert falls_as(ladder, values, np.full(4, log_se), -1) == agrees
    assert falls_as(ladder, values, np.full(4, log_se), -1, strict=True) == shown


def test_a_point_without_a_value_supports_no_rate():
    assert not falls_as(np.array([16, 64]), np.array([np.inf, 1.0]), np.zeros(2), -1)
    assert not falls_as(np.array([16]), np.array([1.0]), np.zeros(1), -1)


def test_the_diagnostics_of_one_count_name_the_first_obstacle():
    fine = {"effective_particles": [100, np.nan], "smallest_ess": np.nan, "lost_share": [0.0]}
    assert why_not_asymptotic(**fine) == ""
    assert (
        why_not_asymptotic(**fine | {"lost_share": [0, 0.5], "smallest_ess": 3})
        == "runs still lose the track"
    )
