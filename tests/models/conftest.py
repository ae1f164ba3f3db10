import pytest

import pfcore
from pfcore.backends import loading
from pfcore.compiler.models.methods import NotTraceable


@pytest.fixture(params=["compiled", "numpy", "python"])
def run_on(request, monkeypatch):
    """`run_filter` on each of the three ways in which a Model runs."""

    def refuse(*_, **__):
        raise NotTraceable("the test asks for plain Python")

    def run(model, observations, n_particles=4, replications=1, **options):
        with monkeypatch.context() as patch:
            if request.param == "python":
                patch.setattr(loading, "trace_model", refuse)
            backend = request.param.replace("python", "numpy")
            return pfcore.run_filter(
                model, observations, n_particles, replications, backend=backend, **options
            )

    return run
