"""Single-run error bars, smoothed sums and the Kalman-type filters, against exact answers.

python benchmarks/estimators.py    # exits 1 if a figure is outside its range
"""

import sys
from collections.abc import Iterator

import numpy as np

import pfcore
from pfcore.models import LinearGaussian

MODEL = LinearGaussian()
Figure = tuple[str, float, float, float]  # what it is, its value, and the least and the most allowed


def coverage() -> Iterator[Figure]:
    """N = 1000, t = 101 to 200, 200 runs on each of 5 records."""
    for kind in ("adaptive", 0, "chan_lai"):
        covered = []
        for record in range(5):
            y = pfcore.simulate(MODEL, 200, seed=16, record=record).observation
            runs = pfcore.run_filter(MODEL, y, 1000, 200, record=record, variance=kind)
            error = runs.estimate - pfcore.exact_filter(MODEL, y).expectation
            covered.append((error**2 <= 1.96**2 * runs.estimate_variance)[:, 100:].mean())
        bounds = (0.93, 0.97) if kind == "adaptive" else (0, 1)
        yield f"coverage of 95% intervals, variance: {kind}", float(np.mean(covered)), *bounds


def exact_sums(y: np.ndarray, ends: list[int]) -> np.ndarray:
    """The sum over s <= t of E[x_s | y_1..t], by conditioning the joint normal law."""
    steps = np.arange(1, len(y) + 1)
    variances = 0.81**steps + (1 - 0.81**steps) / 0.19
    prior = 0.9 ** abs(steps[:, None] - steps) * variances[np.minimum.outer(steps, steps) - 1]
    return np.array([(prior[:t, :t] @ np.linalg.solve(prior[:t, :t] + np.eye(t), y[:t])).sum() for t in ends])


def smoothers() -> Iterator[Figure]:
    """N = 2000, T = 25 to 400, 100 runs on each of 6 records."""
    ends = [25, 50, 100, 200, 400]
    records = [pfcore.simulate(MODEL, 400, seed=16, record=k).observation.values[:, 0] for k in range(6)]
    for name, bounds in (("path", (1.6, 2.2)), ("paris", (0.8, 1.2))):
        errors = np.array(
            [
                pfcore.run_filter(MODEL, y, 2000, 100, record=k, smoother=name).estimate.sel(time=ends)[
                    ..., 0
                ]
                - exact_sums(y, ends)
                for k, y in enumerate(records)
            ]
        )
        variance = errors.var(axis=1, ddof=1)
        yield (
            f"{name}: power of T in the variance",
            np.polyfit(np.log(ends), np.log(variance.mean(0)), 1)[0],
            *bounds,
        )
        z = errors.mean(axis=1) / np.sqrt(variance / 100)
        yield f"{name}: largest bias, in standard errors", abs(z).max(), 0, 4


def baselines() -> Iterator[Figure]:
    """A 3-dimensional linear Gaussian model, 30 steps; 200 ensembles at each N from 64 to 4096."""
    model = LinearGaussian(dimension=3)
    y = pfcore.simulate(model, 30, seed=16).observation
    exact = pfcore.exact_filter(model, y).expectation
    for name, most in (("ekf", 1e-9), ("ukf", 1e-6)):
        error = abs(pfcore.run_filter(model, y, 1, algorithm=name).estimate - exact).max()
        yield f"{name}: largest difference from Kalman's filter", float(error), 0, most
    ladder = [64, 256, 1024, 4096]
    squares = [
        ((pfcore.run_filter(model, y, n, 200, algorithm="enkf").estimate - exact) ** 2).mean() for n in ladder
    ]
    yield (
        "enkf: power of N in the mean square error",
        np.polyfit(np.log(ladder), np.log(squares), 1)[0],
        -1.1,
        -0.9,
    )


def main() -> int:
    missed = 0
    for part in (coverage, smoothers, baselines):
        print(part.__doc__)
        for name, value, least, most in part():
            missed += (miss := not least <= value <= most)
            print(f"  {name:<52}{value:10.3g}{f'   MISSED: {least} to {most}' * miss}", flush=True)
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
