"""`pfcore plan`: how large a study is, and how much of it is done."""

from pfcore.cli.run import checked_run
from pfcore.cluster.tasks import count_tasks
from pfcore.inputs.durations import format_budget, format_duration
from pfcore.machine import format_bytes
from pfcore.pipeline.context import designed
from pfcore.pipeline.folders import is_of_another
from pfcore.report.phrases import marginalisable
from pfcore.study.automatic import least_pilot_seconds, most_pilot_seconds, study_seconds
from pfcore.study.datasets import reference_work
from pfcore.study.plan import plan_study
from pfcore.study.settings import AUTO
from pfcore.study.study import Study


def plan(study_file: str, results: str, cores: int | None, cluster: str | None, scheduler: str | None) -> str:
    """Make every check that `pfcore run` makes, and describe the work. Nothing is written or started."""
    run = checked_run(study_file, results, cluster, scheduler)
    run.examine()
    run.check_sizes()
    study = designed(run.studies[0], run.site)
    size, done = plan_study(study), run.replications_done(study)
    seconds = sum(map(study_seconds, study.substudies()))
    time = f"about {format_duration(max(seconds, 1))}"
    if cores and seconds > cores > 1:
        time += f", or {format_duration(max(seconds / cores, 1))} on {cores} cores"
    if unknown := [
        name for name, each in study.algorithms.items() if not each.cost(study.particles[0]).is_firm
    ]:
        time += f"; {', '.join(unknown)} may take much longer"
    steps = dict.fromkeys(job.step.replace("_", " ") for job in run.left)
    opening = {
        "study": f"{study.name} ({study_file}) is valid",
        "model": f"{study.resolved()['model']['name']}, {study.steps:,} steps",
        "filters": _filters(study),
    } | _question(study)
    rows = opening | {
        "replications": f"{size.replications:,}{_factors(study)}",
        "tasks": f"about {count_tasks(study, cores or 1):,}",
        "CPU time": time,
        "disk": f"about {format_bytes(size.disk_bytes)}, in {run.site.folder(study)}",
        "memory": f"about {format_bytes(size.task_bytes)} for the largest run",
        "done": f"{done:,} of {size.replications:,} replications ({100 * done // size.replications}%)",
        "left to do": ", ".join(steps) or "nothing",
    }
    if any(part.automatic for part in study.substudies()):
        rows = opening | _before_the_pilot(study, cores)
        rows |= {"results": str(run.site.folder(study)), "left to do": ", ".join(steps)}
        if unknown:
            rows["CPU time"] += _within_budget(study, unknown)
    elif design := study.description.get("design"):
        chosen = ", ".join(f"{key}: {value}" for key, value in design["keys"].items())
        rows["design"] = f"a pilot chose {chosen or 'the keys of each value'}"
    if study.keep_paths is not None and study.keep_paths < study.replications:
        rows["paths"] = f"kept for the first {study.keep_paths:,} replications of each record, filter and N"
        if done and "reference" in steps:
            rows["paths"] += "; if the new reference differs, the others are computed again"
    if is_of_another(run.site.folder(study), study):
        rows["set aside"] = f"{run.site.folder(study)}, which holds results from before the study changed"
    if run.refuted:
        rows["set aside"] = str(next(iter(run.refuted.values())))
    notices = [("note", text) for text in (*study.description.get("notices", ()), *_structure(study))]
    notices += [
        ("not checked", " ".join(text.split())) for text in getattr(study.loaded.traced, "unreached", ())
    ]
    return "\n".join(f"{name:<14}{text}" for name, text in (*rows.items(), *notices))


def _question(study: Study) -> dict[str, str]:
    """The goal, what the errors are measured against, and the points of `at`."""
    errors, variances = (
        " and ".join(f"{target:g}" for target in targets)
        for targets in (study.target_errors, study.target_likelihood_variances)
    )
    goals = {
        "rate": "the rate of convergence" if study.verdicts else "the errors, with no verdict on their rate",
        "error": f"the N for an RMS error of {errors or '10% of the standard deviation of the posterior'}",
        "likelihood": f"the N for a log-likelihood variance of {variances}",
    }
    method = reference_work(study).choice.name
    rows = {
        "goal": f"{study.goal}: {goals[study.goal]}",
        "reference": {"particle": "particle: a pool of larger filters"}.get(method, method),
    }
    if study.against_truth:
        rows["goal"] = "error: the N beyond which the gain is under 5%"
        rows["goal"] += f", and the N for an RMS error of {errors}" * bool(errors)
        rows["reference"] = f"truth: the true state, pooled over {_counted(study.n_records, 'record')}"
    if points := study.description.get("points"):
        names = ", ".join(dict.fromkeys(name for point in points["values"] for name in point))
        table = f"{_counted(len(points['rows']), 'point')} in {_counted(sum(points['repeats']), 'row')}"
        rows["at"] = f"{table}, of {names}; all on the same records"
    return rows


def _structure(study: Study) -> list[str]:
    """Say that the model could be marginalised, unless a filter already does that."""
    theories = [algorithm.theory() for algorithm in study.substudies()[0].algorithms.values()]
    if any(theory.marginalised for theory in theories):
        return []
    return [marginalisable(theory.marginalisable) for theory in theories if theory.marginalisable][:1]


def _within_budget(study: Study, unknown: list[str]) -> str:
    """What becomes of the filters whose cost the model cannot know."""
    timed = [name for name in unknown if study.algorithms[name].holds_gil]
    others = [name for name in unknown if name not in timed]
    text = f"; the pilot first times {', '.join(timed)}" * bool(timed)
    return text + f"; {', '.join(others)} may take much longer" * bool(others)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count > 1)}"


def _before_the_pilot(study: Study, cores: int | None) -> dict[str, str]:
    """The size is not known yet, but its bounds are."""
    parts = study.substudies()
    waiting = [part for part in parts if part.automatic]
    least_pilot, most_pilot = (sum(map(cost, waiting)) for cost in (least_pilot_seconds, most_pilot_seconds))
    least = least_pilot + sum(map(study_seconds, parts))
    most = sum(part.automatic.seconds if part.automatic else study_seconds(part) for part in parts)
    time = f"from {format_budget(least)} to at most {format_budget(most)}, the budget"
    if cores and most > cores > 1:
        time += f" ({format_budget(most / cores)} on {cores} cores)"
    chosen = [key for key in ("particles", "replications") if waiting[0].description[key] == AUTO]
    return {
        "design": f"a pilot will choose {' and '.join(chosen)}",
        "pilot": f"from {format_budget(least_pilot)} to at most {format_budget(most_pilot)} of CPU time",
        "CPU time": f"{time}, with the pilot and the reference",
    }


def _filters(study: Study) -> str:
    backends: dict[str, dict[str, None]] = {}
    for part in study.substudies():
        for name, algorithm in part.algorithms.items():
            backends.setdefault(name, {})[algorithm.backend] = None
    models = {name: options.get("model") for name, options in study.description["filters"].items()}
    own = {name: f", on its own model {model['name']}" for name, model in models.items() if model}
    return ", ".join(f"{name} ({' or '.join(used)}{own.get(name, '')})" for name, used in backends.items())


def _factors(study: Study) -> str:
    if study.sweep:
        each = "points" if "points" in study.description else f"values of {study.sweep.key}"
        return f", over {len(study.sweep.values)} {each}"
    counts = {"record": study.n_records, "filter": len(study.filters), "particle count": len(study.particles)}
    factors = [_counted(count, noun) for noun, count in counts.items()]
    return f" = {' × '.join(factors)} × {study.replications:,}"
