"""The numbers that several of the Python functions take."""

from pydantic import Field

from pfcore.errors import PfcoreError
from pfcore.limits import MAX_PARTICLES, MAX_REPLICATIONS, MAX_SEED, MAX_STEPS
from pfcore.machine import machine_memory
from pfcore.validation import Integer, Settings

_SURELY_AVAILABLE = 10**8
"""Asking the machine for its memory takes as long as a small filter."""


class Arguments(Settings):
    seed: Integer = Field(0, ge=0, le=MAX_SEED)
    record: Integer = Field(0, ge=0, lt=2**32)
    steps: Integer = Field(1, ge=1, le=MAX_STEPS)
    n_particles: Integer = Field(1, ge=1, le=MAX_PARTICLES)
    replications: Integer = Field(1, ge=1, le=MAX_REPLICATIONS)
    replication: Integer = Field(0, ge=0, lt=MAX_REPLICATIONS)
    threads: Integer = Field(1, ge=1, le=1024)


def refuse_beyond_memory(n_bytes: int, subject: str, advice: str) -> None:
    if n_bytes > _SURELY_AVAILABLE and n_bytes > (memory := machine_memory()):
        raise PfcoreError(
            f"{subject} {n_bytes / 1e9:.3g} GB, and this machine's memory is {memory / 1e9:.3g} GB; {advice}"
        )
