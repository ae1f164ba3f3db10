"""The findings of docs/findings.md that a study file cannot express. Each has a control that must fail.

    python benchmarks/theorems.py [powers] [interval] [single_runs] [--records 100]

`powers` is Crisan and Li's Theorem 4.19, Remark 4.17 and Proposition 4.12, and `interval` their Theorem 4.9.
`single_runs` is the almost sure convergence of Hu, Schön and Ljung and of Crisan and Doucet.
Each prints its table and redraws its figure in docs/figures.
"""

import argparse
import runpy
from typing import Any

import numpy as np
import pandas as pd
from finding_figures import ROOT, resampled_records, save
from scipy import stats

import pfcore
from pfcore.models import Growth
from pfcore.report import marks
from pfcore.report.marks import GUIDE, PARTICLES
from pfcore.report.sheet import Sheet, house_style

Options = dict[str, Any]

BOUNDED = runpy.run_path(str(ROOT / "config/studies/bounded_model.py"))["Bounded"]()
HORIZON, STEPS, REPORTS = 2.0, 128, 16
RUNS = 20  # on each record


def brownian_records(count: int) -> np.ndarray:
    """Increments of Y under the law of Crisan and Li's means, which makes Y a Brownian motion."""
    return np.random.default_rng(0).normal(0, np.sqrt(HORIZON / STEPS), (count, STEPS))


