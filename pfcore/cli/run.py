"""`pfcore run`: the bundled workflow, from any folder."""

import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager

from pfcore.cluster.progress import say
from pfcore.cluster.settings import choose_cluster
from pfcore.cluster.signals import Interrupts
from pfcore.errors import PfcoreError
from pfcore.pipeline.bundle import examples
from pfcore.pipeline.launch import run_workflow
from pfcore.pipeline.output import INTERRUPTED, show
from pfcore.pipeline.run import Run


def checked_run(study: str, results: str, cluster: str | None, scheduler: str | None) -> Run:
    """The run that a command line asks for."""
    name = study.removeprefix("config/studies/").removesuffix(".yaml")
    if name in examples() and not os.path.lexists(study):
        raise PfcoreError(
            f"{study}: no such file; copy the shipped study here with: pfcore init . --example {name}"
        )
    return Run([study], results, choose_cluster(cluster, scheduler), announce=True)


def run(study: str, results: str, cores: int | None, cluster: str | None, scheduler: str | None) -> int:
    """Run a study, print its findings, and return the exit status."""
    checked, interrupts = checked_run(study, results, cluster, scheduler), Interrupts()
    try:
        with _signals_restored(), interrupts.welcome():
            interrupts.listen()
            had_work = run_workflow(checked, cores)
    except KeyboardInterrupt:
        say(f"\n{INTERRUPTED}")
        return 128 + (interrupts.signal or signal.SIGINT)
    show(("" if had_work else "\nNothing to be done: the results are up to date.\n") + checked.closing_text())
    return 0


@contextmanager
def _signals_restored() -> Iterator[None]:
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
