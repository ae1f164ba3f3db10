"""On the same variates, machine code and NumPy give what plain Python gives, for models made at random."""

import generated_models
import pytest
from generated_models import HARD, ORDINARY, compare

from pfcore import distributions
from pfcore.compiler.simd import passes, translation
from pfcore.compiler.tracing.nodes import ARRAY_OPERATIONS
from pfcore.compiler.tracing.operations import OPERATIONS


def outcomes_of(numbers, folder, depth):
    batches = (numbers[start : start + 8] for start in range(0, len(numbers), 8))
    return [outcome for batch in batches for outcome in compare(batch, folder, depth, in_numpy=True)]


def with_verdict(outcomes, *verdicts):
    return [(outcome.number, outcome.detail) for outcome in outcomes if outcome.verdict in verdicts]


def test_every_ordinary_statement_compiles_and_together_they_reach_every_operation(tmp_path):
    outcomes = outcomes_of(range(0, 2 * len(ORDINARY), 2), tmp_path, depth=0)
    assert not with_verdict(outcomes, "refused", "wrong", "stops")
    reached = {op for outcome in outcomes for op in outcome.operations}
    assert not {*OPERATIONS, *ARRAY_OPERATIONS, "lookup", "sample", "loop"} - reached


def test_every_law_is_among_the_statements():
    laws = {form.partition("(")[0] for form in generated_models.LAWS}
    assert set(distributions.__all__) - laws == {"Distribution", "Noise", "Requirement"}


def test_every_hard_statement_is_right_or_refused_with_its_line(tmp_path):
    outcomes = outcomes_of(range(1, 2 * len(HARD), 2), tmp_path, depth=0)
    assert not with_verdict(outcomes, "wrong", "stops")
    refusals = with_verdict(outcomes, "refused")
    assert len(refusals) < len(HARD) / 3 and all(".py, line" in message for _, message in refusals)


def test_models_with_loops_and_branches(tmp_path):
    outcomes = outcomes_of(range(1000, 1016, 2), tmp_path, depth=2)
    assert not with_verdict(outcomes, "refused", "wrong", "stops")
    assert sum("loop" in outcome.operations for outcome in outcomes) >= 2


@pytest.mark.parametrize("fault", ["lanes go on after they leave", "a product is not rounded as in Python"])
def test_a_planted_fault_is_found(tmp_path, monkeypatch, fault):
    monkeypatch.setattr(passes, "_routine", passes._routine.__wrapped__)
    if fault.startswith("lanes"):
        monkeypatch.setattr(translation, "where", lambda active, new, old: new)
        number = 2 * next(k for k, lines in enumerate(ORDINARY) if "rejection" in lines[0])
    else:
        monkeypatch.setitem(translation._ON_NUMBERS, "subtract", lambda a, b: a - b * (1 + 2.0**-52))
        number = 2 * HARD.index(["total += 1 - 0.1 * (g * 0 + 10) >= 0"]) + 1
    assert with_verdict(compare([number], tmp_path, depth=0), "wrong")
