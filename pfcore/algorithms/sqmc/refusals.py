"""Models that sequential quasi-Monte Carlo cannot serve."""

from collections.abc import Mapping, Sequence

from pfcore.algorithms.sqmc.quantiles import INVERTIBLE
from pfcore.backends.loading import LoadedModel
from pfcore.compiler.sqmc.hilbert import KEY_BITS
from pfcore.compiler.sqmc.maps import UniformMap
from pfcore.errors import PfcoreError
from pfcore.models.array_model import ArrayModel

MAX_UNIFORMS = 256
"""For one particle and one row. Far below this, no N that fits in memory spreads the points evenly."""


def refusal(reason: str) -> PfcoreError:
    return PfcoreError(f"algorithm: sqmc {reason}")


def refuse_untraced(model: LoadedModel) -> None:
    if model.traced is None:
        cause = (
            f"an ArrayModel such as {model.name} makes its own draws; write it as a Model"
            if isinstance(model.model, ArrayModel)
            else f"{model.name} runs only as plain Python: {model.obstacle}"
        )
        raise refusal(f"needs each draw as a map of a fixed number of uniforms, and {cause}")


def refuse_maps(name: str, maps: Mapping[str, UniformMap]) -> None:
    for method, law in maps.items():
        if rejected := sorted(law.samplers - set(INVERTIBLE)):
            raise refusal(
                f"draws by inverse distribution functions, and {name}.{method} makes a "
                f"{rejected[0].replace('_', ' ').title()} draw, which is by rejection"
            )
        if len(law.variates) > MAX_UNIFORMS:
            raise refusal(
                f"takes at most {MAX_UNIFORMS} draws for a particle and a row, and {name}.{method} makes "
                f"{len(law.variates)}; in so many dimensions it gains nothing"
            )


def refuse_dimension(name: str, sorted_by: Sequence[int]) -> None:
    if len(sorted_by) > KEY_BITS:
        raise refusal(
            f"orders particles by at most {KEY_BITS} components, and the next state of {name} depends on "
            f"{len(sorted_by)}; in so many dimensions it gains nothing"
        )
