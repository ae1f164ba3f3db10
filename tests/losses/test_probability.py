"""`pfcore.loss_probability`, against exact probabilities and against plain counting."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pfcore
from pfcore.algorithms.registry import make_algorithm, read_options
from pfcore.backends.loading import load_model
from pfcore.distributions import Normal, Uniform
from pfcore.losses.inquiry import Allotment, Estimate, Inquiry, Subject, Tally, finish, surveyed, try_losses
from pfcore.losses.survey import resamples_independently
from pfcore.losses.trials import Question
from pfcore.models import Growth, LinearGaussian
from pfcore.models.record import Record

Y = np.array([0.4, 2.2, 1.0])
VECTOR = LinearGaussian(dimension=2, transition_matrix=[[0.9, 0.5], [0, 0.8]], observation_matrix=[[1, 0]])


def agrees(value, se, expected, expected_se=0.0, most=0.25):
    """Within four standard errors, which are small enough for that to mean something."""
    return abs(value - expected) < 4 * np.hypot(se, expected_se) and se < most * expected


def inquiry_for(model, y, n, level, exact, functionals=None, **options):
    record = Record(np.reshape(y, (len(y), -1)))
    algorithm = make_algorithm(load_model(model, record), record, functionals, read_options(options))
    subject, question = (
        Subject(algorithm, record, 0),
        Question(0, exact, np.full((1, len(y)), level), 0, np.zeros(0)),
    )
    return Inquiry(
        subject, question, n, finish(surveyed(subject, exact[None], question.levels[None], [n], 0.1))
    )


def test_a_probability_that_no_plain_run_shows_is_the_exact_one(two_states):
    expected = two_states.first_passage(300, 0.35)
    assert expected.sum() < 1e-7
    risk = pfcore.loss_probability(two_states.model, two_states.y, 300, error=0.35, budget="2s")
    assert agrees(risk.probability, risk.probability_se, expected.sum(), most=0.35)
    assert risk.probability_by_time.sum() == pytest.approx(float(risk.probability))
    assert risk.probability_by_time.argmax("time") == expected.argmax()
    assert risk.reason == ""


def test_a_common_loss_is_counted_by_the_time_at_which_it_first_happens(two_states):
    risk = pfcore.loss_probability(two_states.model, two_states.y, 20, 0.25, budget="0.1s")
    expected = two_states.first_passage(20, 0.25)
    assert risk.trials == 0
    assert agrees(risk.probability, risk.probability_se, expected.sum())
    assert (abs(risk.probability_by_time - expected) <= 4 * np.sqrt(expected / risk.plain_runs) + 1e-3).all()


@pytest.mark.parametrize(
    "options",
    [
        {"backend": "numpy", "resampling": "branching", "threshold": 0.06, "max_redraws": 2},
        {"resampling": "systematic", "ess_threshold": 0.5},
        {"proposal": "auxiliary"},
        {"move": 1, "threshold": 0.09},
        {"mixing": 0.5, "jitter": 0.3},
        {"functionals": ["x[1]"]},
    ],
    ids=str,
)
def test_steered_trials_agree_with_plain_counting(options):
    model = VECTOR if "functionals" in options else LinearGaussian()
    exact = pfcore.exact_filter(model, Y, options.get("functionals")).expectation.values[:, 0]
    runs = 3000 if "backend" in options else 30_000
    errors = abs(pfcore.run_filter(model, Y, 24, runs, **options).estimate.values[..., 0] - exact).max(axis=1)
    level, share = np.quantile(errors, 0.97), 0.03

    inquiry = inquiry_for(model, Y, 24, level, exact, **options)
    plan = Allotment(inquiry.guess(3) / inquiry.guess(3).sum(), 100, 3)
    tally = Tally.of(
        inquiry.question, [try_losses(*inquiry.subject[:2], inquiry.question, 24, inquiry.found, plan, 1)]
    )
    value, se, _ = Estimate.of([tally], 0, 0).probability()
    assert agrees(value, se, share, np.sqrt(share / runs))


def test_the_survey_finds_a_loss_whose_cause_is_a_row_earlier():
    """Plain runs lose the track at row 98 of this record 51 times in 600,000, for want of an ancestor."""
    y = pd.read_csv(Path(__file__).parents[2] / "data" / "growth" / "record.csv")["y"].dropna().values[:100]
    inquiry = inquiry_for(Growth(), y, 2048, 10.0, np.zeros(100))
    guess = inquiry.guess()[0]
    assert np.unravel_index(guess.argmax(), guess.shape) == (97, 0)
    assert 1e-7 < guess.max() < 1e-2
    variance = inquiry.found.tilt(0, 0, 97, 0).variance
    assert variance.argmax() == len(variance) - 2


def test_the_survey_finds_a_row_where_one_particle_in_the_wrong_mode_would_rule():
    y = pd.read_csv(Path(__file__).parents[2] / "data" / "growth" / "record.csv")["y"].dropna().values[:186]
    exact = np.zeros(186)
    exact[-1] = -21.58
    found = inquiry_for(Growth(), y, 2048, 10.0, exact).found
    assert found.may_hang_on_one(2048)[0, 0, -1].tolist() == [True, False]
    assert not found.may_hang_on_one(100_000)[0, 0, -1].any()


class Narrow(pfcore.Model):
    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, t):
        return Normal(0 * x, 1.0)

    def observation(self, x, t):
        return Uniform(x - 0.5, x + 0.5)


def test_a_collapse_is_a_loss_even_where_no_error_could_pass_the_level():
    expected = (1 - (stats.norm.cdf(2.5) - stats.norm.cdf(1.5))) ** 300
    risk = pfcore.loss_probability(Narrow(), [0.0, 2.0], 300, error=5, budget="1s")
    assert expected < 1e-8
    assert agrees(risk.probability, risk.probability_se, expected, most=0.35)


class Fragile(pfcore.ArrayModel):
    """It has no law beyond 3.5, where a few thousand draws go and a small filter hardly does."""

    def initial(self, n, rng):
        return np.zeros(n)

    def transition(self, x, t, rng):
        return rng.standard_normal(len(x))

    def log_likelihood(self, x, y, t):
        return np.where(abs(x) > 3.5, np.nan, 0 * x)


def test_a_fault_that_only_the_survey_meets_is_a_reason_and_no_error():
    inquiry = inquiry_for(Fragile(), Y, 2, 1.0, np.zeros(3))
    assert inquiry.found.startswith("the search for risky rows failed (")
    assert "log_likelihood" in inquiry.found


@pytest.mark.parametrize("options", [{"estimate": "resampled"}, {"mixing": 0.1}, {"ess_threshold": 0.9}])
def test_particles_that_share_their_parents_are_not_taken_for_independent(options):
    assert resamples_independently(read_options({}))
    assert not resamples_independently(read_options(options))


def test_an_impossible_loss_has_no_estimate_and_a_reason(two_states):
    risk = pfcore.loss_probability(two_states.model, two_states.y, 50, error=1.5, budget="0.3s")
    assert risk.to_array().isnull().all()
    assert "Too few hits" in risk.reason
    assert f"{risk.plain_runs} plain runs" in risk.reason


@pytest.mark.parametrize("options", [{"smoother": "path"}, {"algorithm": "sqmc"}], ids=str)
def test_filters_that_cannot_be_steered_are_counted(options):
    often = pfcore.loss_probability(LinearGaussian(), Y, 32, 0.2, budget="0.05s", **options)
    exact = pfcore.exact_filter(LinearGaussian(), Y, smoothed=True)
    target = exact["smoothed_sum" if "smoother" in options else "expectation"]
    lost = (abs(pfcore.run_filter(LinearGaussian(), Y, 32, 2000, **options).estimate - target) > 0.2).any(
        "time"
    )
    assert agrees(often.probability, often.probability_se, float(lost.mean()), 0.012)
    never = pfcore.loss_probability(LinearGaussian(), Y, 32, 50, budget="0.05s", **options)
    assert "Only plain runs count" in never.reason


def test_the_seed_alone_decides_the_numbers(two_states):
    first, again, other = (
        pfcore.loss_probability(
            two_states.model, two_states.y, 150, 0.4, budget="0.4s", seed=seed, reference=exact
        )
        for seed, exact in ((1, "auto"), (1, two_states.exact), (2, "auto"))
    )
    assert first.trials
    xr.testing.assert_identical(first, again)
    assert first.effective_hits != other.effective_hits


def test_a_pool_serves_unless_it_is_too_coarse_or_unreliable(two_states):
    given = two_states.model, two_states.y, 20
    risk = pfcore.loss_probability(*given, 0.25, budget="0.1s", reference="particle")
    assert agrees(risk.probability, risk.probability_se, two_states.first_passage(20, 0.25).sum())
    assert "own error" in pfcore.loss_probability(*given, 1e-4, reference="particle").reason
    doubted = two_states.exact.assign(reliable=False, doubt="Its runs disagree.")
    assert pfcore.loss_probability(*given, 0.25, reference=doubted).reason.endswith("Its runs disagree.")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"error": 0}, "error"),
        ({"error": float("nan")}, "error"),
        ({"budget": 30}, "budget: 30 is not a positive CPU time"),
        ({"functionals": ["x", "x**2"]}, "functionals: name one"),
        ({"reference": "none"}, "is for a study"),
        ({"reference": xr.Dataset()}, "must be a result of exact_filter"),
        ({"resampling": "sytematic"}, "systematic"),
    ],
)
def test_bad_arguments_are_named(keywords, message):
    with pytest.raises(pfcore.PfcoreError, match=message):
        pfcore.loss_probability(LinearGaussian(), Y, 10, **{"error": 1} | keywords)
