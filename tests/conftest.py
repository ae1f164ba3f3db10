"""Settings that every test shares."""

import os
import tempfile

from hypothesis import HealthCheck, settings

# Before NumPy loads: tests run side by side, and spinning BLAS threads would starve them.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

# Snakemake and Matplotlib want a cache, which a user such as `nobody` has no home folder for.
if not os.access(os.path.expanduser("~"), os.W_OK):  # noqa: PTH111 - pathlib's raises without a home
    _cache = tempfile.TemporaryDirectory(prefix="pfcore-tests-")
    for variable in ("XDG_CACHE_HOME", "XDG_CONFIG_HOME"):
        os.environ.setdefault(variable, _cache.name)

# The same examples on every run, and no verdict that depends on how busy the machine is.
settings.register_profile(
    "repeatable", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("repeatable")

pytest_plugins = ["fixtures.bench", "fixtures.desk", "fixtures.shifting"]


def pytest_collection_modifyitems(items):
    """The slowest files go first, so that the two processes end together."""
    items.sort(key=lambda item: item.path.parent.name not in ("workflow", "cluster", "tests"))
