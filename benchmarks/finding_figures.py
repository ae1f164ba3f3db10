"""The figures and tables of docs/findings.md that a study's own report does not make.

Each function takes the study's folder, prints its table, and returns its figure.
"""

import io
from pathlib import Path

import numpy as np
import xarray as xr
from deviation_rates import TwoStates, asymptotic_variance, rate
from PIL import Image
from scipy import stats

from pfcore.report import marks
from pfcore.report.marks import GUIDE, PARTICLES, THEORY
from pfcore.report.sheet import Sheet
from pfcore.storage.stores import open_store

ROOT = Path(__file__).resolve().parents[1]
ENOUGH_EVENTS = 10  # for a probability to be shown
RESAMPLES = 2000


def save(name: str, png: bytes) -> None:
    with Image.open(io.BytesIO(png)) as image:
        # A palette makes the file a third of the size, with no visible change.
        small = image.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
        small.save(ROOT / "docs" / "figures" / f"{name}.png", optimize=True)


def resampled_records(records: int) -> np.ndarray:
    """How often each record is in each resample. The sample itself comes first."""
    counts = np.random.default_rng(0).multinomial(records, np.full(records, 1 / records), RESAMPLES)
    return np.vstack([np.ones(records), counts])


def first_record(folder: Path, store: str) -> xr.Dataset:
    return open_store(folder / f"{store}.zarr").isel(record=0, functional=0, missing_dims="ignore")


def large_deviations(folder: Path) -> Sheet:
    """The tail of the last error, beside the central limit theorem's and the slope of Theorem 4."""
    runs, exact = first_record(folder, "replications"), first_record(folder, "reference").isel(time=-1)
    study = runs.attrs["study"]
    parameters, (level,) = study["model"]["parameters"], study["exceedances"]
    y = first_record(folder, "records")["observation"].values
    model = TwoStates(
        parameters["initial_probabilities"][1],
        np.array(parameters["transition_matrix"])[:, 1],
        stats.norm.pdf(y, [0, 1], parameters["sds"]),
    )
    print(f"exact P(x = 1): {float(exact['expectation']):.4f}")
    print(f"the reference's asymptotic variance: {float(exact['asymptotic_variance']):.4f}")
    sheet, total = Sheet("", 1, 1), runs.sizes["replication"]
    (panel,) = sheet.panels
    panel.set_yscale("log")
    for series, style in marks.by_filter(sheet, runs):
        scheme = series["filter"].item()
        error = series["estimate"].isel(time=-1).values - float(exact["expectation"])
        events = (error > level).sum(axis=1)
        n, events = runs["n_particles"].values[events >= ENOUGH_EVENTS], events[events >= ENOUGH_EVENTS]
        variance, theorem = asymptotic_variance(model, scheme), rate(model, scheme, level)
        p, normal = events / total, stats.norm.sf(level * np.sqrt(n / variance))
        low, high = (
            stats.beta.ppf(0.025, events, total - events + 1),
            stats.beta.isf(0.025, events + 1, total - events),
        )
        # A tail goes as exp(-N rate) / sqrt(N). Whole counts make it uneven, so the scatter gives the error.
        fit = stats.linregress(n, np.log(p * np.sqrt(n)))
        margin = stats.t.isf(0.025, len(n) - 2) * fit.stderr
        print(f"\n{scheme}: asymptotic variance {variance:.4f}")
        print(f"rate: measured {-fit.slope:.4f} +- {margin:.4f}, Theorem 4 {theorem:.4f},", end=" ")
        print(f"normal {level**2 / (2 * variance):.4f}\nN | P | low | high | normal")
        for row in zip(n, p, low, high, normal, strict=True):
            print(" | ".join(f"{value:.3g}" for value in row))
        shape = np.exp(-theorem * n) / np.sqrt(n)
        marks.points(panel, n, (p, low, high), style, linestyle="")
        panel.plot(n, shape * stats.gmean(p / shape), **THEORY)
        panel.plot(n, normal, **GUIDE)
    sheet.key("Theorem 4's rate, height fitted", **THEORY)
    sheet.key("central limit theorem", **GUIDE)
    sheet.label(panel, PARTICLES, f"P(error > {level}) at the last time")
    return sheet


