"""What whole studies of real models say, where the theory fails or the filters are of different kinds."""

import numpy as np
import pytest

import pfcore
from pfcore.design.in_process import summary_in_process
from pfcore.distributions import Normal, StudentT
from pfcore.report.console import closing_text
from pfcore.study.loading import load_study
from tests.report.conftest import flat


class Heavy(pfcore.Model):
    def initial(self):
        return Normal(0, 1)

    def transition(self, x, t):
        return StudentT(3, 0.7 * x, 1)

    def observation(self, x, t):
        return Normal(x, 1)


class Narrow(Heavy):
    def transition(self, x, t):
        return Normal(0.9 * x, 1)

    def proposal(self, x, y, t):
        return Normal((0.9 * x + y) / 2, 0.5 * np.sqrt(0.5))


@pytest.fixture
def run(tmp_path, read_page):
    """A study's summary, and all that its terminal and its page say."""

    def run(values=(1, 0, 2, -1), **keys):
        rows = "".join(f"{t},{y}\n" for t, y in enumerate(values, 1))
        (tmp_path / "y.csv").write_text(f"t,y\n{rows}")
        study = {"name": "real", "seed": 1, "model": "linear_gaussian", "moments": [2, 4]}
        study |= {"records": {"files": [str(tmp_path / "y.csv")], "columns": ["y"]}}
        study |= {"particles": [32, 128, 512], "replications": 40, **keys}
        summary = summary_in_process(load_study(study))
        return summary, flat(closing_text(summary, "out")) + read_page(summary).text

    return run


def test_student_noise_at_a_missing_row_has_no_fourth_moment(run):
    summary, text = run((1, "", 2), model=Heavy)
    fourth = summary.sel(order=4).squeeze()
    assert fourth["reason_code"] == "infinite_moment"
    assert not np.isfinite(fourth["predicted_constant"])
    assert "The moment is infinite at every N: at t = 2" in text


def test_a_narrow_proposal_has_weights_that_no_ladder_mends(run):
    summary, text = run(model=Narrow, filters={"narrow": {"proposal": "guided"}})
    assert (summary["reason_code"] == "heavy_weights").all()
    assert "have infinite variance" in text
    assert "tails are too heavy" in text and "cannot fix this. Use a proposal" in text


def test_a_rare_event_is_no_bias(run):
    summary, text = run(functionals=["x > 9"])
    assert (summary["reason_code"] == "too_rare").all()
    assert "a bias that more particles do not remove" not in text


def test_filters_of_different_kinds_are_told_apart(run):
    filters = {"plain": {}, "ekf": {"algorithm": "ekf"}, "paris": {"smoother": "paris"}}
    _, text = run(filters=filters, replications=20, target_errors=[0.1])
    assert '"ekf" agrees with the reference' in text
    assert "may be the reference's own" not in text
    assert "the smoothed sum of x" in text
    assert '"ekf" ran on the numpy backend' in text


def test_without_a_reference_the_study_says_what_it_cannot_see(run):
    _, text = run(reference="none")
    assert "it cannot see bias" in text
    assert "N (95% interval)" in text and "RMS error of" not in text  # it has no default target
