"""Run a few stored replications again, to find out whether the study's code still gives the same results.

A hash of the source cannot see a file that a model reads as it runs, an upgraded library, or a fault that an
earlier release of pfcore had. Where the random streams are the same, a repeated run must give the stored
numbers. Where they are not, new runs must have the distribution of the stored ones.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pfcore.algorithms.protocol import Algorithm
from pfcore.algorithms.user_function import is_users_own
from pfcore.cluster.tasks import filter_of, record_of
from pfcore.errors import PfcoreError, warn
from pfcore.storage.blocks import Block
from pfcore.storage.layout import STREAMS, Cell, continues, layout_of, locate, stored_layout
from pfcore.storage.stores import is_whole, open_store
from pfcore.study.automatic import takes
from pfcore.study.datasets import make_records
from pfcore.study.study import Study
from pfcore.variables import Status
from pfcore.version import STREAM_VERSION

_MOST_REPEATS, _MOST_CELLS = 8, 4
_SECONDS = 1.0  # for one filter; the first repeat is made whatever it costs
_ROUNDING = 1e-9
# The Kalman-type filters draw nothing, but a later release may arrange their arithmetic otherwise.
_DETERMINISTIC_ROUNDING = 1e-6
# Chaotic dynamics make rounding errors grow, but not past this in the step at which they first show.
_GROWN_ROUNDING = 1e-4
_FEWEST_NEW_RUNS, _MOST_NEW_RUNS, _MOST_NEW_SECONDS = 16, 64, 60.0
_UNUSED_REPLICATION = 10**7  # no study reaches it, so the new runs are independent of the stored ones
_FALSE_ALARMS = 1e-4  # the chance that a filter's sound results are set aside

Values = dict[str, np.ndarray]


class Refutation(NamedTuple):
    """The filters whose stored replications do not stand."""

    filters: list[str]
    #: Whether the model is in doubt, and with it the records, the reference and the other filters.
    is_total: bool

    def __str__(self) -> str:
        return (
            f"the stored replications of {', '.join(self.filters)} are not what the code gives now, most "
            "likely because a file or library that it uses has changed, or because pfcore has been corrected"
        )


def is_opaque(study: Study) -> bool:
    """Whether the study runs Python code that pfcore cannot see through."""
    models = [study.loaded, *(getattr(each, "model", study.loaded) for each in study.algorithms.values())]
    has_own_filter = any(is_users_own(options.algorithm) for options in study.filters.values())
    return has_own_filter or any(model.traced is None for model in models)


class Evidence:
    """Tests of stored results.

    Each folder is examined once, even if it is renamed, and nothing is written.
    """

    def __init__(self) -> None:
        self._verdicts: dict[tuple[str, int], dict[str, bool | None]] = {}

    def against(self, study: Study, folder: Path) -> Refutation | None:
        verdicts = self._examine(study, folder)
        refuted = [name for name, stands in verdicts.items() if stands is False]
        if not refuted:
            return None
        plain = [stands for name, stands in verdicts.items() if not _has_own_code(study, name)]
        is_model_sound = False not in plain and (True in plain or study.loaded.traced is not None)
        return Refutation(refuted, is_total=not is_model_sound)

    def confirms(self, study: Study, folder: Path) -> bool:
        """Whether some of the folder's replications have been seen to stand."""
        return True in self._examine(study, folder).values()

    def settle(self, study: Study, folder: Path) -> None:
        """Note that what was refuted has left the folder."""
        self._verdicts[study.folder, folder.stat().st_ino] = {}

    def _examine(self, study: Study, folder: Path) -> dict[str, bool | None]:
        if not continues(study, stored_layout(folder)):
            return {}
        if (key := (study.folder, folder.stat().st_ino)) not in self._verdicts:
            self._verdicts[key] = _Examination(study, folder).verdicts()
        return self._verdicts[key]


def _has_own_code(study: Study, name: str) -> bool:
    """Whether a filter's results can change while the model and the particle filters stay as they are."""
    algorithm = study.algorithms[name]
    has_own_model = bool(algorithm.options.parameters or study.description["filters"][name].get("model"))
    return has_own_model or is_users_own(algorithm.options.algorithm) or algorithm.theory().baseline


