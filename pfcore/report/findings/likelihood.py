"""Sentences on the likelihood estimate, and on a single run's error bar."""

import numpy as np
import xarray as xr
from scipy.special import ndtri

from pfcore.analysis.inputs import theory_of
from pfcore.analysis.reliability import is_unreliable
from pfcore.report import selection
from pfcore.report.findings.sizes import needs
from pfcore.report.phrases import listed, number, percent, quoted, stretches, with_se
from pfcore.report.selection import each
from pfcore.variables.verdicts import Basis

COSTLIEST = 3
# A variance this many times what the acceptance rate implies comes mostly from a heavy lower tail.
HEAVY_TAIL = 2.0


def likelihood(record: xr.Dataset) -> list[str]:
    paragraphs = [
        " ".join(
            filter(None, [_spread(name, series), _costliest(series), _counts(series), acceptance(series)])
        )
        for name, series in each(record.drop_dims(["functional", "order"]), "filter")
        if theory_of(record, name).uses_particles and series["log_mean_likelihood"].notnull().any()
    ]
    exact = record["reference_log_likelihood"].item()
    if paragraphs and np.isfinite(exact) and not is_unreliable(record):
        paragraphs.insert(0, f"The reference's log-likelihood is {exact:.2f}.")
    return list(filter(None, paragraphs))


def _spread(name: str, series: xr.Dataset) -> str:
    top, sentences = series.isel(n_particles=-1), []
    if np.isfinite(top["log_likelihood_variance"]):
        has_bias = top["log_likelihood_bias"].notnull() and not is_unreliable(series)
        bias = f" and bias {with_se(top, 'log_likelihood_bias')}" if has_bias else ""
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


def _counts(series: xr.Dataset) -> str:
    if (series["particles_for_likelihood_basis"] == Basis.BIASED).any():
        return "This filter's likelihood estimate is biased, so no N is named for pseudo-marginal MCMC."
    clauses = [
        f"{number(variance, 4)} {text}"
        for variance, point in each(series, "target_likelihood_variance")
        if (text := needs(point, "particles_for_likelihood"))
    ]
    return f"For pseudo-marginal MCMC, a variance of {'; '.join(clauses)}." if clauses else ""


def acceptance(series: xr.Dataset) -> str:
    """The acceptance rate of one filter, at the particle count nearest to that named for the first target."""
    named = series["particles_for_likelihood"].values.ravel()[:1]
    if "pseudo_marginal_acceptance" not in series or not np.isfinite(named).any():
        return ""
    cell = series.isel(n_particles=int(np.abs(np.log(series["n_particles"].values / named)).argmin()))
    if not np.isfinite(rate := cell["pseudo_marginal_acceptance"].item()):
        return ""
    return (
        f"At N = {cell['n_particles'].item()}, a pseudo-marginal chain that proposes its own point again "
        f"accepts {percent(rate)} ± {percent(cell['pseudo_marginal_acceptance_se'].item())} of the time. "
        "Rare runs far below the rest are rejected, so they hardly change that rate, however large they make "
        "the variance."
    )


def cautions(name: str, series: xr.Dataset) -> list[str]:
    """Reasons to doubt the N that is named for one filter's likelihood."""
    if not np.isfinite(series["particles_for_likelihood_low"]).any():
        return []
    paragraphs = []
    if theory_of(series, name).likelihood == "unknown":
        paragraphs.append(
            "Pseudo-marginal MCMC needs an unbiased likelihood estimate, which pfcore cannot prove of "
            f"{quoted(name)}."
        )
    if "pseudo_marginal_acceptance" in series:
        # A normal log-likelihood with variance v has the acceptance rate 2 Phi(-sqrt(v / 2)).
        rates = series["pseudo_marginal_acceptance"].values
        implied, variances = 2 * ndtri(rates / 2) ** 2, series["log_likelihood_variance"].values
        goal = series["target_likelihood_variance"].values.min()
        if (heavy := (implied <= goal) & (variances > np.maximum(goal, HEAVY_TAIL * implied))).any():
            at = heavy.argmax()
            paragraphs.append(
                f"The log-likelihood of {quoted(name)} has a heavy lower tail. At N = "
                f"{series['n_particles'].values[at]} its variance is {number(variances[at])}, yet a "
                f"pseudo-marginal chain accepts {percent(rates[at])} of the time, as it would with a normal "
                f"law of variance {number(implied[at], 2)}. That N may already be enough for particle MCMC."
            )
    return paragraphs


def _costliest(series: xr.Dataset) -> str:
    terms = series["predicted_likelihood_constant_by_time"].values
    if len(terms) <= COSTLIEST or not 0 < terms.sum() < np.inf:
        return ""
    worst = np.argsort(-terms, kind="stable")[:COSTLIEST]
    shares = (f"{selection.time_name(series, at)} ({percent(terms[at] / terms.sum())})" for at in worst)
    return f"The largest parts of the limit come from {listed(shares)}."


def coverage(record: xr.Dataset) -> list[str]:
    if is_unreliable(record):
        return []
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
