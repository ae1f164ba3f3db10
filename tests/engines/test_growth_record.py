"""The bootstrap filter and its modification on the shipped record, against known values."""

import numpy as np
import pytest
import xarray as xr

import pfcore
from pfcore.models import Growth


def test_the_constant_is_the_predicted_one(growth):
    record, exact = growth
    runs = pfcore.run_filter(Growth(), record["y"], 4096, 300)
    scaled = 4096 * ((runs.estimate.values[..., 0] - exact["filter_mean"]) ** 2).mean(axis=1)
    assert exact["asymptotic_variance"].mean() == pytest.approx(196.4, abs=0.05)
    assert abs(scaled.mean() - exact["asymptotic_variance"].mean()) < 3 * scaled.std() / np.sqrt(len(scaled))


# Means of 1000 runs of an independent implementation, with their standard errors.
@pytest.mark.parametrize(
    ("form", "n", "interventions", "redraws"),
    [
        ("mean", 10, (31.9, 0.2), (6180, 70)),
        ("mean", 100, (2.43, 0.03), (718, 16)),
        ("mean", 1000, (0.48, 0.02), (16, 4)),
        ("sum", 10, (27.4, 0.2), None),
        ("sum", 100, (1.59, 0.03), None),
        ("sum", 1000, (0.17, 0.01), None),
    ],
)
def test_intervention_counts(form, n, interventions, redraws, growth):
    runs = pfcore.run_filter(Growth(), growth[0]["y"], n, 600, threshold=1e-4, threshold_on=form)
    for counts, known in (
        ((runs.redraws > 0).sum("time"), interventions),
        (runs.redraws.sum("time"), redraws),
    ):
        if known:
            assert abs(counts.mean() - known[0]) < 3.5 * np.hypot(
                known[1], counts.std() / np.sqrt(len(counts))
            )


def test_modified_equals_plain_until_its_first_redraw(growth):
    plain, modified = (
        pfcore.run_filter(Growth(), growth[0]["y"], 100, 20, threshold=gamma) for gamma in (None, 1e-4)
    )
    before = modified.redraws.cumsum("time") == 0
    assert before.any()
    xr.testing.assert_equal(plain.estimate.where(before), modified.estimate.where(before))
    assert (plain.estimate != modified.estimate).any()
    assert not plain.redraws.any()


@pytest.mark.parametrize(
    "options", [{}, {"resampling": "branching", "proposal": "auxiliary", "move": 1, "mixing": 0.3}]
)
def test_a_replication_depends_on_its_key_alone(options, growth):
    def run(replications, n=37, **key):
        return pfcore.run_filter(Growth(), growth[0]["y"][:30], n, replications, **key, **options)

    together = run(2100)
    xr.testing.assert_identical(run([2099, 417]), together.sel(replication=[2099, 417]))
    others = [run(1, seed=1), run(1, record=1), run(1, n=38)]
    first = np.concatenate([runs.estimate[:, 0, 0] for runs in (together, *others)])
    assert len(np.unique(first)) == len(first)


@pytest.mark.pins_draws
def test_the_filter_draws_have_not_changed(growth):
    """Stored replications name their STREAM_VERSION. If this fails, raise it."""
    schemes = "multinomial", "stratified", "systematic", "residual", "tree", "deterministic", "branching"
    runs = [
        pfcore.run_filter(Growth(), growth[0]["y"][:5], 1100, resampling=name, mixing=0.1) for name in schemes
    ]
    assert [run.estimate.values[0, -1, 0] for run in runs] == pytest.approx(
        [
            4.4858740574,
            4.81111800926,
            5.77313532818,
            4.12770630768,
            3.97317628389,
            4.5373318076,
            4.75234472905,
        ],
        rel=1e-9,
    )