class _Examination:
    def __init__(self, study: Study, folder: Path) -> None:
        stored = stored_layout(folder)
        assert stored is not None
        self._study, self._folder, self._stored = study, folder, stored
        self._layout = layout_of(study, stored)
        store = folder / "records.zarr"
        is_stored = study.records.simulated and is_whole(store)
        self._records = open_store(store)[["observation"]].load() if is_stored else make_records(study)

    def verdicts(self) -> dict[str, bool | None]:
        keys = zip(self._layout.filter_names, self._layout.filter_keys, strict=True)
        return {name: self._stands(key) for name, key in keys}

    def _stands(self, key: str) -> bool | None:
        """Whether a filter's stored replications are still valid, or None if there is no way to tell."""
        try:
            repeated = self._repeats(key)
            return self._has_same_distribution(key) if repeated is None else repeated
        except PfcoreError as error:
            warn(f"{self._folder}: the stored replications could not be checked against the code: {error}")
            return None

    def _repeats(self, key: str) -> bool | None:
        """Whether a few stored runs come out the same. None if their numbers cannot be compared."""
        is_random = self._algorithm(key).theory().uses_particles
        tolerance, count, started = _ROUNDING if is_random else _DETERMINISTIC_ROUNDING, 0, time.monotonic()
        blocks = list(self._blocks(key, self._ladder(key), _MOST_CELLS))
        for block in blocks:
            if count and self._algorithm(key).cost(block.cell.n_particles).seconds > _SECONDS:
                break
            rows = _finished(block)
            rows = rows[block.arrays[STREAMS][rows] == STREAM_VERSION] if is_random else rows
            for row in rows[: _MOST_REPEATS // len(blocks), None]:
                again = self._run(block.cell, row)
                same = _is_same(block.take(row), again, block.has_path[row[0]], tolerance)
                if same is False and not _is_same(self._run(block.cell, row), again, True, tolerance):
                    return None  # the code gives other numbers on each call
                if not same:
                    return same if is_random else False
                count += 1
                if time.monotonic() - started > _SECONDS:
                    return True
        return True if count else None

    def _has_same_distribution(self, key: str) -> bool | None:
        """Compare at the largest N that is cheap, where a change of the model stands out most."""
        ladder = {n: self._algorithm(key).cost(n).seconds for n in self._ladder(key)}
        cheap = [n for n, seconds in ladder.items() if seconds * _MOST_NEW_RUNS <= _SECONDS]
        order = [*reversed(cheap), *(n for n in ladder if ladder[n] * _FEWEST_NEW_RUNS <= _MOST_NEW_SECONDS)]
        for block in self._blocks(key, order, 1):
            rows = _finished(block)
            with_paths = rows[block.has_path[rows]]
            rows, cell = (with_paths if with_paths.size else rows)[:1024], block.cell
            affordable = _SECONDS / max(ladder[cell.n_particles], 1e-9)
            count = int(np.clip(affordable, _FEWEST_NEW_RUNS, _MOST_NEW_RUNS))
            if self._layout.by_record:
                rows = rows[:count]
                new = self._run(cell._replace(record=_UNUSED_REPLICATION), rows)
            else:
                new = self._run(cell, _UNUSED_REPLICATION + np.arange(count))
            names = ["log_likelihood", "estimate"] if with_paths.size else ["log_likelihood"]
            return _are_alike(*(_as_columns(values, names) for values in (block.take(rows), new)))
        return None

    def _ladder(self, key: str) -> list[int]:
        """The particle counts of which runs may be stored."""
        counts = sorted({*self._stored.particles, *self._layout.particles})
        return [n for n in counts if takes([self._algorithm(key)], n)]

    def _blocks(self, key: str, ladder: list[int], most: int) -> Iterator[Block]:
        """The first blocks of a few cells that hold finished runs, spread over the records."""
        count = self._records.sizes["record"]
        places = [0] if self._layout.by_record else np.unique(np.linspace(0, count - 1, most).astype(int))
        for n_particles, place in product(ladder, places):
            cell = Cell(int(place), key, n_particles)
            files = {each: locate(self._folder, self._stored, each) for each in self._layout.chunks(cell, 0)}
            block = Block(self._layout, cell, 0, files)
            if self._layout.by_record:  # a larger study may have left runs on records that are gone
                block.arrays["status"][count:] = Status.PENDING
            if _finished(block).size:
                yield block
                if not (most := most - 1):
                    return

    def _algorithm(self, key: str) -> Algorithm:
        return self._study.algorithms[self._layout.filter_names[self._layout.filter_keys.index(key)]]

    def _run(self, cell: Cell, rows: np.ndarray) -> Values:
        name = self._layout.filter_name(cell)
        record = record_of(self._study, self._records, cell.record)
        return filter_of(self._study, name).run(record, cell.n_particles, rows, self._study.seed).values


def _finished(block: Block) -> np.ndarray:
    return np.flatnonzero(block.arrays["status"] != Status.PENDING)


def _is_same(stored: Values, again: Values, has_path: bool, tolerance: float) -> bool | None:
    """Whether two runs agree. None if they part as they would on two types of CPU."""
    if has_path:
        gaps = _gaps(stored["estimate"][0], again["estimate"][0]).max(axis=1)
        if (gaps > tolerance).any():
            first = int((gaps > tolerance).argmax())
            has_grown = first > 0 and gaps[first - 1] > 0 and gaps[first] < _GROWN_ROUNDING
            return None if has_grown else False
    return bool(_gaps(stored["log_likelihood"], again["log_likelihood"]).max() <= tolerance)


def _gaps(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The differences, as shares of the largest value along the first axis. NaN equals only NaN."""
    scale = np.abs(one).max(axis=0, initial=np.finfo(float).tiny, where=np.isfinite(one))
    with np.errstate(all="ignore"):
        gaps = np.nan_to_num(np.abs(one - other) / scale, nan=np.inf)
    return np.where((one == other) | (np.isnan(one) & np.isnan(other)), 0.0, gaps)


def _as_columns(values: Values, names: list[str]) -> np.ndarray:
    """A row for each run. A run that has collapsed ranks last."""
    columns = np.hstack([values[name].reshape(len(values[name]), -1) for name in names])
    return np.nan_to_num(columns, nan=1e300, posinf=1e300, neginf=-1e300)


def _are_alike(stored: np.ndarray, new: np.ndarray) -> bool:
    """A rank test of each column, which heavy tails do not upset, with Bonferroni's correction."""
    from scipy.stats import mannwhitneyu

    # A quantity that is not random may still be rounded differently.
    differs = ~np.isclose(np.median(stored, axis=0), np.median(new, axis=0), rtol=_ROUNDING, atol=1e-14)
    if not differs.any():
        return True
    stored, new = stored[:, differs], new[:, differs]
    worst = mannwhitneyu(stored, new, method="asymptotic").pvalue.argmin()
    # For small samples the normal approximation could never reach so low a level.
    method = "exact" if len(stored) <= _MOST_NEW_RUNS else "asymptotic"
    level = _FALSE_ALARMS / len(differs)
    return bool(mannwhitneyu(stored[:, worst], new[:, worst], method=method).pvalue > level)
