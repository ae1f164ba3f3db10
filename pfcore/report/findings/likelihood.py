"""Sentences on the likelihood estimate, and on a single run's error bar."""

import numpy as np
import xarray as xr

from pfcore.analysis.inputs import theory_of
from pfcore.report import selection
from pfcore.report.findings.sizes import needs
from pfcore.report.phrases import listed, number, percent, quoted, stretches, with_se
from pfcore.report.selection import each
from pfcore.variables.verdicts import Basis

COSTLIEST = 3


def likelihood(record: xr.Dataset) -> list[str]:
    paragraphs = [
        " ".join(filter(None, [_spread(name, series), _costliest(series), _counts(name, series)]))
        for name, series in each(record.drop_dims(["functional", "order"]), "filter")
        if theory_of(record, name).uses_particles and series["log_mean_likelihood"].notnull().any()
    ]
    if paragraphs and np.isfinite(exact := record["reference_log_likelihood"].item()):
        paragraphs.insert(0, f"The reference's log-likelihood is {exact:.2f}.")
    return list(filter(None, paragraphs))


def _spread(name: str, series: xr.Dataset) -> str:
    top, sentences = series.isel(n_particles=-1), []
    if np.isfinite(top["log_likelihood_variance"]):
        bias = (
            f" and bias {with_se(top, 'log_likelihood_bias')}" if top["log_likelihood_bias"].notnull() else ""
        )
        sentences.append(
            f"With {quoted(name)} at N = {top['n_particles'].item()}, the log-likelihood estimate has "
            f"variance {with_se(top, 'log_likelihood_variance')}{bias}."
        )
        if np.isfinite(limit := series["predicted_likelihood_constant"].item()):
            found = number(top["log_likelihood_variance"] * top["n_particles"])
            sentences.append(f"N times that variance is {found}, and should tend to {number(limit, 5)}.")
    if (collapsing := series["collapsed"].values > 0).any():
        where = stretches(series["n_particles"].values.tolist(), collapsing)
        sentences.append(f"At N = {where} runs of {quoted(name)} collapse, so the variance is undefined.")
    return " ".join(sentences)


def _counts(name: str, series: xr.Dataset) -> str:
    if (series["particles_for_likelihood_basis"] == Basis.BIASED).any():
        return "This filter's likelihood estimate is biased, so no N is named for pseudo-marginal MCMC."
    clauses = [
        f"{number(variance, 4)} {text}"
        for variance, point in each(series, "target_likelihood_variance")
        if (text := needs(point, "particles_for_likelihood"))
    ]
    if not clauses:
        return ""
    unproved = theory_of(series, name).likelihood == "unknown"
    caveat = (
        " That needs an unbiased likelihood estimate, which pfcore cannot prove of this filter." * unproved
    )
    return f"For pseudo-marginal MCMC, a variance of {'; '.join(clauses)}.{caveat}"


def _costliest(series: xr.Dataset) -> str:
    terms = series["predicted_likelihood_constant_by_time"].values
    if len(terms) <= COSTLIEST or not 0 < terms.sum() < np.inf:
        return ""
    worst = np.argsort(-terms, kind="stable")[:COSTLIEST]
    shares = (f"{selection.time_name(series, at)} ({percent(terms[at] / terms.sum())})" for at in worst)
    return f"The largest parts of the limit come from {listed(shares)}."


def coverage(record: xr.Dataset) -> list[str]:
    paragraphs = []
    for functional, runs in each(record, "functional"):
        for name, series in each(runs, "filter"):
            ends = [
                f"{100 * cell['coverage'].item():.1f}% of the time at N = {count}"
                for count, cell in each(
                    series.isel(n_particles=sorted({0, series.sizes["n_particles"] - 1})), "n_particles"
                )
                if np.isfinite(cell["coverage"])
            ]
            if ends:
                paragraphs.append(
                    f"With {quoted(name)}, a run's own 95% interval for {functional} holds the exact "
                    f"value {listed(ends)}."
                )
    return paragraphs
