"""Whether the analysis's memory grows with the number of replications.

    python benchmarks/analysis_memory.py [--replications 10000]

It runs a study of that many replications and one of ten times as many (250 steps; about 0.5 GB in a
temporary folder), and summarises each store in a fresh process. The exit status is 1 above a ratio of 1.5.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

ALLOWED_RATIO = 1.5


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def run(replications, folder):
    import pfcore

    records = {"simulate": 1, "steps": 250}
    study = {"model": "linear_gaussian", "records": records, "particles": [8], "replications": replications}
    pfcore.run_study({"name": folder.name, **study}, results=folder.parent)


def measure(folder):
    """The process's peak memory before and after the analysis."""
    import xarray as xr

    from pfcore.analysis import summarise
    from pfcore.records.datasets import zarr_folder

    stores = [xr.open_zarr(zarr_folder(folder / f"{name}.zarr")) for name in ("replications", "reference")]
    before = peak_megabytes()
    summarise(*stores)
    return before, peak_megabytes()


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=10_000)
    fewer = parser.parse_args().replications
    peaks = []
    for replications in (fewer, 10 * fewer):
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch) / "memory"
            in_fresh_process(run, replications, folder)
            before, after = in_fresh_process(measure, folder)
        peaks.append(after)
        print(f"{replications} replications: peak {after:.0f} MB, {before:.0f} MB of it before the analysis")
    print(f"ratio {peaks[1] / peaks[0]:.2f} (at most {ALLOWED_RATIO})")
    return int(peaks[1] > ALLOWED_RATIO * peaks[0])


if __name__ == "__main__":
    sys.exit(main())
