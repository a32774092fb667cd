"""The checks of a search's keys. Each takes a key's name and what was given, and gives that in its one form."""

import dataclasses
import math
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from thalweg.errors import InputError, unknown
from thalweg.trainables.user.code import find
from thalweg.values import as_list, as_number, as_whole

type Check = Callable[[str, Any], Any]


def as_given(key: str, value: Any) -> Any:
    """For a key that is checked together with others, or by what it is handed to."""
    return value


def optional(check: Check) -> Check:
    return lambda key, value: None if value is None else check(key, value)


def whole(least: int) -> Check:
    def check(key: str, value: Any) -> int:
        if (count := as_whole(value)) is None or count < least:
            raise InputError(f"{key} must be a whole number of at least {least}, not {value!r:.80}.")
        return count

    return check


def number(least: float = -math.inf) -> Check:
    def check(key: str, value: Any) -> float:
        if (amount := as_number(value)) is None or math.isnan(amount):
            raise InputError(f"{key} must be a number, not {value!r:.80}.")
        if amount < least:
            raise InputError(f"{key} must be at least {least:g}, not {amount:g}.")
        return amount

    return check


def size(key: str, value: Any) -> int:
    """In bytes, from a number of them or a text such as 200GB or 1.5 GiB."""
    found = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d\d?)?)\s*(?:([kmgtp])(i?))?b?\s*", str(value), re.IGNORECASE)
    if not found:
        raise InputError(f"{key} must be a size such as 200GB, not {value!r:.80}.")
    power = "kmgtp".index(found[2].lower()) + 1 if found[2] else 0
    return int(float(found[1]) * (1024 if found[3] else 1000) ** power)


def flag(key: str, value: Any) -> bool:
    if isinstance(value, str) and value:  # "false" would count as true
        raise InputError(f"{key} must be True or False, not the text {value!r:.80}.")
    return bool(value)


def text(key: str, value: Any) -> str:
    return str(value)


def one_of(*valid: str) -> Check:
    def check(key: str, value: Any) -> Any:
        if value not in valid:
            raise unknown(key, value, valid)
        return value

    return check


def path(key: str, value: Any) -> Path | None:
    if value and not isinstance(value, (str, os.PathLike)):
        raise InputError(f"{key} must be the path of a folder, not {value!r:.80}.")
    return Path(value) if value else None


def functions(key: str, value: Any) -> tuple[Callable[..., Any], ...]:
    """One or several, each as it is or as FILE.py:FUNCTION."""
    listed = [value] if callable(value) or isinstance(value, str) else as_list(value or ())
    found = tuple(find(item) if isinstance(item, str) else item for item in ([value] if listed is None else listed))
    if wrong := [item for item in found if not callable(item)]:
        raise InputError(f"{key} must be a list of functions, and {wrong[0]!r:.80} is none.")
    return found


@dataclass(frozen=True)
class Method:
    """A searcher or a scheduler, and its options."""

    name: str  # as the journal has it
    kind: Any  # one of our names, or a class
    options: dict[str, Any] = field(default_factory=dict)


def method(base: type, default: str) -> Check:
    """It takes a name, a subclass of `base`, the path of one, or a dict of options with one of those as `name`."""

    def check(key: str, value: Any) -> Method:
        if isinstance(value, Method):
            return value
        options = dict(value) if isinstance(value, Mapping) else {"name": value}
        target, kind = options.pop("_target_", None), options.pop("name", None) or default
        name = target or getattr(kind, "__name__", kind)
        if target or (isinstance(kind, str) and ":" in kind):
            kind = find(name)
        if not (isinstance(kind, str) or (isinstance(kind, type) and issubclass(kind, base))):
            raise InputError(
                f"{key} must be a name or a subclass of thalweg.{base.__name__}, not {kind!r:.80}. Try 'auto'."
            )
        return Method(name, kind, options)

    return check


def group(kind: Any, **checks: Check) -> Check:
    """A dataclass of keys, given as such, as a dict, or by its `name` alone."""

    def check(key: str, value: Any) -> Any:
        if isinstance(value, kind):
            value = dataclasses.asdict(value)
        if not isinstance(value, (str, Mapping)):
            raise InputError(f"{key} must be a name, or a dict of that and options, not {value!r:.80}.")
        given = {"name": value} if isinstance(value, str) else dict(value)
        if stray := given.keys() - vars(kind()).keys():
            raise unknown(f"key of {key}:", min(stray), vars(kind()))
        return kind(**{name: checks.get(name, as_given)(f"{key}.{name}", item) for name, item in given.items()})

    return check
