"""Run the shipped studies, print the numbers that the docs quote, and refresh docs/figures.

    python benchmarks/findings.py [STUDY ...] [--results DIR] [--cores N]

A study that is already in the results folder is not run again, and keeps its timings.
"""

import argparse
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import finding_figures
import xarray as xr
from finding_figures import ROOT, save

from pfcore.report.sheet import Sheet, house_style
from pfcore.report.tables import TABLES, listings, tidy_table
from pfcore.storage.stores import open_store

#: For each study, the name in docs/figures of each figure that the docs show, and its source:
#: a figure of its report or of a sub-study's, or a function that draws it.
Source = str | Callable[[Path], Sheet]
FIGURES: dict[str, dict[str, Source]] = {
    "fourth_moment": {"fourth_moment": "rates", "fourth_moment_constants": "constants"},
    "fourth_moment_control": {},
    "interventions": {"interventions": "interventions"},
    "modification": {"modification": "comparisons"},
    "max_redraws": {"max_redraws": "comparisons"},
    "nile": {},
    "tracking": {},
    "resampling": {"resampling": "mixing=0/constants"},
    "resampling_fast": {},
    "proposals": {"proposals": "sweep"},
    "narrow_proposal": {"narrow_proposal": "sweep_rates"},
    "dimension": {"dimension": "sweep_rates"},
    "uniformity": {"uniformity": "sweep_error_by_time"},
    "large_deviations": {"large_deviations": finding_figures.large_deviations},
    "bounded_diffusion": {"bounded_diffusion": finding_figures.supremum_over_records},
    "smoothing": {"smoothing": finding_figures.smoothing},
    "baselines_growth": {"baselines_growth": "rates"},
    "baselines_counts": {"baselines_counts": "rates"},
    "marginalising": {"marginalising": "likelihood"},
    "units": {},
    "benes_steps": {"benes_steps": "sweep_relative_error"},
    "benes_particles": {"benes_particles": "relative_error"},
    "benes_rate": {"benes_rate": "rates"},
    "benes_beta": {"benes_beta": "sweep_comparisons"},
    "sqmc": {"sqmc": "rates"},
    "sqmc_dimension": {"sqmc_dimension": "sweep_comparisons"},
}


def print_tables(summary: xr.Dataset) -> None:
    for listing in listings(summary, {name: tidy_table(summary, name) for name in TABLES}):
        print(f"\n{listing.title} ({listing.file})")
        for row in (listing.headings, *listing.rows):
            print(" | ".join(row))
    beating = summary[["particles_to_beat", "particles_to_beat_low", "particles_to_beat_high"]]
    if len(table := beating.to_dataframe().dropna(subset="particles_to_beat")):
        print(f"\n{table.to_string()}")


def picture(folder: Path, source: Source) -> bytes:
    if isinstance(source, str):
        substudy, _, name = source.rpartition("/")
        return (folder / substudy / "figures" / f"{name}.png").read_bytes()
    with house_style():
        return source(folder).render().png


def refresh(name: str, folder: Path) -> None:
    print_tables(open_store(folder / "summary.zarr").load())
    for target, source in FIGURES[name].items():
        save(target, picture(folder, source))
    sys.stdout.flush()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"default: {', '.join(FIGURES)}")
    parser.add_argument("--results", type=Path, default=ROOT / "results")
    parser.add_argument("--cores", type=int)
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.studies if name not in FIGURES]:
        parser.error(f"no shipped study is named {unknown[0]}")
    cores = ["--cores", str(arguments.cores)] if arguments.cores else []
    for name in arguments.studies or FIGURES:
        study, folder = ROOT / "config" / "studies" / f"{name}.yaml", arguments.results / name
        command = [sys.executable, "-m", "pfcore", "run", study, "--results", arguments.results, *cores]
        if code := subprocess.run(command).returncode:
            sys.exit(code)
        refresh(name, folder)


if __name__ == "__main__":
    main()
