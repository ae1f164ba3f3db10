"""The memory of a compiled filter. A state is one block of bytes, so it is quick to copy and to pickle."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from pfcore.compiler.llvm.memory import LANES, aligned_zeros, padded
from pfcore.compiler.numerics.streams import STREAM_WORDS
from pfcore.compiler.resampling import capacity
from pfcore.compiler.sqmc import (
    LANE_BITS,
    LEAST_DIGIT_BITS,
    TILE_ROOM,
    WORDS_PER_COORDINATE,
    coarse_sort,
    direction_numbers,
    sequence_bits,
    spanned,
)
from pfcore.engines.compiled.program import N_TOTALS, Program, Scalar
from pfcore.engines.feynman_kac import ANCESTOR, FOUNDER, BlockResampling, Encounters, Families, Spread
from pfcore.engines.protocol import Phase, RunKey, State

LARGEST_IN_ONE_PIECE = 2**15
SMALLEST_PIECE, _LARGEST_PIECE, _USUAL_PIECES = 2**12, 2**15, 128
"""These four decide the random streams. Changing one means a new STREAM_VERSION."""

FAULT_WORDS, _BARRIER_COUNTERS, _CACHE_LINE = 16, 48, 64

Arrays = dict[str, tuple[int, str]]
"""The size and the type of each."""


class Pieces(NamedTuple):
    """A large cloud is cut into pieces, each with its own random stream, which threads share out."""

    size: int
    number: int

    @classmethod
    def of(cls, scheme: str, n_particles: int) -> "Pieces":
        room = capacity(scheme, n_particles)
        if n_particles <= LARGEST_IN_ONE_PIECE:
            return cls(room, 1)
        size = 1 << ((n_particles - 1) // _USUAL_PIECES).bit_length()
        size = min(max(size, SMALLEST_PIECE), _LARGEST_PIECE)
        return cls(size, math.ceil((room if scheme == "branching" else n_particles) / size))

    def arrays(self, n_sums: int, n_threads: int) -> Arrays:
        """What the threads tell each other, and where each of them resamples a piece."""
        if self.number == 1:
            return {}
        return {
            "counters": (_BARRIER_COUNTERS, "i8"),
            "result": (1, "f8"),
            "block_sums": (self.number * n_sums, "f8"),
            "block_starts": (self.number + 1, "i8"),
            **{f"block_{name}": (self.number, "f8") for name in ("maxima", "totals", "offsets")},
            "own_weights": (n_threads * padded(self.size), "f8"),
            "own_points": (n_threads * padded(2 * self.size), "f8"),
            "own_parents": (n_threads * padded(2 * self.size), "i4"),
        }


class Layout:
    """Where each array lies in a state's block, and the numbers and tables that the loop is given."""

    def __init__(self, program: Program, n_particles: int, n_rows: int | None = None) -> None:
        """`n_rows` bounds the rows that a state will see, if that is known."""
        design, policy, fk = program.design, program.design.policy, program.filter
        self.room = room = capacity(policy.resampling, n_particles)
        self.pieces = Pieces(room, 1) if design.points else Pieces.of(policy.resampling, n_particles)
        self.n_threads = min(policy.threads, self.pieces.number)
        n_streams = self.pieces.number * (1 + any(each.draws for each in fk.collectives))
        _, summed_slots, places = program.averages
        n_sums = N_TOTALS + len(places)
        arrays: Arrays = {
            "scalars": (self.n_threads * padded(program.n_scalars), "f8"),
            "streams": (n_streams * STREAM_WORDS, "i8"),
            "clouds": (2 * program.n_slots * room, "f8"),
            "weights": (room, "f8"),
            "parents": (room, "i4"),
            "mixed": (room * bool(policy.mixing), "i4"),
            "sums": (n_sums, "f8"),
            "sharing": (padded(1) * (len(program.scalars["shared"]) + 1) * self.n_threads, "f8"),
            "fault": (FAULT_WORDS, "i8"),
            **self.pieces.arrays(n_sums, self.n_threads),
        }
        #: Numbers, and arrays that all states share and never change.
        self.settings: dict[str, Any] = {
            "n_particles": n_particles,
            "n_blocks": self.pieces.number,
            "block_size": self.pieces.size,
            "thread_room": self.n_threads,
            "n_slots": program.n_slots,
            "n_functionals": len(design.functionals),
            "report_every": design.timing.report_every,
            "resample_every": design.timing.resample_every,
            "max_redraws": int(policy.max_redraws),
            "least_ess": math.inf
            if policy.ess_threshold is None
            else float(policy.ess_threshold * n_particles),
            "mixing": float(policy.mixing),
            "places": np.array(places, np.int64),
            "summed_slots": np.array(summed_slots, np.int64),
            "n_inputs": program.width,
            "n_shared": len(program.scalars["shared"]),
            **{f"{name}_at": places.start for name, places in program.scalars.items()},
            **{
                f"{name}_slot": program.slots[name][0]
                for name in (ANCESTOR, FOUNDER)
                if name in program.slots
            },
            **{f"times_{k}": int(each.times) for k, each in enumerate(fk.refreshments)},
        }
        needs = [_NEEDS[type(each)](each, program, n_particles, room, n_rows) for each in fk.collectives]
        for more_arrays, settings in [
            *needs,
            *([_points(program, n_particles, room)] if design.points else []),
        ]:
            arrays |= more_arrays
            self.settings |= settings
        #: The offset, the size and the type of each array.
        self.arrays: dict[str, tuple[int, int, str]] = {}
        self.n_bytes = 0
        for name, (size, kind) in arrays.items():
            self.arrays[name] = self.n_bytes, size, kind
            self.n_bytes += -(-size * np.dtype(kind).itemsize // _CACHE_LINE) * _CACHE_LINE

    def view(self, block: np.ndarray, name: str) -> np.ndarray:
        offset, size, kind = self.arrays[name]
        return np.ndarray(size, kind, block.data, offset)


Needs = tuple[Arrays, Mapping[str, Any]]


def _spread(_: Spread, program: Program, *sizes: Any) -> Needs:
    d = len(program.slots["x"])
    return {"centre": (d, "f8"), "root": (d * d, "f8")}, {"spread_at": program.shared["spread"].start}


def _families(request: Families, program: Program, n_particles: int, room: int, n_rows: int | None) -> Needs:
    depth = min(request.generations(n_particles), math.inf if n_rows is None else n_rows + 1)
    values, rows = program.slots["values"], max(int(depth), 1)
    arrays = {"group_sums": (room, "f8"), "groups": (room, "i4"), "history": (rows * room, "i4")}
    arrays |= {"ages": (rows, "i8"), "lags": (len(values), "i8"), "generations": (1, "i8")}
    return arrays, {"values_slot": values.start, "lag": int(depth)}


def _encounters(request: Encounters, _: Program, n_particles: int, room: int, n_rows: int | None) -> Needs:
    arrays = dict.fromkeys(("old_weights", "spare_weights", "points"), (room, "f8"))
    return arrays | {"old_totals": (2, "f8"), "partners": (room, "i4")}, {"encounters": request.times}


def _blocks(request: BlockResampling, program: Program, *sizes: Any) -> Needs:
    return {"peak": (1, "f8")}, {
        "unit_slots": np.array([program.slots["x"][k] for block in request.blocks for k in block], np.int64),
        "unit_ends": np.cumsum([0, *map(len, request.blocks)], dtype=np.int64),
        "potentials_slot": program.slots["potentials"].start,
    }


def _points(program: Program, n_particles: int, room: int) -> Needs:
    points, bits = program.design.points, sequence_bits(n_particles)
    leading, crowd = coarse_sort(n_particles, len(points.sorted_by))
    directions = direction_numbers(points.most_uniforms, bits)
    arrays = {
        "tiles": (2 * (program.n_slots + points.most_uniforms) * TILE_ROOM, "f8"),
        "tile_weights": (TILE_ROOM, "f8"),
        # Each axis's cells; then the keys; then the parents' ranks.
        "cells": (len(points.sorted_by) * room, "i4"),
        "order": (room, "i4"),
        "sorting": (2 * room, "i4"),
        "counts": (padded(1 << max(leading, LEAST_DIGIT_BITS)), "i4"),
        "words": ((points.most_uniforms + 1) * WORDS_PER_COORDINATE + LANES, "i4"),
    }
    return arrays, {
        **{"leading_bits": leading, "crowd": crowd, "bits": bits, "most_uniforms": points.most_uniforms},
        "directions": directions[:, :LANE_BITS].copy().view(np.int32),
        "coarse_points": spanned(directions[:, LANE_BITS:]).view(np.int32),
    }


_NEEDS: dict[type, Any] = {
    BlockResampling: _blocks,
    Spread: _spread,
    Families: _families,
    Encounters: _encounters,
}


@dataclass(eq=False)
class CompiledState(State):
    key: RunKey
    layout: Layout
    block: np.ndarray
    row: int = 0

    def __post_init__(self) -> None:
        self.address: int = self.block.ctypes.data
        self.scalars = self.layout.view(self.block, "scalars")

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self.key, self.layout, self.block, self.row)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.layout.view(self.block, name)

    @property
    def phase(self) -> Phase:
        return Phase(int(self.scalars[Scalar.PHASE]))

    @property
    def collapsed(self) -> bool:
        return bool(self.scalars[Scalar.PHASE] == Phase.COLLAPSED)

    @property
    def size(self) -> int:
        return int(self.scalars[Scalar.SIZE])

    @property
    def cloud(self) -> np.ndarray:
        """The newest particles, as (slot, particle). It is a view."""
        clouds = self["clouds"].reshape(2, -1, self.layout.room)
        return clouds[int(self.scalars[Scalar.SIDE]), :, : self.size]

    @property
    def old_cloud(self) -> np.ndarray:
        """In the middle of a row, the cloud that `parents` points into."""
        return self["clouds"].reshape(2, -1, self.layout.room)[1 - int(self.scalars[Scalar.SIDE])]

    @property
    def parents(self) -> np.ndarray:
        return self["parents"][: self.size] if self.scalars[Scalar.HAS_PARENTS] else np.arange(self.size)

    def reseed(self) -> None:
        self.scalars[Scalar.IS_SEEDED] = 0.0  # The loop starts the streams when it is next called.

    def _duplicate(self) -> Self:
        return replace(self, block=_aligned(self.block))


def _aligned(block: np.ndarray) -> np.ndarray:
    raw = np.empty(len(block) + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    raw[start : start + len(block)] = block
    return raw[start : start + len(block)]


def _unpickled(key: RunKey, layout: Layout, block: np.ndarray, row: int) -> CompiledState:
    return CompiledState(key, layout, _aligned(block), row)


def empty_state(layout: Layout, key: RunKey) -> CompiledState:
    return CompiledState(key, layout, aligned_zeros(layout.n_bytes, dtype=np.uint8))
