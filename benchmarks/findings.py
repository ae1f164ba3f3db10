"""Run the shipped studies, print the numbers that docs/findings.md quotes, and refresh docs/figures.

    python benchmarks/findings.py [STUDY ...] [--results DIR] [--cores N]

A study that is already in the results folder is not run again, and keeps its timings.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import xarray as xr
from PIL import Image

from pfcore.report.listings import listings
from pfcore.report.tables import TABLES, tidy_table
from pfcore.storage.stores import open_store

ROOT = Path(__file__).resolve().parents[1]

#: For each study, the name in docs/figures of each figure that the docs show.
FIGURES = {
    "fourth_moment": {"fourth_moment": "rates", "fourth_moment_constants": "constants"},
    "interventions": {"interventions": "interventions"},
    "modification": {"modification": "comparisons"},
    "nile": {},
    "tracking": {},
    "resampling": {"resampling": "constants"},
    "proposals": {"proposals": "sweep"},
    "dimension": {"dimension": "sweep_rates"},
    "uniformity": {"uniformity": "sweep_error_by_time"},
    "large_deviations": {"large_deviations": "exceedances"},
    "benes_steps": {"benes_steps": "sweep_relative_error"},
    "benes_particles": {"benes_particles": "relative_error"},
    "benes_rate": {"benes_rate": "rates"},
    "benes_beta": {"benes_beta": "sweep_comparisons"},
}


def print_tables(summary: xr.Dataset) -> None:
    for listing in listings(summary, {name: tidy_table(summary, name) for name in TABLES}):
        print(f"\n{listing.title} ({listing.file})")
        for row in (listing.headings, *listing.rows):
            print(" | ".join(row))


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
        print_tables(open_store(folder / "summary.zarr").load())
        for target, source in FIGURES[name].items():
            with Image.open(folder / "figures" / f"{source}.png") as image:
                # A palette makes the file a third of the size, with no visible change.
                small = image.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
                small.save(ROOT / "docs" / "figures" / f"{target}.png", optimize=True)
        sys.stdout.flush()


if __name__ == "__main__":
    main()
