"""Models that sequential quasi-Monte Carlo cannot serve, or cannot compile."""

from pfcore.algorithms.sqmc.quantiles import INVERTIBLE
from pfcore.backends.loading import LoadedModel
from pfcore.compiler.sqmc.hilbert import KEY_BITS
from pfcore.compiler.sqmc.maps import ModelMaps
from pfcore.errors import ModelError, PfcoreError
from pfcore.models.array_model import ArrayModel
from pfcore.models.record import Record

MAX_UNIFORMS = 256
"""For one particle and one row. Far below this, no N that fits in memory spreads the points evenly."""

_MOST_COMPILED_UNIFORMS = 1024
"""In all the kernels of a filter, whose compilation takes time in proportion."""


def _refusal(reason: str) -> PfcoreError:
    return PfcoreError(f"algorithm: sqmc {reason}")


def refuse_untraced(model: LoadedModel) -> None:
    if model.traced is None:
        cause = (
            f"an ArrayModel such as {model.name} makes its own draws; write it as a Model"
            if isinstance(model.model, ArrayModel)
            else f"{model.name} runs only as plain Python: {model.obstacle}"
        )
        raise _refusal(f"needs each draw as a map of a fixed number of uniforms, and {cause}")


def refuse_maps(maps: ModelMaps, record: Record) -> None:
    if (axes := len(maps.components_that_matter())) > KEY_BITS:
        raise _refusal(
            f"orders particles by at most {KEY_BITS} components, and the next state of {maps.traced.name} "
            f"depends on {axes}; in so many dimensions it gains nothing"
        )
    for method, substeps in maps.needed_for(record):
        label = maps.traced.labels[method]
        try:
            law = maps.of(method, substeps)
        except ModelError as error:
            raise _refusal(f"needs a small, fixed number of draws, unlike {label}: {error}") from None
        if rejected := sorted({expr.data for expr in law.sampled} - set(INVERTIBLE)):
            raise _refusal(
                f"draws by inverse distribution functions, and {label} makes a draw by rejection "
                f"({rejected[0].replace('_', ' ').title()})"
            )
        if len(law.variates) > MAX_UNIFORMS:
            raise _refusal(
                f"takes at most {MAX_UNIFORMS} draws for a particle and a row, and {label} makes "
                f"{len(law.variates)}{f' in {substeps} sub-steps' * (substeps > 1)}; "
                "in so many dimensions it gains nothing"
            )


def why_not_compiled(maps: ModelMaps, record: Record) -> str | None:
    laws = [maps.of(*key) for key in maps.needed_for(record)]
    if any(expr.data == "gamma" for law in laws for expr in law.sampled):
        return "sqmc with gamma draws"  # The compiled sampler rejects, and so is no quantile.
    if sum(len(law.variates) for law in laws) > _MOST_COMPILED_UNIFORMS:
        return "sqmc with so many different numbers of sub-steps"
    return None
