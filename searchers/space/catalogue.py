"""Constant-time lookup of a value among those of a Choice."""

import collections
import json
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from functools import cached_property
from typing import Any

import numpy as np

from thalweg.searchers.space.plain_form import check_depth, is_data, plain_form, text_of
from thalweg.values import as_scalar, is_array, is_missing


class _Unhashable:
    """Wraps an object that has `==` but no hash, for use as a dict key."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return hash(text_of(plain_form(self.value)))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Unhashable):
            return False
        try:
            return self.value is other.value or bool(self.value == other.value)
        except TypeError, ValueError, RuntimeError:  # it holds arrays, which compare item by item
            return False


def fingerprint(value: Any, typed: bool, depth: int = 0) -> Hashable:
    """A key that is equal for equal values, NaN included. Unless `typed`, 1 is 1.0 and a list is a tuple or array."""
    check_depth(depth)
    value = as_scalar(value)
    content: Hashable
    if isinstance(value, float) and value != value:
        content = ("nan",)
    elif is_data(value):
        content = ("data", id(value))
    elif isinstance(value, (list, tuple)) or (is_array(value) and len(value.shape)):
        items = value if isinstance(value, (list, tuple)) else value.tolist()
        content = ("list", *(fingerprint(item, typed, depth + 1) for item in items))
    elif isinstance(value, Mapping):
        content = ("dict", frozenset((key, fingerprint(item, typed, depth + 1)) for key, item in value.items()))
    elif isinstance(value, Set):
        content = frozenset(fingerprint(item, typed, depth + 1) for item in value)
    else:
        content = value if _has_hash(value) else _Unhashable(value)
    if not typed:
        return content
    kind: Any = (type(value), value.dtype) if is_array(value) else type(value)
    return (kind, content)


def _has_hash(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _first_places(keys: Iterable[Hashable]) -> dict[Hashable, int]:
    places: dict[Hashable, int] = {}
    for place, key in enumerate(keys):
        places.setdefault(key, place)
    return places


def _key(form: Any) -> str:
    return json.dumps(form, sort_keys=True)


def in_single_precision(number: float) -> float:
    with np.errstate(over="ignore"):
        return float(np.float32(number))


class Catalogue:
    """Distinct values, each with a unique JSON form for the journal. Lookups return an index into `values`."""

    def __init__(self, values: Sequence[Any]) -> None:
        self.values = values
        self._identical = _first_places(map(id, values))

    @cached_property
    def _typed(self) -> dict[Hashable, int]:
        return _first_places(fingerprint(value, typed=True) for value in self.values)

    @cached_property
    def _equal(self) -> dict[Hashable, int]:
        return _first_places(fingerprint(value, typed=False) for value in self.values)

    @cached_property
    def forms(self) -> list[Any]:
        """The JSON forms. Clashing ones, such as two lambdas', are numbered, unless the value is already plain JSON."""
        forms = [plain_form(value) for value in self.values]
        counts = collections.Counter(map(_key, forms))
        numbers: collections.Counter[str] = collections.Counter()
        for place, (form, value) in enumerate(zip(forms, self.values, strict=True)):
            key = _key(form)
            if counts[key] == 1 or fingerprint(form, typed=True) == fingerprint(value, typed=True):
                continue
            while counts[_key(forms[place])]:
                numbers[key] += 1
                forms[place] = f"{text_of(form)} #{numbers[key]}"
            counts[_key(forms[place])] += 1
        return forms

    @cached_property
    def _stored(self) -> dict[Hashable, int]:
        """Stored form -> index. Includes the forms of older journals, which have null for infinity and NaN."""
        older = _first_places(_key(plain_form(value, null_for_infinity=True)) for value in self.values)
        return {key: place for key, place in older.items() if "null" in str(key)} | _first_places(map(_key, self.forms))

    @cached_property
    def _rounded(self) -> dict[Hashable, int]:
        floats = [(place, value) for place, value in enumerate(self.values) if isinstance(value, float)]
        return {in_single_precision(value): place for place, value in floats}

    def _same(self, value: Any) -> int | None:
        place = self._identical.get(id(value))
        return self._typed.get(fingerprint(value, typed=True)) if place is None else place

    def place_of(self, value: Any) -> int | None:
        """A match of the same type wins, so that 1 and True can both be offered."""
        place = self._same(value)
        return self._equal.get(fingerprint(value, typed=False)) if place is None else place

    def place_with_null(self, form: Any) -> int | None:
        """Finds a stored infinity or NaN among values that come from an older journal's header, which has null."""
        return self._stored.get(re.sub(r'"(-?inf|nan)"', "null", _key(plain_form(form))))

    def place_meant_by(self, value: Any) -> int | None:
        """Like `place_of`, for a value that may have been through a journal, a table or a 32-bit array."""
        if (place := self._same(value)) is not None:
            return place
        if (place := self._stored.get(_key(plain_form(value)))) is not None:
            return place
        if (place := self._equal.get(fingerprint(value, typed=False))) is not None:
            return place
        if is_missing(value):
            return self._identical.get(id(None))
        number = as_scalar(value)
        if not isinstance(number, float):
            return None
        rounded = in_single_precision(number)
        place = self._rounded.get(rounded)
        return place if place is not None and rounded in (number, self.values[place]) else None
