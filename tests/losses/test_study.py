"""The losses of a study, against exact values."""

import numpy as np
import pytest
import yaml

from pfcore import PfcoreError
from pfcore.study.datasets import make_records, make_reference
from pfcore.study.loading import load_study
from pfcore.study.losses import examines_losses, loss_seconds, make_losses
from pfcore.study.plan import plan_study


@pytest.fixture
def study_with(two_states, tmp_path):
    def load(**keys):
        np.savetxt(tmp_path / "y.csv", two_states.y, header="y", comments="")
        model = {"name": "hidden_markov", "parameters": two_states.parameters}
        values = {"model": model, "records": {"files": ["y.csv"]}, "replications": 20, "moments": [2, 4]}
        (tmp_path / "study.yaml").write_text(yaml.safe_dump(values | keys))
        return load_study(tmp_path / "study.yaml")

    return load


def losses_of(study):
    records = make_records(study)
    return (
        make_losses(study, records, make_reference(study, records))
        .isel(record=0, functional=0)
        .sel(order=[2, 4])
    )


def test_a_study_finds_the_exact_moments_and_the_exact_count_for_its_target(
    study_with, two_states, monkeypatch
):
    monkeypatch.setattr("pfcore.losses.ladder._LEAST_SECONDS", 0.6)
    monkeypatch.setattr("pfcore.losses.ladder._LEAST_TRIALS", 1)
    study = study_with(particles=[10], exceedances=[0.35], target_loss_probability=1e-3)
    losses, levels = losses_of(study).squeeze(), 3 * two_states.exact["posterior_sd"].values[:, 0]
    assert losses["rare_level"] == 0
    for name, expected in (
        ("rare_moment", [two_states.lost_moment(10, levels, order) for order in (2, 4)]),
        ("loss_probability", two_states.first_passage(10, levels).sum()),
        ("exceedance_risk", two_states.first_passage(10, 0.35).sum()),
    ):
        assert (abs(losses[name] - expected) < 4 * losses[f"{name}_se"]).all()
        assert (losses[f"{name}_se"] < 0.25 * np.array(expected)).all()
        np.testing.assert_allclose(losses[f"{name}_by_time"].sum("time"), losses[name])
    # Whole counts make the probability uneven in N, so the target is met within a factor.
    count = int(losses["particles_for_loss"])
    assert count > 10
    assert 0.4e-3 < two_states.first_passage(count, 0.35).sum() < 2.5e-3
    assert losses["particles_for_loss_low"] <= count <= losses["particles_for_loss_high"] < 1.3 * count


def test_what_is_not_examined_is_nan_with_the_reason(study_with):
    losses = losses_of(study_with(particles=[4096], filters={"plain": {}, "path": {"smoother": "path"}}))
    plain, smoother = losses.sel(filter="plain"), losses.sel(filter="path")
    assert (plain["rare_moment"] + plain["rare_moment_se"] < 1e-12).all()
    assert smoother["rare_moment"].isnull().all()
    assert smoother["loss_reason"].item().startswith("Not examined: a smoother")


def test_losses_are_on_by_default_only_against_an_exact_filter(study_with):
    target = {"exceedances": [0.3], "target_loss_probability": 1e-4}
    large = study_with(particles=[10_000], replications=100_000)
    assert examines_losses(large)
    assert 0 < loss_seconds(large) < plan_study(large).cpu_seconds / 4
    assert not examines_losses(study_with(particles=[8], reference="particle"))
    assert not examines_losses(study_with(particles=[8], reference="none"))
    assert examines_losses(study_with(particles=[8], reference="particle", **target))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"target_loss_probability": 1e-6}, "say which error counts as a loss"),
        ({"target_loss_probability": 1.0, "exceedances": [1]}, "target_loss_probability"),
        ({"target_loss_probability": 0.1, "exceedances": [1], "reference": "none"}, "write reference: auto"),
    ],
)
def test_a_target_that_cannot_be_served_is_refused(study_with, keys, message):
    with pytest.raises(PfcoreError, match=message):
        study_with(particles=[8], **keys)
