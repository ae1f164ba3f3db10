"""pfcore's speed as a ratio to other filters', which run in turns with it on the same core.

    python benchmarks/peers.py [COMPARISON ...] [--earlier CHECKOUT] [--rounds 3] [--seconds 0.3]

    growth    the growth model, against `particles`, JAX and a plain Numba loop
    sir       an epidemic with sub-steps, against NumPy, a plain Numba loop and `pypomp`
    real      terrain navigation and Lorenz-63, against NumPy
    numpy     pfcore's NumPy backend, against `particles`
    threads   one filter of a million particles on two threads, against one
    earlier   against the checkout of pfcore that --earlier names
    sizes     three textbook models from N = 100 to a million (several minutes; only if named)

The peers get an environment of their own, since `particles` pins an old NumPy. All must first give the
same answers within Monte Carlo error. A disagreement or a missed target gives exit status 1.
"""

import argparse
import sys
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from peer_filters.engines import Answer, Engine, Engines

TEXTBOOK, SCHEMES = ("growth", "stochastic_volatility", "tracking"), ("multinomial", "systematic")
MOST_PARTICLE_STEPS = 3 * 10**7
"""A large N gets only the start of the record."""
MOST_SLOWDOWN = 2
"""Of the growth model's particle-step, from N = 10^4 to 10^6."""
CAVEATS = {"pypomp": "pypomp's floats have 32 bits and its binomial draws are approximate; it has no target."}


class Row(NamedTuple):
    model: str
    scheme: str
    n: int
    targets: dict[str, float | None]
    """For each peer, the least ratio of its time to pfcore's."""
    ours: str = "pfcore"
    rounds_longer_by: float = 1
    """A call of `run_filter` traces the model, which a short round would mostly measure."""


def rows_of(comparison: str) -> Iterator[Row]:
    match comparison:
        case "growth":
            yield Row("growth", "multinomial", 10**4, {"particles": 8, "jax": 3.5, "numba": 1.7})
            yield Row("growth", "systematic", 10**4, {"particles": 12, "jax": 3.5, "numba": 1.7})
        case "sir":
            yield Row("sir", "systematic", 10**4, {"numpy": 3, "numba": 2.5, "pypomp": None})
        case "real":
            yield from (
                Row(model, "systematic", 10**4, {"numpy": 4}, rounds_longer_by=3)
                for model in ("terrain", "lorenz63")
            )
        case "numpy":
            yield from (Row("growth", scheme, 10**4, {"particles": 1}, "numpy backend") for scheme in SCHEMES)
        case "threads":
            yield from (Row("growth", scheme, 10**6, {"1 thread": 1.6}, "2 threads") for scheme in SCHEMES)
        case "earlier":
            for model, scheme in product(TEXTBOOK, SCHEMES):
                yield Row(model, scheme, 10**4, {"earlier": 1 / 1.05})
        case "sizes":
            for model, scheme, power in product(TEXTBOOK, SCHEMES, range(2, 7)):
                least = 80 if (model, power) == ("growth", 2) else 4
                yield Row(model, scheme, 10**power, {"particles": least, "jax": None, "numba": None})


def disagreement(ours: Answer, theirs: Answer) -> float:
    """The largest difference, in standard errors, of a mean estimate, the log-likelihood or the spread."""
    samples = []
    for _, means, log_likelihoods in (ours, theirs):
        spread = np.log(((means - means.mean(axis=0)) ** 2).mean(axis=(1, 2)))
        samples.append(np.c_[means.reshape(len(means), -1), log_likelihoods, spread])
    standard_error = np.sqrt(sum(sample.var(axis=0, ddof=1) / len(sample) for sample in samples))
    return float(np.max(abs(samples[0].mean(axis=0) - samples[1].mean(axis=0)) / standard_error))


def largest_disagreement(engines: Engines, entrants: dict[str, Engine], row: Row) -> float:
    ours, *others = (engines.run(item, row.model, 15, 1000, row.scheme, 80, 1) for item in entrants.values())
    distances = [disagreement(ours, theirs) for theirs in others]
    if not all(distance < 4.5 for distance in distances):
        sys.exit(
            f"{row.model}: the filters differ by {distances} standard errors, so they cannot be compared."
        )
    return max(distances)


