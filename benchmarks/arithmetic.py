"""What it costs to round a product before adding it, as Python does, and not to fuse the two.

Run `python benchmarks/arithmetic.py [rounds]`. Each round filters each model in two new processes, one of
which lets LLVM fuse. Times are CPU nanoseconds for a particle and a step, the least of five runs.
"""

import json
import operator
import subprocess
import sys
import time

import numpy as np
from llvmlite.binding import get_host_cpu_name

import pfcore
from pfcore.compiler.simd import translation
from pfcore.distributions import Independent, Normal
from pfcore.models import Growth, LinearGaussian, StochasticVolatility

PARTICLES, STEPS, REPLICATIONS = 2048, 50, 32


class Lorenz(pfcore.Model):
    """Nearly all its work is products and sums, so it has the most to lose."""

    def initial(self):
        return Independent(Normal(1, 1), Normal(1, 1), Normal(25, 1))

    def transition(self, x, t):
        a, b, c = x
        for _ in range(20):
            a, b, c = a + 0.02 * (b - a), b + 0.002 * (a * (28 - c) - b), c + 0.002 * (a * b - 8 / 3 * c)
        return Independent(Normal(a, 0.3), Normal(b, 0.3), Normal(c, 0.3))

    def observation(self, x, t):
        return Normal(x[0], 1)


def measure(fused: bool) -> dict[str, float]:
    if fused:
        translation._ON_NUMBERS.update(add=operator.add, subtract=operator.sub, multiply=operator.mul)
    found = {}
    for model in (Growth(), StochasticVolatility(), LinearGaussian(dimension=4), Lorenz()):
        y, times = pfcore.simulate(model, STEPS).observation, []
        for _ in range(6):
            start = time.process_time()
            pfcore.run_filter(model, y, PARTICLES, REPLICATIONS, resampling="systematic", threads=1)
            times.append(time.process_time() - start)
        found[type(model).__name__] = min(times[1:]) / (PARTICLES * STEPS * REPLICATIONS) * 1e9
    return found


def main(rounds: int = 3) -> None:
    print("CPU:", get_host_cpu_name())
    ratios: dict[str, list[float]] = {}
    for number in range(rounds):
        apart, fused = (
            json.loads(subprocess.check_output([sys.executable, __file__, way])) for way in ("apart", "fused")
        )
        for name in apart:
            ratios.setdefault(name, []).append(apart[name] / fused[name])
            print(f"round {number}  {name:22} rounded apart {apart[name]:6.2f}  fused {fused[name]:6.2f}")
    for name, found in ratios.items():
        print(f"{name:22} costs {np.median(found) - 1:+.1%}")


if __name__ == "__main__":
    if sys.argv[1:] in (["apart"], ["fused"]):
        print(json.dumps(measure(sys.argv[1] == "fused")))
    else:
        main(*map(int, sys.argv[1:]))
