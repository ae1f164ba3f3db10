"""`pfcore plan`: how large a study is, and how much of it is done."""

from pfcore.cli.run import checked_run
from pfcore.cluster.progress import format_duration
from pfcore.cluster.tasks import count_tasks
from pfcore.inputs.durations import format_budget
from pfcore.machine import format_bytes
from pfcore.pipeline.designs import designed
from pfcore.pipeline.folders import is_of_another
from pfcore.study.budget import least_pilot_seconds, most_pilot_seconds, study_seconds
from pfcore.study.plan import plan_study
from pfcore.study.reference import reference_seconds
from pfcore.study.settings import AUTO
from pfcore.study.study import Study


def plan(study_file: str, results: str, cores: int | None, cluster: str | None, scheduler: str | None) -> str:
    """Make every check that `pfcore run` makes, and describe the work. Nothing is written or started."""
    run = checked_run(study_file, results, cluster, scheduler)
    run.check_sizes()
    study = designed(run.studies[0], run.site)
    size, done = plan_study(study), run.replications_done(study)
    seconds = size.cpu_seconds + sum(map(reference_seconds, study.substudies()))
    time = f"about {format_duration(max(seconds, 1))}"
    if cores and seconds > cores > 1:
        time += f", or {format_duration(max(seconds / cores, 1))} on {cores} cores"
    if unknown := [
        name for name, each in study.algorithms.items() if not each.cost(study.particles[0]).is_firm
    ]:
        time += f"; {', '.join(unknown)} may take much longer"
    steps = dict.fromkeys(job.step.replace("_", " ") for job in run.left)
    rows = {
        "study": f"{study.name} ({study_file}) is valid",
        "model": f"{study.resolved()['model']['name']}, {study.steps:,} steps",
        "filters": _backends(study),
        "replications": f"{size.replications:,}{_factors(study)}",
        "tasks": f"about {count_tasks(study, cores or 1):,}",
        "CPU time": time,
        "disk": f"about {format_bytes(size.disk_bytes)}, in {run.site.folder(study)}",
        "memory": f"about {format_bytes(size.task_bytes)} for the largest run",
        "done": f"{done:,} of {size.replications:,} replications ({100 * done // size.replications}%)",
        "left to do": ", ".join(steps) or "nothing",
    }
    if any(part.automatic for part in study.substudies()):
        rows = {name: rows[name] for name in ("study", "model", "filters")} | _before_the_pilot(study, cores)
        rows |= {"results": str(run.site.folder(study)), "left to do": ", ".join(steps)}
        if unknown:
            rows["CPU time"] += f"; {', '.join(unknown)} may take much longer"
    elif design := study.description.get("design"):
        chosen = ", ".join(f"{key}: {value}" for key, value in design["keys"].items())
        rows["design"] = f"a pilot chose {chosen or 'the keys of each value'}"
    if study.keep_paths is not None and study.keep_paths < study.replications:
        rows["paths"] = f"kept for the first {study.keep_paths:,} replications of each record, filter and N"
        if done and "reference" in steps:
            rows["paths"] += "; if the new reference differs, the others are computed again"
    if is_of_another(run.site.folder(study), study):
        rows["set aside"] = f"{run.site.folder(study)}, which holds results from before the study changed"
    return "\n".join(f"{name:<14}{text}" for name, text in rows.items())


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


def _backends(study: Study) -> str:
    backends: dict[str, dict[str, None]] = {}
    for part in study.substudies():
        for name, algorithm in part.algorithms.items():
            backends.setdefault(name, {})[algorithm.backend] = None
    return ", ".join(f"{name} ({' or '.join(used)})" for name, used in backends.items())


def _factors(study: Study) -> str:
    if study.sweep:
        return f", over {len(study.sweep.values)} values of {study.sweep.key}"
    counts = {"record": study.n_records, "filter": len(study.filters), "particle count": len(study.particles)}
    factors = [f"{count:,} {noun}{'s' * (count > 1)}" for noun, count in counts.items()]
    return f" = {' × '.join(factors)} × {study.replications:,}"
