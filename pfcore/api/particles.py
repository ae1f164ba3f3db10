"""How many particles does this filter need on this record?"""

import html
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import xarray as xr

from pfcore.algorithms.registry import read_options
from pfcore.analysis.reliability import is_unreliable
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
from pfcore.report.findings.doubts import doubts
from pfcore.report.findings.likelihood import acceptance
from pfcore.report.findings.sizes import needs
from pfcore.report.phrases import number
from pfcore.study.budget import with_budget
from pfcore.study.building import Sources, build_study
from pfcore.study.tasks import PureTask, run_here
from pfcore.validation import Settings
from pfcore.variables.verdicts import Basis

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
        neither target, they are 10% of the posterior's standard deviation, and 1.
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
        "verdicts": False,
        "reference": reference or ("auto" if for_error else "none"),
    }
    try:
        study = build_study(keys, _GivenRecord(source))
    except PfcoreError as problem:
        problem.args = (str(problem).removeprefix(f"filters.{_FILTER}").lstrip(".: "),)
        raise
    if not study.algorithms[_FILTER].theory().uses_particles:
        raise PfcoreError("algorithm: this filter uses no particles; a study compares it with those that do")
    if not for_likelihood:
        study = replace(study, target_likelihood_variances=[])
    summary = summary_in_process(with_budget([study], budget)[0], _run_with_progress)
    return _answer(summary, study.functionals if for_error else [], for_likelihood)


def _run_with_progress(tasks: Sequence[PureTask]) -> Iterator[Any]:
    results = []
    with ProgressBar(0, len(tasks), len(tasks), "tasks", brief=True) as bar:
        for result in run_here(tasks):
            results.append(result)
            bar.advance(1, 1)
            bar.show(1)
    return iter(results)


def _answer(summary: xr.Dataset, functionals: Sequence[str], for_likelihood: bool) -> ParticleCount:
    point, study = (
        summary.isel(record=0, filter=0, target=0, target_likelihood_variance=0),
        summary.attrs["study"],
    )
    kind = "A standard deviation" if study["reference"] == "none" else "An RMS error"
    asked = [
        (f"{kind} of {number(each['target_error'])} in {text}", each, "particles_needed")
        for text, each in ((text, point.sel(functional=text)) for text in functionals)
        if math.isfinite(each["target_error"])  # a constant has no default target
    ]
    if for_likelihood:
        target = f"A log-likelihood variance of {number(point['target_likelihood_variance'], 4)}"
        asked.append((target, point, "particles_for_likelihood"))
    sentences = [f"{target} {needs(each, name) or _why_none(each, name)}." for target, each, name in asked]
    counts = [[each[name + end].item() for end in ("", "_low", "_high")] for _, each, name in asked]
    value, low, high = xr.DataArray(counts or [[math.nan] * 3]).max("dim_0", skipna=False).values.tolist()
    if len(asked) > 1 and math.isfinite(value):
        sentences.insert(0, f"N = {value:.0f} meets {'both targets' if len(asked) == 2 else 'every target'}.")
    sentences += filter(None, [acceptance(point) if for_likelihood else "", *doubts(summary)])
    ladder = study["particles"]
    sentences.append(f"Measured on {study['replications']} runs at each N, from {ladder[0]} to {ladder[-1]}.")
    if not study["design"]["settles"]:
        sentences.append(study["design"]["note"])
    return ParticleCount(int(value) if math.isfinite(value) else None, low, high, tuple(sentences), summary)


def _why_none(point: xr.Dataset, name: str) -> str:
    if is_unreliable(point):
        return "has no N that can be trusted"
    if name == "particles_needed":
        reason = point["reason"].item()
        return f"has no N. {reason.removesuffix('.')}"
    if point[f"{name}_basis"] == Basis.BIASED.value:
        return "has no N: this filter's likelihood is biased, so no N makes particle MCMC exact"
    return "has no N: this filter gives no likelihood, or all its runs collapsed"
