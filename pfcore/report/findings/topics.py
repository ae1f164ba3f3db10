"""The topics of the findings, in the report's order."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from pfcore.report import selection
from pfcore.report.findings import (
    answer,
    choices,
    conditions,
    diagnostics,
    doubts,
    likelihood,
    limits,
    sizes,
    verdicts,
)


class Topic(NamedTuple):
    title: str
    paragraphs: list[str]
    caution: bool = False


def study_topics(summary: xr.Dataset) -> list[Topic]:
    """Rates, diagnostics and advice are the first record's; collapses and conditions are every record's."""
    record = summary.isel(record=0).sel(functional=selection.leading_functionals(summary))
    with np.errstate(all="ignore"):
        topics = [
            Topic("Reasons for doubt", doubts.doubts(summary), caution=True),
            Topic("Particles needed", sizes.particles_needed(record) + sizes.least_time(record)),
            Topic("Baselines", sizes.baselines(record)),
            Topic("The likelihood", likelihood.likelihood(record)),
            *(
                [
                    Topic("Convergence rates", verdicts.rates(record)),
                    Topic("Across records", verdicts.across_records(summary)),
                    Topic("The predicted constant", verdicts.constants(record)),
                ]
                if selection.wants_verdicts(summary)
                else [Topic("Errors", diagnostics.errors_at_top(record))]
            ),
            Topic("Lost tracks", diagnostics.lost_tracks(record)),
            Topic("Bias and Monte Carlo error", diagnostics.bias(record)),
            Topic("A single run's error bar", likelihood.coverage(record)),
            Topic("Interventions", choices.interventions(record)),
            Topic("Paired comparisons", choices.comparisons(record) + choices.best_for_a_budget(record)),
            Topic("The theorem's conditions", conditions.conditions(summary)),
            Topic("The reference", diagnostics.reference(summary)),
            Topic("The backend", diagnostics.backends(summary)),
        ]
    return [topic for topic in topics if topic.paragraphs]


def sweep_topics(joint: xr.Dataset) -> list[Topic]:
    """A short account of each swept value. Its own report has the rest."""
    topics = [Topic("Collapsed runs", diagnostics.collapses(joint), caution=True)]
    with np.errstate(all="ignore"):
        for value, part in selection.sweep_parts(joint):
            record = part.isel(record=0).sel(functional=selection.leading_functionals(part))
            paragraphs = [answer.answer(part), *diagnostics.errors_at_top(record), *limits.limits(part)]
            paragraphs += sizes.baselines(record)
            paragraphs += choices.comparisons(record.isel(functional=[0]), with_cost=False)
            paragraphs += [*conditions.failures_of_h0(part), selection.collapse_note(part)]
            topics.append(Topic(f"{joint.attrs['sweep_key']} = {value}", list(filter(None, paragraphs))))
    return [topic for topic in topics if topic.paragraphs]
