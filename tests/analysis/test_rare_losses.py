"""Verdicts and particle counts allow for the losses that the replications do not show."""

import numpy as np
import pytest

from pfcore import PfcoreError
from pfcore.analysis import summarise
from pfcore.variables.summary import LOSSES, blank, labelled


def losses_for(runs, second_moments, level=0.0):
    """Losses that add these to the mean square error along the ladder, where it is otherwise 1 / N."""
    coords = {dim: runs[dim].values for dim in runs.dims} | {"order": [2], "exceedance": np.zeros(0)}
    values = blank(LOSSES, coords)
    values["rare_moment"][:] = np.reshape(second_moments, (-1, 1, 1))
    values["rare_moment_se"][:], values["rare_level"][:] = values["rare_moment"] / 10, level
    return labelled(values, coords)


def test_a_count_at_which_rare_losses_rule_is_left_out_of_the_window(synthetic):
    runs, exact = synthetic()
    without = summarise(runs, exact, orders=2).squeeze()
    allowing = summarise(runs, exact, orders=2, losses=losses_for(runs, [0, 3 / 256, 0, 0, 0])).squeeze()
    assert without["rare_moment"].isnull().all()
    assert "could have escaped" in without["reason"].item()
    assert allowing["window_start"] == 1024
    assert allowing["verdict"] == "confirmed"
    assert "under 1% of the moment. At N = 256 they seem to carry 7" in allowing["reason"].item()


def test_rare_losses_near_the_top_prevent_a_verdict(synthetic):
    runs, exact = synthetic()
    summary = summarise(runs, exact, orders=2, losses=losses_for(runs, [0, 0, 0, 1 / 4096, 0])).squeeze()
    assert (summary["verdict"], summary["reason_code"]) == ("inconclusive", "rare_losses")
    assert summary["advised_particles"].min() > 4096


def test_a_few_hits_give_no_figure_but_keep_a_count_out_of_the_window(synthetic):
    runs, exact = synthetic()
    losses = losses_for(runs, [np.nan] * 5)
    losses["rare_moment_suspected"].loc[{"n_particles": 256}] = 3 / 256
    assert summarise(runs, exact, orders=2, losses=losses)["window_start"].item() == 1024


def test_the_named_count_meets_the_target_with_the_rare_losses(synthetic):
    runs, exact = synthetic()
    losses = losses_for(runs, 1 / runs["n_particles"].values)
    needed = summarise(runs, exact, orders=2, target_errors=0.05, losses=losses)["particles_needed"]
    assert needed.item() == pytest.approx(2 / 0.05**2, rel=0.2)


def test_a_loss_that_the_replications_did_show_is_not_added_again(synthetic):
    def two_losses(noise, n):
        errors = noise / np.sqrt(n)
        errors[0, 3], errors[1, 5] = 20, 5
        return errors

    runs, exact = synthetic(two_losses)
    part = 20**2 / 20 / 200
    alone = summarise(runs, exact, orders=2, target_errors=0.33)
    summary = summarise(
        runs, exact, orders=2, target_errors=0.33, losses=losses_for(runs, [part] * 5, level=16)
    )
    np.testing.assert_allclose(summary["rare_moment_seen"], part)
    assert summary["slope"].item() == alone["slope"].item()


def test_the_norm_gets_the_sum_of_its_components(synthetic):
    runs, exact = synthetic(functionals=("x[0]", "x[1]"), ladder=(64, 256))
    rare = summarise(runs, exact, orders=[2, 4], losses=losses_for(runs, [0.5, 0.1]))["rare_moment"].squeeze()
    assert rare.sel(functional="norm", order=2).values.tolist() == [1.0, 0.2]
    assert rare.sel(order=4).isnull().all()


def test_losses_do_not_fit_a_selection_of_times(synthetic):
    runs, exact = synthetic(ladder=(64,))
    with pytest.raises(PfcoreError, match="no selection of times"):
        summarise(runs.isel(time=slice(5)), exact, losses=losses_for(runs, [0.1]))
