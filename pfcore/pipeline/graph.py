"""The jobs of a study, what each of them needs, and which are left to do."""

from typing import NamedTuple

from pfcore.pipeline.context import RunContext
from pfcore.pipeline.designs import designed
from pfcore.pipeline.ledger import Ledger, fingerprint_of
from pfcore.pipeline.steps import STEPS
from pfcore.storage.inventory import shows_study
from pfcore.study.study import Study


class Job(NamedTuple):
    """One step of a study or sub-study."""

    step: str
    study: Study

    def subject(self, site: RunContext) -> Study:
        """The study as the step sees it: the other steps see the keys that `design` has chosen."""
        return self.study if self.step == "design" else designed(self.study, site)

    def fingerprint(self, site: RunContext) -> str:
        return fingerprint_of(STEPS[self.step].inputs(self.subject(site), site))


class Work(NamedTuple):
    #: Every job, in an order in which they can run, with the jobs that it waits for.
    needs: dict[Job, list[Job]]
    left: list[Job]


def survey(study: Study, site: RunContext) -> Work:
    """Compare a study with what is stored of it. Nothing is written."""
    unshown = [
        part for part in study.substudies() if not shows_study(designed(part, site), site.folder(part))
    ]
    work = Work({}, [])
    for name in (name for name in STEPS if study.sweep or not name.startswith("joint_")):
        for job in _jobs(name, study, study):
            needs = [need for before in STEPS[name].needs for need in _jobs(before, study, job.study)]
            if name == "summary" and job.study not in unshown and study.sweep:
                # The sweep's one replication job may have other values to fill in; this one need not wait.
                needs = [need for need in needs if need.step != "replications" or need not in work.left]
            work.needs[job] = needs
            if (
                any(need in work.left for need in needs)
                or (name == "replications" and unshown)
                or not Ledger(site.folder(job.study)).is_up_to_date(name, job.fingerprint(site))
            ):
                work.left.append(job)
                needs += [need for before in STEPS[name].after for need in _jobs(before, study, job.study)]
    return work


def _jobs(step: str, whole: Study, asking: Study) -> list[Job]:
    """The jobs of a step that concern `asking`, which is the study `whole` or one of its parts."""
    studies = [whole] if STEPS[step].shared else asking.substudies()
    return [Job(step, study) for study in studies if study.automatic or step != "design"]
