"""Maps a point of one space into another, in which ranges, values or parameters have changed."""

import math
import statistics
from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple

from thalweg.searchers.space.encoding import Params, Space
from thalweg.searchers.space.parameters import OUTSIDE, Int, Parameter, Permutation, Range, is_number
from thalweg.values import as_list, as_scalar

# A result this far beyond a bound, as a share of the range, still says what to expect at the bound.
MARGIN = 0.05


class Mapped(NamedTuple):
    """A point as the new space sees it."""

    params: Params  # all that is known of its values. Those of a point inside are the new space's own.
    outside: str  # why it is no point of the new space, or ""
    nearest: Params | None  # the point of the new space that its result says something about, if there is one


def mapped(params: Mapping[str, Any], old_names: Container[str], space: Space, typed: bool = False) -> Mapped:
    """`params` come from a space with the parameters `old_names`. An added parameter had its `start`.

    With `typed` they are exactly what an objective was given, so 1, 1.0 and True are three values. To scikit-learn,
    `max_features=1` is one feature and `1.0` is all of them.

    `Mapped.params` loses nothing, so it can be mapped again into a third space.
    """
    starts = {
        name: _start_of(parameter)
        for name, parameter in space.parameters.items()
        if parameter.start is not None and name not in old_names and name not in params
    }
    had = {**params, **starts}
    own = {name: p.recognised(had[name]) for name, p in space.parameters.items() if name in had}
    near = {
        name: _nearest(space.parameters[name], had[name]) if value is OUTSIDE else value for name, value in own.items()
    }
    point = space.complete({name: value for name, value in near.items() if value is not OUTSIDE})

    reasons = [
        *(
            f"{name}={had[name]!r:.80} is outside {_described(space.parameters[name])}"
            for name in point
            if own.get(name) is OUTSIDE
        ),
        *(
            f"it had {name}={params[name]!r:.80}, which is now {point[name]!r:.80}"
            for name in point
            if typed and name in params and differ_in_type(params[name], point[name])
        ),
        *(f"it has no value for '{name}'" for name in point if name not in had),
        *(
            f"it had {name}={value!r:.80}, which is now {'inactive' if name in space.parameters else 'dropped'}"
            for name, value in params.items()
            if name not in point
        ),
    ]
    if not reasons:
        return Mapped(point, "", point)
    known = {name: value for name, value in had.items() if name in params or name in point}
    is_far = any(near.get(name) is OUTSIDE for name in point)
    return Mapped(known, reasons[0], None if is_far else point)


def scatter_of(values: Sequence[float]) -> float:
    """The doubt about results that were measured outside the space.

    The parameter that changed may explain all their scatter. Trusting them more misled the search where it did.
    """
    centre = statistics.median(values) if values else 0.0
    return statistics.median(abs(value - centre) for value in values) if values else 0.0


def _described(parameter: Parameter) -> str:
    if isinstance(parameter, Permutation):
        return parameter.describe()
    values = "the whole numbers in " * isinstance(parameter, Int) + parameter.describe()
    return f"the lists of {parameter.size} from {values}" if parameter.size else values


def differ_in_type(old: Any, new: Any) -> bool:
    """Whether two equal values hold other kinds of number."""
    old, new = as_scalar(old), as_scalar(new)
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        return any(differ_in_type(old[key], new[key]) for key in old.keys() & new.keys())
    if isinstance(old, (list, tuple)) and isinstance(new, (list, tuple)):
        return any(map(differ_in_type, old, new, strict=False))
    return type(old) is not type(new) and {type(old), type(new)} <= {bool, int, float}


def _start_of(parameter: Parameter) -> Any:
    is_for_each_item = parameter.size and not isinstance(parameter.start, list)
    return parameter.recognised([parameter.start] * (parameter.size or 1) if is_for_each_item else parameter.start)


def _nearest(parameter: Parameter, value: Any) -> Any:
    """What stands in for a value that the parameter does not take, or OUTSIDE."""
    if isinstance(parameter, Permutation):
        return OUTSIDE
    if parameter.levels == 1:  # it is fixed, most often because it made no difference
        return [parameter.level(0)] * parameter.size if parameter.size else parameter.level(0)
    if not isinstance(parameter, Range):
        return OUTSIDE
    if not parameter.size:
        return _nearest_number(parameter, value)
    items = [_nearest_number(parameter, item) for item in as_list(value) or ()]
    return items if len(items) == parameter.size and OUTSIDE not in items else OUTSIDE


def _nearest_number(parameter: Range, value: Any) -> Any:
    if not is_number(value) or (parameter.log and value <= 0):
        return OUTSIDE
    low, high, place = (math.log(v) if parameter.log else v for v in (parameter.low, parameter.high, value))
    if not low - MARGIN * (high - low) <= place <= high + MARGIN * (high - low):
        return OUTSIDE
    inside = min(max(value, parameter.low), parameter.high)
    return parameter.from_unit(parameter.to_unit(inside)) if parameter.levels else float(inside)
