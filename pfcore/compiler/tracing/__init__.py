"""Trace the user's code: run it on symbols in order to record what it computes."""

# Importing these teaches symbols to branch, to enter NumPy's functions and to call the user's methods.
from pfcore.compiler.tracing import adapting, array_reductions, branches, linear_algebra, number_types  # noqa: F401