def supremum_over_records(folder: Path) -> Sheet:
    """E sup |error| over the records too, with intervals from resampling whole records.

    The theorem's mean is under the law that makes Y a Brownian motion. Weighting a simulated record by
    one over its unnormalised mass gives that mean.
    """
    summary = open_store(folder / "summary.zarr").isel(functional=0).load()
    reference = open_store(folder / "reference.zarr").isel(functional=0).load()
    n, records = summary["n_particles"].values, summary.sizes["record"]
    counts = resampled_records(records)
    laws = {
        "Y as the model has it": np.ones(records),
        "Y a Brownian motion": np.exp(-reference["log_predictive"].sum("time").values),
    }
    print(f"largest reference_ratio: {float(summary['reference_ratio'].max()):.2f}")
    print("bias_share at the largest n:", summary["bias_share"].isel(n_particles=-1).mean("record").values)
    sheet = Sheet("", len(laws), 2)
    for panel, (law, weights) in zip(sheet.panels, laws.items(), strict=True):
        panel.set(xscale="log", yscale="log")
        print(f"\n{law}: {weights.sum() ** 2 / (weights @ weights):.1f} effective records")
        for series, style in marks.by_filter(sheet, summary):
            means = (counts * weights) @ series["sup_error"].values / (counts @ weights)[:, None]
            slopes = np.polyfit(np.log(n), np.log(means).T, 1)[0]
            low, high = np.quantile(slopes[1:], [0.025, 0.975])
            print(f"{series['filter'].item()}: slope {slopes[0]:.3f} ({low:.3f} to {high:.3f}),", end=" ")
            print("sqrt(n) E sup |error|", (means[0] * np.sqrt(n)).round(2))
            marks.points(panel, n, (means[0], *np.quantile(means[1:], [0.025, 0.975], axis=0)), style)
        panel.plot(n, 0.8 * panel.dataLim.y0 * np.sqrt(n[-1] / n), **GUIDE)
        sheet.label(panel, "number of particles n", "E sup |error|", law)
    sheet.key("slope −1/2", **GUIDE)
    return sheet


def smoothing(folder: Path) -> Sheet:
    """Each smoother's variance against T at the largest N, and its mean square error against N at the end."""
    runs, exact = first_record(folder, "replications"), first_record(folder, "reference")
    summary = first_record(folder, "summary").sel(order=2).load()
    n, times = runs["n_particles"].values, runs["time"].values
    error = (runs["estimate"].isel(n_particles=-1) - exact["smoothed_sum"]).load()
    variances = error.var("replication", ddof=1)
    sheet = Sheet("", 2, 2)
    left, right = sheet.panels
    for panel in sheet.panels:
        panel.set(xscale="log", yscale="log")
    print(f"N = {n[-1]}: variance at T = 10, 100, 1000 | last mean error | CPU seconds")
    for series, style in marks.by_filter(sheet, summary):
        name = series["filter"].item()
        variance, last = variances.sel(filter=name), error.sel(filter=name).isel(time=-1).values
        left.plot(times, variance, color=style["color"])
        marks.points(right, n, marks.estimate(series.isel(time=-1), "error_moment_by_time"), style)
        print(name, variance.sel(time=[10, 100, 1000]).values.round(4), end=" | ")
        print(f"{last.mean():.3f} +- {stats.sem(last):.3f} | {float(series['cpu_seconds'][-1]):.4f}")
    for power, name, style in ((1, "paris", GUIDE), (2, "path", THEORY)):
        shape = times[9:] ** float(power)
        left.plot(times[9:], shape * stats.gmean(variances.sel(filter=name).values[9:] / shape), **style)
        sheet.key("T" + "²" * (power == 2), **style)
    sheet.label(left, "time T", "variance of the sum", f"N = {n[-1]}")
    sheet.label(right, PARTICLES, "mean square error of the sum", f"T = {times[-1]:g}")
    return sheet
