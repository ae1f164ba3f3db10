"""Write a summary's tables, figures and report into its folder."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import xarray as xr

from pfcore.analysis.inputs import is_against_truth
from pfcore.report import page, questions, tables
from pfcore.report.figures import catalogue
from pfcore.study.tasks import RunTasks, run_here


def write_report(summary: xr.Dataset, folder: Path | str, run_tasks: RunTasks = run_here) -> None:
    """The CSV tables, figures/ and report.html of one study."""
    write_sweep_report(summary, folder, (), run_tasks)


def write_sweep_report(
    summary: xr.Dataset, folder: Path | str, parts: Sequence[str] = (), run_tasks: RunTasks = run_here
) -> None:
    """The same for a joint summary. `parts` names each swept value's sub-folder, to link to its report."""
    folder, summary = Path(folder), summary.compute(scheduler="synchronous")
    if is_against_truth(summary):
        frames, pictures = questions.truth_tables(summary), {}
    else:
        frames = {name: tables.tidy_table(summary, name) for name in tables.TABLES}
        pictures = catalogue.pictures(summary, run_tasks)
    files = {f"{name}.csv": tables.as_csv(frame) for name, frame in frames.items()}
    for name, picture in pictures.items():
        files |= {f"figures/{name}.png": picture.png, f"figures/{name}.pdf": picture.pdf}
    files["report.html"] = page.render(summary, frames, pictures, parts).encode(errors="backslashreplace")

    (folder / "figures").mkdir(parents=True, exist_ok=True)
    for name in _figure_files():
        if name not in files:  # left by an earlier form of the study
            (folder / name).unlink(missing_ok=True)
    for name, content in files.items():
        partial = (folder / name).with_name(".report.partial")
        try:
            partial.unlink(missing_ok=True)  # a symbolic link in its place must not be followed
            with partial.open("xb") as file:
                file.write(content)
            partial.replace(folder / name)
        finally:
            partial.unlink(missing_ok=True)


def _figure_files() -> Iterable[str]:
    for name in catalogue.STUDY_FIGURES | catalogue.SWEEP_FIGURES:
        yield from (f"figures/{name}.png", f"figures/{name}.pdf")
