"""Generated models, compiled and compared with plain Python on the same variates.

Run `python benchmarks/generated.py [models] [first]`; the default is 10,000 models. Half are ordinary, and
half hold something that is hard to translate. It fails if any compiled model differs from Python.
"""

import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import numpy as np
from generated_models import HARD, compare, is_hard

from pfcore.backends.loading import load_model
from pfcore.models.record import Record

BATCH, CHECKED_EVERY = 8, 7
RECORD = Record(np.zeros((30, 1)))


def main(size: int = 10_000, first: int = 0) -> int:
    counts: dict[bool, Counter[str]] = {False: Counter(), True: Counter()}
    faulty_statements, refusals, start = set(), Counter[str](), time.process_time()
    alarms: list[bool] = []
    with tempfile.TemporaryDirectory() as folder:
        for low in range(first, first + size, BATCH):
            for outcome in compare(range(low, min(low + BATCH, first + size)), Path(folder)):
                hard = is_hard(outcome.number)
                counts[hard][outcome.verdict] += 1
                if outcome.verdict == "right" and outcome.number % CHECKED_EVERY == 0:
                    alarms.append(bool(obstacle := load_model(outcome.model, RECORD).obstacle))
                    if obstacle:
                        print(f"model {outcome.number} is right, but {obstacle}", flush=True)
                if outcome.verdict in ("wrong", "stops"):
                    print(f"model {outcome.number} {outcome.verdict}: {outcome.detail}", flush=True)
                    faulty_statements |= {outcome.number // 2 % len(HARD)} if hard else set()
                elif outcome.verdict == "refused" and not hard:
                    refusals[outcome.detail.splitlines()[0].partition(": ")[2]] += 1
    for hard, found in counts.items():
        print(
            "hard:    " if hard else "ordinary:",
            ", ".join(f"{n} {name}" for name, n in sorted(found.items())),
        )
    for cause, n in refusals.most_common():
        print(f"  {n} ordinary models refused: {cause}")
    print(f"ordinary models that compile: {1 - counts[False]['refused'] / counts[False].total():.2%}")
    print(f"right models that the check before a run sends to plain Python: {sum(alarms)} of {len(alarms)}")
    print(f"hard statements in a faulty model: {len(faulty_statements)} of {len(HARD)}")
    print(f"{time.process_time() - start:.0f} CPU seconds")
    return int(any(found["wrong"] + found["stops"] for found in counts.values()))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
