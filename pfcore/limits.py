"""The stated limits. Input beyond them is refused before any work starts."""

MAX_PARTICLES = 2**27
MAX_STEPS = 10**7
MAX_REPLICATIONS = 10**7
MAX_DIMENSION = 4096
MAX_STUDY_FILE_BYTES = 10**6
MAX_SEED = 2**64 - 1
