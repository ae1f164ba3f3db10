"""Binomial, Poisson and gamma draws against NumPy's in the same run.

Run `python benchmarks/draws.py`. Times are CPU nanoseconds for a draw, the median of five runs.
"""

import time
from itertools import product

import numpy as np

from pfcore.compiler.numerics.variates import draw

SIZE = 2**14


def compare(name: str, mean: float, rng: np.random.Generator) -> None:
    means, trials = mean * rng.uniform(0.8, 1.2, SIZE), rng.integers(10**4, 10**5, SIZE)
    parameters = (trials, means / trials) if name == "binomial" else (means,)
    samplers = lambda: draw(name, rng.random(SIZE), *parameters), lambda: getattr(rng, name)(*parameters)
    times, averages = np.empty((6, 2)), np.empty(2)
    for run, k in np.ndindex(times.shape):
        start = time.process_time()
        values = samplers[k]()
        times[run, k], averages[k] = (time.process_time() - start) / SIZE * 1e9, values.mean()
    own, peer = np.median(times[1:], axis=0)
    label = f"{name}, mean {mean}"
    print(
        f"{label:22} pfcore {own:6.1f}  NumPy {peer:6.1f}  ratio {peer / own:4.1f}  means {averages.round(2)}"
    )


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    for law, centre in product(("binomial", "poisson", "gamma"), (1, 15, 24, 40, 1000)):
        compare(law, centre, generator)
