"""The numbers that several of the Python functions take."""

from pydantic import Field

from pfcore.limits import MAX_PARTICLES, MAX_REPLICATIONS, MAX_SEED, MAX_STEPS
from pfcore.validation import Integer, Settings


class Arguments(Settings):
    seed: Integer = Field(0, ge=0, le=MAX_SEED)
    record: Integer = Field(0, ge=0, lt=2**32)
    steps: Integer = Field(1, ge=1, le=MAX_STEPS)
    n_particles: Integer = Field(1, ge=1, le=MAX_PARTICLES)
    replications: Integer = Field(1, ge=1, le=MAX_REPLICATIONS)
