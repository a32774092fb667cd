"""A digest of a function and of what is bound to it, which is the same in the next process."""

import contextlib
import dis
import functools
import hashlib
import inspect
import os
from collections.abc import Iterator, Mapping
from types import CodeType
from typing import Any

import numpy as np

DEPTH = 5
SAMPLED_NUMBERS = 1000  # of an array


def digest_of(value: Any, with_containers: bool = False) -> str:
    """Global names, and the files that a function reads, are beyond it.

    Lists and dicts are left out unless asked for, since functions often keep their own logs in them.
    """
    return hashlib.sha256(repr(_parts_of(value, DEPTH, with_containers)).encode()).hexdigest()[:12]


def _parts_of(value: Any, depth: int, with_containers: bool) -> Any:
    if value is None or isinstance(value, (str, bytes, int, float, slice, np.generic, os.PathLike)):
        return value
    if isinstance(value, np.ndarray):
        sample = value.flat[:: value.size // SAMPLED_NUMBERS + 1]
        return value.shape, sample.tolist() if value.dtype != object else None
    if isinstance(value, CodeType):  # without line numbers, so that moving a function does not change it
        return value.co_code, value.co_names, [_parts_of(item, depth, with_containers) for item in value.co_consts]
    name = getattr(value, "__name__", None) if inspect.isclass(value) or inspect.isroutine(value) else None
    inner = _bound_to(value, with_containers) if depth else ()
    return name or type(value).__name__, [_parts_of(item, depth - 1, with_containers) for item in inner]


def _bound_to(value: Any, with_containers: bool) -> list[Any]:
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *_flat(value.keywords)]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if inspect.isfunction(value):
        is_installed = "site-packages" in value.__code__.co_filename  # an upgrade of a library changes no problem
        return [*[value.__code__] * (not is_installed), *(value.__defaults__ or ()), *_captured_constants(value)]
    if isinstance(value, tuple) or (with_containers and isinstance(value, list)):
        return list(value)
    if isinstance(value, Mapping):
        return _flat(value) if with_containers else []
    if inspect.isclass(value) or inspect.ismodule(value):
        return []
    call = inspect.getattr_static(type(value), "__call__", None)
    return [*[call] * inspect.isfunction(call), *_flat(getattr(value, "__dict__", {}))]


def _flat(named: Mapping[Any, Any]) -> list[Any]:
    return [item for pair in sorted(named.items(), key=lambda pair: str(pair[0])) for item in pair]


def _captured_constants(function: Any) -> Iterator[Any]:
    """A variable that the function itself sets, such as a count of its calls, is no constant."""
    assigned = {step.argval for step in dis.get_instructions(function) if step.opname == "STORE_DEREF"}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it is not set yet
            if name not in assigned:
                yield cell.cell_contents
