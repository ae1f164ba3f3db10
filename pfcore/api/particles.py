"""How many particles does this filter need on this record?"""

import html
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from pfcore.algorithms.registry import read_options
from pfcore.analysis.crossing import Needed
from pfcore.analysis.inputs import is_unreliable
from pfcore.analysis.sweeps import serving_most
from pfcore.backends.loading import check_is_model
from pfcore.cluster.progress import ProgressBar
from pfcore.design.in_process import summary_in_process
from pfcore.errors import PfcoreError
from pfcore.inputs.fields import Positive
from pfcore.models import ArrayModel, Diffusion, Model
from pfcore.models.state import state_names_of
from pfcore.records.python import as_clock, as_record_set
from pfcore.records.settings import RecordSettings
from pfcore.records.source import RecordSource
from pfcore.report.answer import count_cell, needs
from pfcore.report.doubts import doubts
from pfcore.report.phrases import number
from pfcore.report.sections import acceptance
from pfcore.report.selection import Point, prepared, sweep_parts
from pfcore.study.building import Sources
from pfcore.study.loading import study_from
from pfcore.study.settings import spelled_out
from pfcore.study.tasks import PureTask, run_here
from pfcore.validation import Settings
from pfcore.variables.questions import SERVED_SHARE
from pfcore.variables.summary import Basis

_FILTER = "filter"


@dataclass(frozen=True, repr=False)
class ParticleCount:
    """What `particles_for` returns. It prints as a few sentences, and ``int()`` of it is the N."""

    #: The N that meets every target. None if one is out of reach, or beyond what the budget could measure.
    n_particles: int | None
    #: Its 95% interval. An end that is not known is NaN or infinite.
    low: float
    high: float
    sentences: tuple[str, ...]
    #: All that was measured, with the variables of summary.zarr.
    summary: xr.Dataset = field(compare=False)

    def __index__(self) -> int:
        if self.n_particles is None:
            raise PfcoreError(f"there is no such N. {' '.join(self.sentences)}")
        return self.n_particles

    def __repr__(self) -> str:
        return "\n".join(self.sentences)

    def _repr_html_(self) -> str:
        first, *rest = map(html.escape, self.sentences)
        return f"<p>{'<br>'.join([f'<strong>{first}</strong>', *rest])}</p>"


class _Targets(Settings):
    error: Positive | None
    likelihood_variance: Positive | None


class _GivenRecord(Sources):
    def __init__(self, source: RecordSource) -> None:
        super().__init__(None)
        self._source = source

    def records(self, *_: Any) -> RecordSource:
        return self._source


def particles_for(
    model: Model | ArrayModel | Diffusion,
    observations: Any,
    error: float | None = None,
    likelihood_variance: float | None = None,
    *,
    functionals: Iterable[str] | None = None,
    at: Any = None,
    seed: int = 0,
    budget: str | None = None,
    reference: Any = None,
    times: Any = None,
    start: Any = None,
    covariates: Any = None,
    interpolate: str | None = None,
    gaps: str | None = None,
    horizon: float | None = None,
    report_every: float | None = None,
    **options: Any,
) -> ParticleCount:
    """The number of particles that reaches a target, with its interval. It is measured in this process.

    Parameters
    ----------
    model, observations
        As in `run_filter`.
    error
        The root mean square error, over all times, that every functional should stay below.
    likelihood_variance
        The variance that the log-likelihood should stay below; 1 is the usual rule for particle MCMC. With
        neither target, they are 10% of the posterior's standard deviation, and 1. Only what the targets need
        is measured, so a likelihood alone needs no reference.
    at
        Parameter values to use in place of the model's: a DataFrame with one point in each row, such as the
        draws of an earlier Markov chain. The answer is then the N that serves 90% of the rows.
    functionals, seed, times, start, covariates, interpolate, gaps, horizon, report_every
        As in `run_filter`.
    budget, reference
        As in a study file: the most CPU time to spend, by default ``"10m"``, and the exact filter.
    **options
        The filter's options, as in `run_filter`.

    Returns
    -------
    ParticleCount
        ``n_particles`` meets every target, and ``low`` and ``high`` are the ends of its 95% interval. It is
        None if no N can be named, and the printed sentences then say why. ``summary`` holds the measurements.

    Examples
    --------
    >>> import pfcore
    >>> answer = pfcore.particles_for(pfcore.models.LinearGaussian(), [0.5, -1.0, 0.3, 1.2], error=0.05)
    >>> answer.low <= answer.n_particles <= answer.high
    True
    >>> 200 < answer.n_particles < 500
    True
    """
    targets = _Targets.checked({"error": error, "likelihood_variance": likelihood_variance})
    for_error, for_likelihood = error is not None or likelihood_variance is None, error is None
    for_likelihood |= likelihood_variance is not None
    check_is_model(model)
    rows = as_record_set(
        model,
        observations,
        times=times,
        start=start,
        covariates=covariates,
        interpolate=interpolate,
        gaps=gaps,
    )
    clock, files = as_clock(model, rows.steps, horizon, report_every), {"files": ["observations"]}
    source = RecordSource(RecordSettings.checked(files), 1, rows, clock, state_names_of(model))
    is_listed = isinstance(functionals, Iterable) and not isinstance(functionals, str)
    keys = {
        "model": model,
        "records": files,
        "seed": seed,
        "filters": {_FILTER: read_options(options)},
        "functionals": list(functionals or ()) if is_listed else functionals,
        "moments": [2],
        "target_errors": targets.error,
        "target_likelihood_variances": targets.likelihood_variance or 1.0,
        # The design for a rate covers both targets, and without verdicts it covers nothing else.
        "goal": "rate" if for_error and for_likelihood else "error" if for_error else "likelihood",
        "verdicts": False,
        "reference": reference or None,
        "budget": budget,
        "at": at,
    }
    try:
        study = study_from(spelled_out(keys), _GivenRecord(source))
    except PfcoreError as problem:
        problem.args = (str(problem).removeprefix(f"filters.{_FILTER}").lstrip(".: "),)
        raise
    if not study.algorithms[_FILTER].theory().uses_particles:
        raise PfcoreError("algorithm: this filter uses no particles; a study compares it with those that do")
    summary = summary_in_process(study, _run_with_progress)
    answer = _answer if at is None else _answer_for_points
    return answer(summary, study.functionals if for_error else [], for_likelihood)