def nanoseconds(
    engines: Engines, entrants: dict[str, Engine], row: Row, rounds: int, seconds_each: float
) -> dict[str, float]:
    """For a particle and an observation: each one's best round, after runs that compile."""
    steps, counts, best = min(250, MOST_PARTICLE_STEPS // row.n), {}, dict.fromkeys(entrants, np.inf)

    def run(name: str, replications: int, seed: int) -> Answer:
        return engines.run(entrants[name], row.model, steps, row.n, row.scheme, replications, seed)

    for name in entrants:
        trial = max(1, 5000 // row.n)
        seconds = min(run(name, trial, 0).seconds for _ in range(2 if row.n < 10**5 else 1))
        counts[name] = max(1, round(trial * seconds_each / seconds))
        if entrants[name].peer == "pfcore" and seconds < seconds_each / 2:  # Part of a call's time is fixed.
            seconds = run(name, counts[name], 0).seconds
            counts[name] = max(1, round(counts[name] * seconds_each / seconds))
        if entrants[name].peer in ("jax", "pypomp") and counts[name] != trial:
            run(name, counts[name], 0)  # JAX compiles again for a new number of replications.
    for seed, name in product(range(rounds), entrants):
        seconds, means, _ = run(name, counts[name], seed)
        best[name] = min(best[name], 1e9 * seconds / (means.shape[0] * means.shape[1] * row.n))
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("comparisons", nargs="*", metavar="COMPARISON")
    parser.add_argument("--earlier", type=Path, help="a checkout of pfcore; its .venv is used, if it has one")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=0.3, help="for which each filter repeats in a round")
    parser.add_argument("--environment", type=Path, default=Path(__file__).parents[1] / ".venv-peers")
    arguments = parser.parse_args()
    names = arguments.comparisons or ["growth", "sir", "real", "numpy", "threads"]
    if arguments.earlier and "earlier" not in names:
        names.append("earlier")
    if "earlier" in names and not (arguments.earlier and (arguments.earlier / "pfcore").is_dir()):
        parser.error("--earlier must name a checkout of pfcore")
    if unknown := [name for name in names if not any(rows_of(name))]:
        parser.error(f"unknown comparison: {unknown[0]}")
    variants = {
        "pfcore": Engine("pfcore"),
        "numpy backend": Engine("pfcore", {"backend": "numpy"}),
        "1 thread": Engine("pfcore", cores=2),
        "2 threads": Engine("pfcore", {"threads": 2}, cores=2),
        "earlier": Engine("pfcore", checkout=(arguments.earlier or Path()).resolve()),
    }

    missed, checked, notes, growth = [], {}, set(), {}
    print("| model | scheme | N | ours | ns | how many times longer each other takes | differ by, in s.e. |")
    print("|---|---|--:|---|--:|---|--:|")
    with Engines(arguments.environment) as engines:
        for row in (row for name in names for row in rows_of(name)):
            entrants = {name: variants.get(name) or Engine(name) for name in (row.ours, *row.targets)}
            if (key := (row.model, row.scheme, *entrants)) not in checked:
                checked[key] = largest_disagreement(engines, entrants, row)
            times = nanoseconds(
                engines, entrants, row, arguments.rounds, arguments.seconds * row.rounds_longer_by
            )
            ratios = {peer: times[peer] / times[row.ours] for peer in row.targets}
            shown = ", ".join(f"{peer} {ratio:.2f}×" for peer, ratio in ratios.items())
            cells = (
                row.model,
                row.scheme,
                row.n,
                row.ours,
                f"{times[row.ours]:.1f}",
                shown,
                f"{checked[key]:.1f}",
            )
            print(f"| {' | '.join(map(str, cells))} |", flush=True)
            if (row.model, row.ours) == ("growth", "pfcore"):
                growth[row.scheme, row.n] = times["pfcore"]
            notes |= {CAVEATS[peer] for peer in ratios if peer in CAVEATS}
            missed += [
                f"{row.model}, {row.scheme}, N = {row.n}, {peer}"
                for peer, least in row.targets.items()
                if least and ratios[peer] < least
            ]
    for scheme in SCHEMES:
        if (scheme, 10**6) in growth:
            slowdown = growth[scheme, 10**6] / growth[scheme, 10**4]
            print(f"growth, {scheme}: a particle-step at N = 10^6 costs {slowdown:.2f} times one at 10^4")
            missed += [f"growth, {scheme}, N = 10^6"] * (slowdown > MOST_SLOWDOWN)
    print(*notes, sep="\n")
    if missed:
        sys.exit("Short of the target: " + "; ".join(missed))


if __name__ == "__main__":
    main()
