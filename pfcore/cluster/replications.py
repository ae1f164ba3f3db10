"""What a worker does with replications: run them, accumulate their statistics, encode and summarise."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pfcore.analysis.statistics import accumulator
from pfcore.errors import PfcoreError
from pfcore.storage.accumulators import Arrays, Span, encode_span
from pfcore.storage.blocks import Block
from pfcore.storage.layout import STREAMS, Cell, Chunk, Layout
from pfcore.version import STREAM_VERSION

if TYPE_CHECKING:
    import xarray as xr

    from pfcore.algorithms.protocol import Algorithm, Runs
    from pfcore.analysis.statistics.truth import Truth
    from pfcore.models.record import Record


class BlockPlace(NamedTuple):
    layout: Layout
    cell: Cell
    block: int
    #: The first row to accumulate, or None.
    accumulate_from: int | None


class EncodedBlock(NamedTuple):
    """Files for the driver to write."""

    chunks: dict[Chunk, bytes | None]
    span: tuple[Span, bytes] | None
    cpu_seconds: float


def run_rows(algorithm: Algorithm, record: Record, n_particles: int, indices: np.ndarray, seed: int) -> Runs:
    """Run replications and keep the stored variables. A deterministic filter runs once, and is copied."""
    distinct = indices if algorithm.theory().uses_particles else indices[:1]
    runs, copies = algorithm.run(record, n_particles, distinct, seed), len(indices) // len(distinct)
    values = {name: runs.values[name] for name in algorithm.outputs}
    if copies > 1:
        values = {name: np.repeat(array, copies, axis=0) for name, array in values.items()}
    return runs._replace(values=values, cpu_seconds=copies * runs.cpu_seconds)


def run_block(
    algorithm: Algorithm, record: Record, truth: Truth | None, place: BlockPlace, seed: int
) -> EncodedBlock:
    """Run, accumulate and encode a whole block, of which nothing is stored yet."""
    layout, cell, number, _ = place
    rows = np.arange(layout.wanted(number))
    runs = run_rows(algorithm, record, cell.n_particles, number * layout.rows + rows, seed)
    block = Block(layout, cell, number)
    block.put(rows, {**runs.values, STREAMS: np.asarray(STREAM_VERSION)})
    return EncodedBlock(block.chunks(), _accumulate(block, place, truth), runs.cpu_seconds)


def accumulate_stored(
    truth: Truth, place: BlockPlace, chunks: Mapping[Chunk, bytes | None], held: bytes | None
) -> EncodedBlock:
    """The accumulator of a block that the driver has read from the disk."""
    block = Block(place.layout, place.cell, place.block, chunks, held)
    if not (block.has_path | block.is_held)[place.accumulate_from : place.layout.wanted(place.block)].all():
        raise PfcoreError("replications were deleted or damaged during the run; run the same command again")
    return EncodedBlock({}, _accumulate(block, place, truth), 0.0)


def _accumulate(block: Block, place: BlockPlace, truth: Truth | None) -> tuple[Span, bytes] | None:
    layout, cell, number, first = place
    if truth is None or first is None:
        return None
    values, start = block.take(slice(first, layout.wanted(number))), number * layout.rows
    span = Span(
        cell, fingerprint_of(truth), start + first, start + layout.wanted(number), int(values[STREAMS].min())
    )
    result = accumulator.accumulate(values, np.arange(span.first, span.stop), truth)
    return span, encode_span(layout, span, accumulator.to_arrays(result))


def summarise_arrays(
    _: None,
    labels: xr.Dataset,
    reference: xr.Dataset,
    record: int,
    cells: Mapping[tuple[str, int], Arrays],
    losses: xr.Dataset | None,
) -> xr.Dataset:
    """One record's summary, from the accumulator of each filter and N."""
    from pfcore.analysis.summary import summarise_record

    accumulators = {key: accumulator.from_arrays(arrays) for key, arrays in cells.items()}
    return summarise_record(labels, reference, record, accumulators, losses)


def fingerprint_of(truth: Truth) -> str:
    return truth.fingerprint[:16]


def merge_arrays(stored: Iterable[Arrays]) -> Arrays:
    return accumulator.to_arrays(accumulator.merge(map(accumulator.from_arrays, stored)))
