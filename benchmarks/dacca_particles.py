"""The N for a log-likelihood variance of 1 on Dacca cholera: within 25%, in at most 60 s of CPU time?

    python benchmarks/dacca_particles.py [--seeds 3] [--fresh 400]

Each seed is one call of `particles_for` with the default budget. Fresh runs at the median of the named counts
then give the true N, from the plain variance of their totals, which falls as 1/N there. The data come from
`pypomp`. A miss of either target gives exit status 1.
"""

import argparse
import platform
import sys
import time
from pathlib import Path

import numpy as np
from llvmlite.binding import get_host_cpu_name
from published import ENVIRONMENT, Peer

import pfcore

TOLERANCE, MOST_SECONDS = 0.25, 60


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--fresh", type=int, default=400)
    parser.add_argument("--environment", type=Path, default=ENVIRONMENT)
    given = parser.parse_args()
    with Peer(given.environment) as peer:
        model, observations, keywords = peer.problem("dacca")
    print(f"{get_host_cpu_name()} ({platform.machine()})")
    named, seconds = [], []
    for seed in range(given.seeds):
        started = time.process_time()
        answer = pfcore.particles_for(model, observations, likelihood_variance=1, seed=seed, **keywords)
        seconds.append(time.process_time() - started)
        named.append(int(answer))
        print(
            f"seed {seed}: N = {named[-1]} ({answer.low:.0f} to {answer.high:.0f}) in {seconds[-1]:.1f} CPU s"
        )

    middle = int(np.median(named))
    runs = pfcore.run_filter(model, observations, middle, given.fresh, seed=2**32, **keywords)
    squares = (runs["log_likelihood"].values - runs["log_likelihood"].values.mean()) ** 2
    true, se = middle * squares.sum() / (given.fresh - 1), middle * squares.std() / given.fresh**0.5
    worst = max(abs(count / true - 1) for count in named)
    print(f"{given.fresh} fresh runs at N = {middle} give a true N of {true:.0f} ± {se:.0f}")
    print(f"furthest off: {worst:.0%} (target {TOLERANCE:.0%})")
    print(f"longest: {max(seconds):.1f} CPU s (target {MOST_SECONDS})")
    return 0 if worst <= TOLERANCE and max(seconds) <= MOST_SECONDS else 1


if __name__ == "__main__":
    sys.exit(main())
