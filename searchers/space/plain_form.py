"""Any value as plain JSON that is the same in every process."""

import dataclasses
import enum
import hashlib
import json
import math
import os
import re
from collections.abc import Mapping, Set
from typing import Any

from thalweg.errors import InputError
from thalweg.values import as_scalar, is_array, is_frame

MAX_DEPTH = 50
MAX_NAME = 200
# A larger array is treated as data: it is compared by identity and stored as its shape.
MAX_ITEMS = 100_000


def check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise InputError(f"A value is nested over {MAX_DEPTH} levels deep, or holds itself. Choose among names.")


def is_data(value: Any) -> bool:
    return is_frame(value) or (is_array(value) and math.prod(value.shape) > MAX_ITEMS)


def plain_form(value: Any, null_for_infinity: bool = False, depth: int = 0) -> Any:
    """Keeps JSON values. Converts tuples, sets and arrays to lists, keys to text, and other objects to names."""
    check_depth(depth)
    value = as_scalar(value)
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, int):
        return int(value)
    if isinstance(value, float):
        if math.isfinite(value):
            return float(value)
        return None if null_for_infinity else repr(float(value))
    if is_data(value):
        return f"{type(value).__name__} of shape {tuple(value.shape)}"

    def inner(item: Any) -> Any:
        return plain_form(item, null_for_infinity, depth + 1)

    if isinstance(value, Mapping):
        return {text_of(inner(key)): inner(item) for key, item in value.items()}
    if isinstance(value, Set):
        return sorted(map(inner, value), key=json.dumps)
    if isinstance(value, (list, tuple)):
        return [inner(item) for item in value]
    if is_array(value) and len(value.shape):
        return inner(value.tolist())
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        shown = [field.name for field in dataclasses.fields(value) if field.repr]
        parts = [f"{name}={json.dumps(inner(getattr(value, name, None)))}" for name in shown]
        return _shortened(f"{type(value).__name__}({', '.join(parts)})")
    return _shortened(_name_of(value))


def text_of(form: Any) -> str:
    return form if isinstance(form, str) else json.dumps(form)


def _name_of(value: Any) -> str:
    if isinstance(value, enum.Enum):
        return f"{type(value).__name__}.{value.name}"
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(name := getattr(value, "__name__", None), str):
        return name
    if type(value).__repr__ is object.__repr__:
        settings = getattr(value, "__dict__", {}).items()
        parts = [f"{key}={item!r}" for key, item in settings if key[0] != "_" and type(item) in (bool, int, float, str)]
        return f"{type(value).__name__}({', '.join(parts)})"
    without_addresses = re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))
    return " ".join(without_addresses.split())


def _shortened(name: str) -> str:
    if len(name) <= MAX_NAME:
        return name
    digest = hashlib.sha256(name.encode(errors="replace")).hexdigest()
    return f"{name[:MAX_NAME]}... {digest[:8]}"
