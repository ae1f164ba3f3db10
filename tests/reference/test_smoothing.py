"""`smoothed_sum`. Linear sums and finite states are also held to direct answers in test_rows.py."""

import numpy as np
import pytest

from pfcore import PfcoreError, exact_filter
from pfcore.models import LinearGaussian
from pfcore.study.loading import load_study

PLANE = {"transition_matrix": [[0.5, 0.4], [0, 0.8]], "observation_matrix": [[1.0, 0.0]]}


def test_the_closed_form_equals_the_grids_recursion(gappy):
    kalman, grid = (
        exact_filter(
            LinearGaussian(), gappy, ["x", "2 * x**2 - x + 3", "x > 0"], reference=name, smoothed=True
        )
        for name in ("kalman", "grid")
    )
    assert (abs(kalman.smoothed_sum - grid.smoothed_sum) <= grid.smoothed_sum_error_bound).all()
    assert grid.smoothed_sum_error_bound.max() < 1e-6
    np.testing.assert_allclose(kalman.smoothed_sum_sd, grid.smoothed_sum_sd, 1e-8)
    np.testing.assert_allclose(kalman.smoothed_sum[0], kalman.expectation[0], atol=1e-9)
    np.testing.assert_allclose(kalman.smoothed_sum_sd[0], kalman.posterior_sd[0], atol=1e-9)


def test_a_pool_of_smoothers_agrees_with_kalman(gappy):
    arguments = LinearGaussian(**PLANE), gappy[:6], ["x[1]", "x[0] * x[1]"]
    exact = exact_filter(*arguments, smoothed=True)
    pooled = exact_filter(*arguments, smoothed=True, reference={"method": "particle", "particles": 4096})
    assert (abs(pooled.smoothed_sum - exact.smoothed_sum) < pooled.smoothed_sum_error_bound).all()
    assert (pooled.smoothed_sum_error_bound < 0.03 * exact.smoothed_sum_sd).all()


def test_a_sum_with_no_closed_form_is_refused_by_kalman():
    study = {
        "name": "s",
        "model": {"name": "linear_gaussian", "parameters": PLANE},
        "records": {"simulate": 1, "steps": 4},
        "functionals": ["tanh(x[0])"],
        "filters": {"path": {"smoother": "path"}},
        "particles": [8],
        "replications": 2,
    }
    with pytest.raises(PfcoreError, match=r'is not quadratic.*which picks "particle"'):
        load_study(study | {"reference": "kalman"})