def exact_bounded(increments: np.ndarray, points: int = 401) -> tuple[np.ndarray, np.ndarray]:
    """The unnormalised filter of tanh, and its mass, by (record, report time).

    It is computed on a grid for the Euler steps that the particles take, so those add no bias.
    """
    x, dt = np.linspace(-10, 10, points), HORIZON / STEPS
    h = np.tanh(x)
    moving = stats.norm.pdf(x, (x - h * dt)[:, None], np.sqrt(dt)) * (x[1] - x[0])
    density, kept = stats.norm.pdf(x) * (x[1] - x[0]), []
    for step, dy in enumerate(increments.T, start=1):
        density = (density * np.exp(h * dy[:, None] - h**2 * dt / 2)) @ moving
        if step % (STEPS // REPORTS) == 0:
            kept.append(density)
    densities = np.stack(kept, axis=1)
    return densities @ h, densities.sum(axis=-1)


def bounded_errors(increments: np.ndarray, n: int, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """The errors of the normalised and of the unnormalised filter, by (record, run, report time)."""
    settings = {"functionals": ["tanh(x)"], "horizon": HORIZON, "report_every": HORIZON / REPORTS, **options}
    runs = [
        pfcore.run_filter(BOUNDED, dy, n, RUNS, record=index, keep=["log_predictive"], **settings)
        for index, dy in enumerate(increments)
    ]
    estimates = np.array([run["estimate"].values[..., 0] for run in runs])
    masses = np.exp(np.cumsum([run["log_predictive"].values for run in runs], axis=-1))
    unnormalised, mass = (part[:, None] for part in exact_bounded(increments))
    return estimates - unnormalised / mass, estimates * masses - unnormalised


def over_records(x: np.ndarray, values: np.ndarray) -> tuple[marks.Estimate, str]:
    """The means of values by (x, record) with their intervals, and their slope against x as text."""
    counts = resampled_records(values.shape[1])
    means = counts @ values.T / values.shape[1]
    slopes = np.polyfit(np.log(x), np.log(means).T, 1)[0]
    low, high = np.quantile(slopes[1:], [0.025, 0.975])
    estimate = means[0], *np.quantile(means[1:], [0.025, 0.975], axis=0)
    return estimate, f"{slopes[0]:.2f} ({low:.2f} to {high:.2f})"


def powers(records: int) -> Sheet:
    """E |error|^p at the horizon against n, and the mean of the largest squared unnormalised error."""
    mixture = {"alpha": "1/sqrt(n)", "beta": 1, "correction_interval": 0.25}
    filters = {
        "multinomial": mixture,
        "tree": mixture | {"resampling": "tree"},
        "tree, fixed α": mixture | {"resampling": "tree", "alpha": 0.5},
    }
    ladder, increments = np.array([32, 128, 512, 2048]), brownian_records(records)
    sheet = Sheet("", 2, 2)
    for place, (name, options) in enumerate(filters.items()):
        errors = np.array([bounded_errors(increments, n, options) for n in ladder])
        sheet.key(name, **marks.style_of(place))
        for kind, (symbol, panel) in enumerate(zip("πρ", sheet.panels, strict=True)):
            panel.set(xscale="log", yscale="log")
            for p in (2, 4, 8):
                moments, slope = over_records(ladder, (errors[:, kind, ..., -1] ** p).mean(axis=-1))
                scaled = (moments[0] * ladder ** (p / 2.0)) ** (1 / p)
                print(f"{name}, {symbol}, p = {p}: slope {slope}; √n times the norm {scaled.round(2)}")
                if p == 4:
                    marks.points(panel, ladder, moments, marks.style_of(place))
        _, slope = over_records(ladder, (errors[:, 1] ** 2).max(axis=-1).mean(axis=-1))
        print(f"{name}, E sup (error of ρ)²: slope {slope}", flush=True)
    for panel, title in zip(sheet.panels, ("normalised", "unnormalised"), strict=True):
        panel.plot(ladder, 0.5 * panel.dataLim.y0 * (ladder[-1] / ladder) ** 2, **GUIDE)
        sheet.label(panel, "number of particles n", "E |error|⁴ at the horizon", title)
    sheet.key("slope −2", **GUIDE)
    return sheet


def interval(records: int) -> Sheet:
    """The classic filter's unnormalised mean square error against the correction interval δ."""
    n, intervals, increments = 256, 2.0 ** np.arange(-6, -1), brownian_records(records)
    sheet = Sheet("", 1, 1)
    (panel,) = sheet.panels
    panel.set(xscale="log", yscale="log")
    for place, scheme in enumerate(("tree", "multinomial")):
        errors = np.array(
            [
                bounded_errors(increments, n, {"resampling": scheme, "correction_interval": delta})[1]
                for delta in intervals
            ]
        )
        squares = n * (errors[..., -1] ** 2).mean(axis=-1)
        _, slope = over_records(intervals[:3], squares[:3])
        means, _ = over_records(intervals, squares)
        print(f"{scheme}: n E (error of ρ)² {means[0].round(2)} at δ = {intervals}")
        print(f"  times √δ {(means[0] * np.sqrt(intervals)).round(2)}; slope over the first three {slope}")
        sheet.key(scheme, **marks.style_of(place))
        marks.points(panel, intervals, means, marks.style_of(place))
    panel.plot(intervals, 0.8 * panel.dataLim.y0 * np.sqrt(intervals[-1] / intervals), **GUIDE)
    sheet.key("slope −1/2", **GUIDE)
    sheet.label(panel, "correction interval δ", "n E |error|², unnormalised")
    return sheet


def single_runs(_records: int) -> Sheet:
    """Sequences of runs with growing N, and the largest error that each makes from an N on.

    A sequence converges exactly when that largest error falls to zero.
    """
    y = pd.read_csv(ROOT / "data/growth/record.csv", comment="#")["y"][:25]
    ladder, sequences = np.geomspace(16, 2**17, 27).round().astype(int), 50
    filters: dict[str, Options] = {
        "modified, x": {"threshold": 1e-4, "functionals": ["x"]},
        "survey's, tanh(x)": {"mixing": 1, "functionals": ["tanh(x)"]},
        "wrong variance, x": {"parameters": {"process_variance": 12}, "functionals": ["x"]},
    }
    sheet, shown = Sheet("", len(filters), len(filters)), [2, 8, 14, 20, 26]
    print("the largest error from N on, for N =", ladder[shown])
    for place, (panel, (name, options)) in enumerate(zip(sheet.panels, filters.items(), strict=True)):
        exact = pfcore.exact_filter(Growth(), y, functionals=options["functionals"])["expectation"].squeeze()
        runs = [pfcore.run_filter(Growth(), y, n, sequences, estimate="resampled", **options) for n in ladder]
        errors = np.array([abs(run["estimate"].values[..., 0] - exact.values).max(axis=1) for run in runs])
        from_n_on = np.maximum.accumulate(errors[::-1])[::-1]
        print(f"{name}: worst sequence {from_n_on.max(axis=1)[shown].round(3)},", end=" ")
        print(f"best {from_n_on.min(axis=1)[shown].round(3)}", flush=True)
        panel.set(xscale="log", yscale="log")
        panel.plot(ladder, from_n_on, color=marks.COLOURS[place], linewidth=0.5, alpha=0.5)
        panel.plot(ladder, np.median(errors[-1]) * np.sqrt(ladder[-1] / ladder), **GUIDE)
        sheet.label(panel, PARTICLES, "largest error from N on", name)
    sheet.key("slope −1/2", **GUIDE)
    return sheet


def main() -> None:
    findings = {finding.__name__: finding for finding in (powers, interval, single_runs)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("findings", nargs="*", metavar="FINDING", help=f"default: {', '.join(findings)}")
    parser.add_argument("--records", type=int, default=100, help="for Crisan and Li's theorems")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.findings if name not in findings]:
        parser.error(f"no finding is named {unknown[0]}")
    for name in arguments.findings or findings:
        with house_style():
            save(name, findings[name](arguments.records).render().png)


if __name__ == "__main__":
    main()
