"""Converts NumPy, pandas and PyTorch numbers, lists and tables to plain Python.

Types are recognised by duck typing, so none of those libraries is imported. A converter returns None for a value of the
wrong kind instead of raising, because only the caller knows enough to write the error message.
"""

import math
import numbers
import struct
from collections.abc import Iterable, KeysView, Mapping, Set
from decimal import Decimal
from typing import Any

_PLAIN = (type(None), bool, int, float, str)
_NARROW_FLOATS = {"float32": "f", "float16": "e"}  # their codes in `struct`


def is_array(value: Any) -> bool:
    """Whether it is an array, a tensor, a Series, an Index or one of NumPy's scalars."""
    return hasattr(type(value), "tolist") and hasattr(value, "shape") and hasattr(value, "dtype")


def _holds_times(value: Any) -> bool:
    """NumPy would turn a date or a duration into a count of nanoseconds."""
    return is_array(value) and getattr(value.dtype, "kind", "") in ("M", "m")


def as_scalar(value: Any) -> Any:
    """The Python value in a NumPy scalar, or in an array or tensor without axes. Anything else is returned as it is."""
    if type(value) in _PLAIN or not is_array(value) or len(value.shape):
        return value
    if _holds_times(value):
        return value
    inner = value.tolist()
    return float(inner) if is_array(inner) and isinstance(inner, numbers.Real) else inner  # a long double stays one


def _only_item(value: Any) -> Any:
    if is_array(value) and len(value.shape) and math.prod(value.shape) == 1 and not _holds_times(value):
        axes, value = len(value.shape), value.tolist()
        for _ in range(axes):
            value = value[0]
    return as_scalar(value)


def as_number(value: Any) -> float | None:
    """A real number, or an array, tensor or Series of just one, as a float. NaN and infinity count.

    Text, booleans, None and lists are not numbers.
    """
    if type(value) is float:
        return value
    value = _only_item(value)
    if isinstance(value, bool) or _holds_times(value) or not isinstance(value, (numbers.Real, Decimal)):
        return None
    try:
        return float(value)
    except OverflowError:
        return -math.inf if value < 0 else math.inf
    except TypeError, ValueError:
        return None


def as_whole(value: Any) -> int | None:
    """A number without a fraction, such as 3, 3.0 or tensor(3), as an exact int."""
    value = _only_item(value)
    if isinstance(value, int) and not isinstance(value, bool):
        return int(value)
    number = as_number(value)
    return int(number) if number is not None and number.is_integer() else None


def as_written(value: Any) -> Any:
    """Like `as_scalar`, but a 32-bit 0.1 becomes 0.1 and not 0.10000000149. For user input, not measurements."""
    number = as_scalar(value)
    if number is value or not isinstance(number, float) or not math.isfinite(number) or number.is_integer():
        return number
    if (code := _NARROW_FLOATS.get(str(value.dtype).rpartition(".")[2])) is None:
        return number
    candidates = (float(f"{number:.{digits}g}") for digits in range(1, 10))
    return next((short for short in candidates if struct.unpack(code, struct.pack(code, short))[0] == number), number)


def as_list(value: Any) -> list[Any] | None:
    """The items of a list, tuple, range, iterator, array, tensor or Series, with NumPy's scalars made Python's.

    Text, mappings, sets and data frames are not lists.
    """
    if is_array(value):
        if not len(value.shape):
            return None
        if _holds_times(value):
            return list(value)
        return [as_scalar(item) for item in value.tolist()]
    if isinstance(value, (str, bytes, bytearray, Mapping)) or is_frame(value) or not isinstance(value, Iterable):
        return None
    if isinstance(value, Set) and not isinstance(value, KeysView):
        return None
    return [as_scalar(item) for item in value]


def as_mapping(value: Any) -> dict[Any, Any] | None:
    """A mapping, a named tuple, or a Series with names for its index, such as a data frame's row, as a dict."""
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return dict(value._asdict())
    if is_array(value) and hasattr(value, "to_dict") and all(isinstance(key, str) for key in value.index):
        return dict(value.to_dict())
    return None


def is_frame(value: Any) -> bool:
    return hasattr(type(value), "columns") and hasattr(value, "shape")


def is_missing(value: Any) -> bool:
    """Whether it is what a table holds in an empty cell: None, NaN, or pandas's NA or NaT."""
    value = as_scalar(value)
    return (
        value is None or type(value).__name__ in ("NAType", "NaTType") or (isinstance(value, float) and value != value)
    )
