"""What each option and model costs, as a ratio to another filter in the same run.

    python benchmarks/options.py [--rounds 9]

N = 10^4 on the growth record, one core, interleaved, best round. A ratio over its limit gives exit status 1.
"""

import argparse
import runpy
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import pfcore
from pfcore.models import Benes, Growth
from pfcore.resampling import SCHEMES

N, REPLICATIONS = 10**4, 4
USERS_FILE = """
import math

import pfcore
from pfcore.distributions import Normal


class Typed(pfcore.Model):
    q: float = 10.0

    def initial(self):
        return Normal(0, math.sqrt(5))

    def transition(self, x, t):
        return Normal(0.5 * x + 25 * x / (1 + x**2) + 8 * math.cos(1.2 * t), math.sqrt(self.q))

    def observation(self, x, t):
        return Normal(x**2 / 20, 1)
"""
OFF = {"threshold": 0, "mixing": 0, "move": 0, "ess_threshold": None, "proposal": "bootstrap"}
OPTIONS = {
    "ess_threshold 0.5": {"ess_threshold": 0.5},
    "mixing 0.5": {"mixing": 0.5},
    "guided": {"proposal": "guided"},
    "move 1": {"move": 1},
    "auxiliary": {"proposal": "auxiliary"},
    "jitter 1": {"jitter": 1},
    "estimate resampled": {"estimate": "resampled"},
    **{f"variance {kind}": {"variance": kind} for kind in ("chan_lai", 10, "adaptive")},
    **{f"smoother {kind}": {"smoother": kind} for kind in ("path", {"lag": 10}, "paris")},
}
COMPARISONS = {
    "a user's growth model": ("multinomial", 1.1),
    "every option given, and off": ("multinomial", 1.05),
    **{scheme: ("multinomial", 2) for scheme in SCHEMES if scheme != "multinomial"},
    **dict.fromkeys(OPTIONS, ("multinomial", None)),
    **dict.fromkeys(("Beneš, classic, tree", "Beneš, mixture, tree"), ("systematic", 1.5)),
    **dict.fromkeys(("Beneš, classic, multinomial", "Beneš, mixture, multinomial"), ("systematic", 1.5)),
}
"""For each filter: the growth filter that it is compared with, and the greatest ratio allowed."""


def make_filters() -> dict[str, Callable[[], Any]]:
    y = np.loadtxt(Path(__file__).parents[1] / "data/growth/record.csv", delimiter=",", skiprows=1)[:, 1]
    increments = pfcore.simulate(Benes(), len(y), horizon=10).observation
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder) / "typed.py").write_text(USERS_FILE)
        typed = runpy.run_path(str(file))["Typed"]()

    def run(model: Any = Growth(), record: Any = y, **options: Any) -> Callable[[], Any]:  # noqa: B008
        return lambda: pfcore.run_filter(model, record, N, REPLICATIONS, **options)

    diffusion = {
        "functionals": ["x**2", "x**3"],
        "horizon": 10,
        "report_every": 1,
        "correction_interval": 0.2,
    }
    return {
        **{scheme: run(resampling=scheme) for scheme in SCHEMES},
        "a user's growth model": run(typed),
        "every option given, and off": run(**OFF),
        **{name: run(**options) for name, options in OPTIONS.items()},
        **{
            f"Beneš, {kind}, {scheme}": run(
                Benes(), increments, alpha=alpha, beta=0.01, resampling=scheme, **diffusion
            )
            for kind, alpha in (("classic", 0), ("mixture", "1/sqrt(n)"))
            for scheme in ("tree", "multinomial")
        },
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rounds", type=int, default=9)
    rounds, filters = parser.parse_args().rounds, make_filters()
    best = dict.fromkeys(filters, np.inf)
    for _ in range(1 + rounds):  # The first one compiles.
        for name, run in filters.items():
            started = time.perf_counter()
            run()
            best[name] = min(best[name], time.perf_counter() - started)
    print("| filter | against growth with | ratio | limit |\n|---|---|--:|--:|")
    missed = []
    for name, (peer, limit) in COMPARISONS.items():
        print(f"| {name} | {peer} | {best[name] / best[peer]:.2f} | {limit or ''} |")
        missed += [name] * (best[name] / best[peer] > (limit or np.inf))
    if missed:
        sys.exit("Over the limit: " + "; ".join(missed))


if __name__ == "__main__":
    main()