def _run_with_progress(tasks: Sequence[PureTask]) -> Iterator[Any]:
    results = []
    with ProgressBar(0, len(tasks), len(tasks), "tasks", brief=True) as bar:
        for result in run_here(tasks):
            results.append(result)
            bar.advance(1, 1)
            bar.show(1)
    return iter(results)


def _asked(
    summary: xr.Dataset, functionals: Sequence[str], for_likelihood: bool
) -> list[tuple[str, xr.Dataset, str]]:
    """List each target in words, with the selection and the variable that hold the N which it needs."""
    point = summary.isel(record=0, filter=0, target=0, target_likelihood_variance=0)
    kind = "a standard deviation" if summary.attrs["study"]["reference"] == "none" else "an RMS error"
    asked = [
        (f"{kind} of {number(each['target_error'])} in {text}", each, "particles_needed")
        for text, each in ((text, point.sel(functional=text)) for text in functionals)
        if math.isfinite(each["target_error"])  # a constant has no default target
    ]
    if for_likelihood:
        target = f"a log-likelihood variance of {number(point['target_likelihood_variance'], 4)}"
        asked.append((target, point, "particles_for_likelihood"))
    return asked


def _meeting_all(asked: Sequence[tuple[str, xr.Dataset, str]]) -> Needed:
    """The N for the hardest target. It is unknown if that of any target is."""
    counts = [Needed(*(each[key].item() for key in Needed().named(name))) for _, each, name in asked]
    if not counts:
        return Needed()
    numbers = np.array([count[:3] for count in counts], float)
    value, low, high = numbers.max(axis=0).tolist()
    return Needed(value, low, high, counts[numbers[:, 0].argmax()].basis)


def _count(found: Needed, sentences: Iterable[str], summary: xr.Dataset) -> ParticleCount:
    n_particles = int(found.value) if math.isfinite(found.value) else None
    return ParticleCount(
        n_particles, float(found.low), float(found.high), tuple(filter(None, sentences)), summary
    )


def _answer(summary: xr.Dataset, functionals: Sequence[str], for_likelihood: bool) -> ParticleCount:
    asked, study = _asked(summary, functionals, for_likelihood), summary.attrs["study"]
    found, ladder = _meeting_all(asked), study["particles"]
    sentences = [
        f"A{target[1:]} {needs(each, name) or _why_none(each, name)}." for target, each, name in asked
    ]
    # As in a report: the answer, then the warnings, and then the details.
    if len(asked) > 1 and math.isfinite(found.value):
        targets = "both targets" if len(asked) == 2 else "every target"
        sentences = [
            f"To meet {targets}, the filter {needs(found.named('n'), 'n')}.",
            *doubts(summary),
            *sentences,
        ]
    else:
        sentences += doubts(summary)
    sentences.append(acceptance(Point(prepared(summary), record=0, filter=0)) if for_likelihood else "")
    sentences.append(f"Measured on {study['replications']} runs at each N, from {ladder[0]} to {ladder[-1]}.")
    return _count(found, sentences, summary)


def _answer_for_points(joint: xr.Dataset, functionals: Sequence[str], for_likelihood: bool) -> ParticleCount:
    parts, repeats = sweep_parts(joint), joint["point_repeats"].values
    asked = [_asked(part, functionals, for_likelihood) for _, part in parts]
    counts = [_meeting_all(each) for each in asked]
    found = serving_most(counts, repeats)
    # A default target for the error follows each point's own posterior.
    targets = {tuple(target for target, *_ in each) for each in asked}
    target = asked[0][0][0] if len(targets) == 1 and len(asked[0]) == 1 else "every target"
    sentences = [
        f"To meet {target} at {SERVED_SHARE:.0%} of the {repeats.sum()} rows, the filter "
        f"{needs(found.named('n'), 'n') or 'has no N'}.",
        *doubts(joint),
    ]
    values = np.array([count.value for count in counts])
    if (known := np.isfinite(values)).sum() > 1:
        hardest = int(np.where(known, values, 0).argmax())
        sentences.append(
            f"The hardest point is row {parts[hardest][0]}, for which N is "
            f"{count_cell(counts[hardest].named('n'), 'n')}."
        )
    if not known.all():
        first = int(known.argmin())
        why = [
            f" At row {parts[first][0]}, {text} {needs(each, name) or _why_none(each, name)}."
            for text, each, name in asked[first]
            if not math.isfinite(each[name])
        ]
        sentences.append(
            f"{repeats[~known].sum()} of the rows have no N, and count as not served.{''.join(why[:1])}"
        )
    return _count(found, sentences, joint)


def _why_none(point: xr.Dataset, name: str) -> str:
    if is_unreliable(point):
        return "has no N that can be trusted"
    if name == "particles_needed":
        reason = point["reason"].item()
        return f"has no N. {reason.removesuffix('.')}"
    if point[f"{name}_basis"] == Basis.BIASED.value:
        return "has no N: this filter's likelihood is biased, so no N makes particle MCMC exact"
    return "has no N: this filter gives no likelihood, or all its runs collapsed"
