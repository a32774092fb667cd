"""Copies parameter values, so that a trial that mutates one does not affect other trials."""

import copy
import inspect
import math
from typing import Any

from thalweg.searchers.space.plain_form import is_data
from thalweg.values import is_array, is_frame

# An array or a table with more cells is shared, since a copy for each trial could exhaust the memory.
MAX_COPIED_CELLS = 10**7

_IMMUTABLE = frozenset({type(None), bool, int, float, str})


def copied(value: Any, objects: bool) -> Any:
    """New lists, dicts, sets and arrays at any depth. Other objects in it are copied only with `objects`."""
    kind = type(value)
    if kind in _IMMUTABLE:
        return value
    if kind in (list, tuple):
        return kind(copied(item, objects) for item in value)
    if kind is dict:
        return {key: copied(item, objects) for key, item in value.items()}
    if kind is set:
        return set(value)
    small_array = is_array(value) and not is_data(value)
    if not (small_array or objects) or _is_shared(value):
        return value
    try:
        return copy.deepcopy(value)
    except Exception:  # it holds a lock, an open file or the like, and each library has its own error for that
        return value


def _is_shared(value: Any) -> bool:
    if is_array(value) or is_frame(value):
        return bool(math.prod(value.shape) > MAX_COPIED_CELLS)
    is_marker = type(value) is object  # a sentinel, which a copy would not equal
    return is_marker or inspect.isroutine(value) or inspect.isclass(value) or inspect.ismodule(value)
