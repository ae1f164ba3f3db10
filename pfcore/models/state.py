"""What a model declares about its state: the names of its components, and how it moves between rows."""

import keyword
import math
from collections import Counter
from collections.abc import Mapping
from itertools import accumulate
from numbers import Integral, Real

from pfcore.errors import ModelError, suggest
from pfcore.limits import MAX_DIMENSION


def _names(given: object, label: str) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ModelError(f'{label} must be a tuple of names, such as ("S", "I"), not {given!r:.60}')
    for name, count in Counter(names).items():
        if count > 1:
            raise ModelError(f'{label} lists "{name:.60}" twice')
    return tuple(names)


def too_many_components(size: int) -> str:
    return f"{size} components; the limit on dimension is {MAX_DIMENSION}"


def state_groups_of(model: object, dimension: int | None = None) -> dict[str, range]:
    """The positions in the state that each of the model's `state_names` stands for.

    A tuple of names gives groups of one component. They are checked against `dimension`, if that is known.
    """
    given, label = getattr(model, "state_names", None), f"{type(model).__name__}.state_names"
    if given is None:
        return {}
    is_grouped = isinstance(given, Mapping)
    names = _names(list(given) if is_grouped else given, label)
    sizes = list(given.values()) if is_grouped else [1] * len(names)
    for name, size in zip(names, sizes, strict=True):
        if not name.isidentifier() or keyword.iskeyword(name):
            raise ModelError(
                f'{label}: "{name:.60}" cannot stand in a functional; use letters, digits and _, '
                "start with a letter, and avoid Python's keywords"
            )
        if isinstance(size, bool) or not isinstance(size, Integral) or size < 1:
            raise ModelError(
                f'{label}: the size of "{name:.60}" must be a positive whole number, not {size!r:.60}'
            )
    if (total := sum(map(int, sizes))) > MAX_DIMENSION:
        raise ModelError(f"{label}: {too_many_components(total)}")
    if dimension not in (None, total):
        raise ModelError(
            f"{label} has {total} {'component' if is_grouped else 'name'}{'s' * (total != 1)}, "
            f"but the state from initial has {dimension} component{'s' * (dimension != 1)}"
        )
    ends = accumulate(map(int, sizes))
    return {name: range(end - size, end) for name, size, end in zip(names, sizes, ends, strict=True)}


def state_names_of(model: object, dimension: int | None = None) -> tuple[str, ...] | None:
    """A name for each component, such as "beta" or "I[3]". None if the model names none."""
    groups = state_groups_of(model, dimension).items()
    names = (f"{name}[{k}]" if len(group) > 1 else name for name, group in groups for k in range(len(group)))
    return tuple(names) or None


def accumulators_of(model: object, dimension: int) -> tuple[int, ...]:
    """The positions in the state of the components that are zero at the start of each interval."""
    given, label = getattr(model, "accumulators", None), f"{type(model).__name__}.accumulators"
    groups, found = state_groups_of(model, dimension), list[int]()
    for name in () if given is None else _names(given, label):
        if name in groups:
            found += groups[name]
        elif name in (components := state_names_of(model) or ()):
            found.append(components.index(name))
        else:
            advice = suggest(name, groups) if groups else "name the state's components in state_names"
            raise ModelError(f'{label}: "{name:.60}" is not a state; {advice}')
    return tuple(found)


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
