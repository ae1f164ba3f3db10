"""What a model says of its state: the names of its components, and which of them count within an interval."""

import keyword
import math
from numbers import Real

from pfcore.errors import ModelError, suggest


def _names(model: object, attribute: str) -> tuple[str, ...] | None:
    given = getattr(model, attribute, None)
    if given is None:
        return None
    names = (given,) if isinstance(given, str) else given
    label = f"{type(model).__name__}.{attribute}"
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ModelError(f'{label} must be a tuple of names, such as ("S", "I"), not {given!r:.60}')
    for name in names:
        if names.count(name) > 1:
            raise ModelError(f'{label} lists "{name:.60}" twice')
    return tuple(names)


def state_names_of(model: object, dimension: int) -> tuple[str, ...] | None:
    """The model's `state_names`, checked."""
    if (names := _names(model, "state_names")) is None:
        return None
    label = f"{type(model).__name__}.state_names"
    for name in names:
        if not name.isidentifier() or keyword.iskeyword(name):
            raise ModelError(
                f'{label}: "{name:.60}" cannot stand in a functional; use letters, digits and _, '
                "start with a letter, and avoid Python's keywords"
            )
    if len(names) != dimension:
        raise ModelError(
            f"{label} has {len(names)} name{'s' * (len(names) != 1)}, "
            f"but the state from initial has {dimension} component{'s' * (dimension != 1)}"
        )
    return names


def accumulators_of(model: object, dimension: int) -> tuple[int, ...]:
    """The positions in the state of the components that are zero at the start of each interval."""
    accumulators, names = _names(model, "accumulators") or (), state_names_of(model, dimension) or ()
    for name in accumulators:
        if name not in names:
            advice = suggest(name, names) if names else "name the state's components in state_names"
            raise ModelError(f'{type(model).__name__}.accumulators: "{name:.60}" is not a state; {advice}')
    return tuple(map(names.index, accumulators))


def observes_initial(model: object) -> bool:
    """Whether the first row of a record observes x_0."""
    given = getattr(model, "observe_initial", False)
    if not isinstance(given, bool):
        raise ModelError(f"{type(model).__name__}.observe_initial must be True or False, not {given!r:.60}")
    return given


def max_dt_of(model: object) -> float | None:
    """The longest sub-step. None if each interval is taken whole."""
    given, name = getattr(model, "max_dt", None), type(model).__name__
    if given is None:
        return None
    if isinstance(given, bool) or not isinstance(given, Real) or not 0 < float(given) <= math.inf:
        raise ModelError(f"{name}.max_dt must be a positive number, not {given!r:.60}")
    return float(given)
