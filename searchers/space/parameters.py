"""The kinds of parameter, and how each maps its values to and from the unit interval.

Each discrete value covers a subinterval and is encoded as a point inside it, so the end values are sampled fairly.
"""

import itertools
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from decimal import Decimal
from functools import cached_property
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from thalweg.errors import InputError
from thalweg.searchers.space.catalogue import Catalogue, fingerprint, in_single_precision
from thalweg.searchers.space.plain_form import plain_form, text_of
from thalweg.values import as_list, as_number, as_scalar, as_whole, as_written, is_array

type Array = NDArray[Any]

# Levels finer than this cannot be told apart in a double on the unit interval.
MAX_LEVELS = 2**43
MAX_CHOICES = 1_000_000

# Returned by `recognised` for a value that the parameter does not take. None cannot be used, as it may be a choice.
OUTSIDE: Any = object()


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _plain_number(value: Any) -> Any:
    """An int or a float for a number in any form, and anything else as it is."""
    value = as_scalar(value)
    number = as_number(value)
    return value if number is None or isinstance(value, int) else number


def _is_finite(value: Any) -> bool:
    number = as_number(value)
    return number is not None and math.isfinite(number)


def _set_fields(parameter: Any, **values: Any) -> None:
    """Sets fields of a frozen parameter while it is being made."""
    for name, value in values.items():
        object.__setattr__(parameter, name, value)


class Scalar:
    """What Float, Int and Choice share. With `size`, the parameter is a list of that many like values."""

    start: Any
    when: Mapping[str, Any] | None
    size: int | None

    @property
    def levels(self) -> int:
        """How many values there are; 0 for a continuum."""
        raise NotImplementedError

    def level(self, k: int) -> Any:
        """The k-th value of a discrete parameter."""
        raise NotImplementedError

    def from_unit(self, u: float) -> Any:
        raise NotImplementedError

    def to_unit(self, value: Any) -> float:
        raise NotImplementedError

    def holds(self, value: Any) -> bool:
        raise NotImplementedError

    def _recognised_item(self, value: Any) -> Any:
        raise NotImplementedError

    def recognised(self, value: Any) -> Any:
        """Converts a user's value, in any form, to the parameter's own value, or returns OUTSIDE."""
        if not self.size:
            return self._recognised_item(value)
        items = [self._recognised_item(item) for item in as_list(value) or ()]
        return items if len(items) == self.size and all(item is not OUTSIDE for item in items) else OUTSIDE

    def values_at(self, u: Array) -> Array:
        """`from_unit` for a whole array."""
        raise NotImplementedError

    def level_at(self, u: Array) -> Array:
        return np.clip(np.floor(u * self.levels), 0, self.levels - 1)

    def unit_of(self, k: Any) -> Any:
        return (k + 0.5) / self.levels

    def __getstate__(self) -> dict[str, Any]:
        """Omits the caches, which hold object ids. scikit-learn also checks that a fit changes no parameter."""
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    def _check_start(self) -> None:
        if self.size is not None:
            if (size := as_whole(self.size)) is None or size < 1:
                raise InputError(f"size must be a whole number of at least 1, not {self.size!r:.80}.")
            _set_fields(self, size=size)
        if self.start is None:
            return
        starts = as_list(self.start) if self.size else None
        if starts is not None and len(starts) != self.size:
            raise InputError(f"start has {len(starts)} values but size is {self.size}. Give one for each.")
        for value in starts or [self.start]:
            if self._recognised_item(value) is OUTSIDE:
                raise InputError(f"start={value!r:.200} is outside {self.describe()}. Move it or widen the range.")
        _set_fields(self, start=starts or as_scalar(self.start))

    def describe(self) -> str:
        raise NotImplementedError


@dataclass(frozen=True)
class Range(Scalar):
    """Numbers from `low` to `high`, both included."""

    low: float
    high: float
    _: KW_ONLY
    log: bool = False
    step: float | None = None
    start: Any = None
    when: Mapping[str, Any] | None = None
    size: int | None = None

    def __post_init__(self) -> None:
        for name in ("low", "high", "step"):
            # On a grid, a 32-bit 0.1 must count as 0.1, or ten steps would overshoot 1.
            given = getattr(self, name)
            _set_fields(self, **{name: _plain_number(given if self.step is None else as_written(given))})
        for bound in (self.low, self.high):
            if not _is_finite(bound):
                raise InputError(f"Bounds must be finite numbers, not {bound!r:.80}.{_hint_for_bound(bound)}")
        if not isinstance(as_scalar(self.log), (int, type(None))):
            raise InputError(f"log must be True or False, not {self.log!r:.80}.")
        if self.low > self.high:
            raise InputError(f"The bounds are reversed: low={self.low} is above high={self.high}. Swap them.")
        if not _is_finite(self.high - self.low):
            raise InputError(f"The range {self.describe()} is too wide for a float. Narrow it.")
        if self.log and self.low <= 0:
            raise InputError(f"A log range must be above zero, but low={self.low}. Raise low or drop log.")
        if self.step is not None and not (_is_finite(self.step) and self.step > 0):
            raise InputError(f"step must be a positive number, not {self.step!r:.80}.")
        if self.spacing and (self.high - self.low) / self.spacing >= MAX_LEVELS:
            raise InputError(f"{self.describe()} has over {MAX_LEVELS:.1e} values. Use a larger step.")
        if not math.isfinite(self.span[1] - self.span[0]):
            raise InputError(f"The range {self.describe()} is too wide for a float. Narrow it.")
        self._check_start()

    def describe(self) -> str:
        return f"[{self.low}, {self.high}]" + (f" in steps of {self.step}" if self.step else "")

    def plain(self) -> Range:
        """The nearest range that a space file can hold."""
        return self

    @cached_property
    def spacing(self) -> float:
        """The distance between neighbouring values; 0 for a continuum."""
        return self.step or 0

    @cached_property
    def levels(self) -> int:
        if self.low == self.high:
            return 1
        return int((self.high - self.low) / self.spacing + 1e-9) + 1 if self.spacing else 0

    @property
    def warped(self) -> bool:
        """Whether equal steps of u are unequal steps of the value."""
        return self.log

    def _warp(self, value: Any) -> Any:
        return np.log(value * 1.0) if self.log else value

    def _unwarp(self, t: Any) -> Any:
        return np.exp(t) if self.log else t

    @cached_property
    def span(self) -> tuple[float, float]:
        """The warped values at u = 0 and u = 1."""
        low, high = self.low, self.high
        if self.spacing:
            low, high = low - self.spacing / 2, low + (self.levels - 0.5) * self.spacing
        return float(self._warp(max(low, self.low / 2) if self.log else low)), float(self._warp(high))

    def level(self, k: int) -> Any:
        # Decimal arithmetic, so that three steps of 0.1 are 0.3.
        value = Decimal(repr(float(self.low))) + k * Decimal(repr(float(self.spacing)))
        return min(float(value), float(self.high))

    def from_unit(self, u: float) -> Any:
        if u <= 0:
            return self.level(0)
        value = self._continuum(u)
        if self.levels:
            return self.level(self._nearest_level(value))
        return float(self.high if u >= 1 else min(max(value, self.low), self.high))

    def to_unit(self, value: Any) -> float:
        if self.levels:
            return float(self.unit_of(self._nearest_level(value)))
        a, b = self.span
        return float(self._warp(value) - a) / (b - a) if b > a else 0.5

    def _nearest_level(self, value: float) -> int:
        k = math.floor((value - self.low) / self.spacing + 0.5) if self.spacing else 0
        return min(max(k, 0), self.levels - 1)

    def holds(self, value: Any) -> bool:
        if not (is_number(value) and self.low <= value <= self.high):
            return False
        return not self.levels or abs(self.level(self._nearest_level(value)) - value) <= 1e-6 * self.spacing

    def _recognised_item(self, value: Any) -> Any:
        number = _plain_number(value)
        if self.holds(number):
            return self.level(self._nearest_level(number)) if self.levels else float(number)
        if not _is_finite(number):
            return OUTSIDE
        # Rounding to 32 bits, of the value or of a bound, can put a value just past that bound or off its grid.
        inside = min(max(number, self.low), self.high)
        nearest = self.level(self._nearest_level(inside)) if self.levels else float(inside)
        rounded = nearest == in_single_precision(number) or number == in_single_precision(nearest)
        return nearest if rounded and not isinstance(number, int) else OUTSIDE

    def _continuum(self, u: Any) -> Any:
        a, b = self.span
        return self._unwarp(a + u * (b - a))

    def values_at(self, u: Array) -> Array:
        if self.levels:
            return self.low + self.level_at(u) * float(self.spacing)
        return np.clip(self._continuum(u), self.low, self.high)

    def level_at(self, u: Array) -> Array:
        if not self.warped or self.levels == 1:
            return super().level_at(u)
        return np.clip(np.floor((self._continuum(u) - self.low) / self.spacing + 0.5), 0, self.levels - 1)

    def unit_of(self, k: Any) -> Any:
        if not self.warped or self.levels == 1:
            return super().unit_of(k)
        a, b = self.span
        return (self._warp(self.low + k * float(self.spacing)) - a) / (b - a)


def _hint_for_bound(bound: Any) -> str:
    if isinstance(bound, str):
        return " Write a number without quotes. A parameter's name is its key in the space."
    return " For several like values, give one pair of bounds and size=." if is_array(bound) else ""


class Float(Range):
    """A real number in a range, with both ends included.

    Args:
        low: The lowest value.
        high: The highest value.
        log: Whether to search by ratio. The range must then be above zero.
        step: Allows only `low`, `low + step`, `low + 2 * step` and so on.
        start: Your best guess, which is tried first.
        when: Makes it active only while other parameters have certain values, as in `{"optimizer": "sgd"}`.
        size: Makes it a list of so many values.

    Example:
        ```python
        import thalweg as tw

        space = {"lr": tw.Float(1e-5, 1, log=True, start=1e-3)}
        ```
    """


class Int(Range):
    """A whole number in a range, with both ends included.

    Args:
        low: The lowest value.
        high: The highest value.
        log: Whether to search by ratio. The range must then be above zero.
        step: Allows only `low`, `low + step`, `low + 2 * step` and so on.
        start: Your best guess, which is tried first.
        when: Makes it active only while other parameters have certain values, as in `{"optimizer": "sgd"}`.
        size: Makes it a list of so many values.

    Example:
        ```python
        import thalweg as tw

        space = {"width": tw.Int(16, 512, log=True)}
        ```
    """

    def __post_init__(self) -> None:
        for name, value in (("low", self.low), ("high", self.high), ("step", self.step)):
            if _is_finite(value) and as_whole(value) is None:
                raise InputError(f"An Int needs whole numbers, but {name}={value!r}. Round it or use Float.")
            if (whole := as_whole(value)) is not None:
                _set_fields(self, **{name: whole})
        super().__post_init__()

    @cached_property
    def spacing(self) -> float:
        return self.step or 1

    def level(self, k: int) -> int:
        return int(self.low) + k * int(self.spacing)


@dataclass(frozen=True, kw_only=True)
class Normal(Range):
    """A normal distribution (of the logarithm, with `log`) cut off at the bounds. Tune and W&B spaces have them."""

    mu: float = 0.0
    sigma: float = 1.0

    @classmethod
    def covering(cls, mu: float, sigma: float, log: bool = False, step: float | None = None) -> Normal:
        """Bounded four deviations either side, on multiples of `step`."""
        if not (is_number(mu) and is_number(sigma) and sigma > 0) or (log and abs(mu) + 4 * sigma > 700):
            raise InputError(f"A normal distribution needs a mean and a positive deviation, not {mu!r} and {sigma!r}.")
        low, high = (math.exp(end) if log else end for end in (mu - 4 * sigma, mu + 4 * sigma))
        if step:
            low, high = (multiple(max(round(end / step), 1) if log else round(end / step), step) for end in (low, high))
        return cls(low, high, log=log, step=step, mu=mu, sigma=sigma)

    @property
    def warped(self) -> bool:
        return True

    def _warp(self, value: Any) -> Any:
        return ndtr((super()._warp(value) - self.mu) / self.sigma)

    def _unwarp(self, t: Any) -> Any:
        return super()._unwarp(self.mu + self.sigma * np.clip(ndtri(t), -38, 38))

    def level(self, k: int) -> Any:
        return round(super().level(k)) if isinstance(self.step, int) else super().level(k)


def multiple(count: int, step: float) -> float:
    return float(count * Decimal(repr(float(step))))


@dataclass(frozen=True)
class Choice(Scalar):
    """One of a list of values.

    `values` stays as typed, and `ranked` holds a value for each level of the search.

    Args:
        values: Numbers, text or any other objects.
        start: Your best guess, which is tried first.
        when: Makes it active only while other parameters have certain values, as in `{"optimizer": "sgd"}`.
        size: Makes it a list of so many values.
        ordered: Whether neighbouring values are more alike than distant ones. By default numbers are searched in the
            order of their size, and other values have no order. True takes those in the order listed.

    Example:
        ```python
        import thalweg as tw

        space = {"optimizer": tw.Choice(["sgd", "adam"]), "batch": tw.Choice([16, 32, 64])}
        ```
    """

    values: Sequence[Any]
    _: KW_ONLY
    start: Any = None
    when: Mapping[str, Any] | None = None
    size: int | None = None
    ordered: bool | None = None

    def __post_init__(self) -> None:
        if not isinstance(as_scalar(self.ordered), (bool, type(None))):
            raise InputError(f"ordered must be True or False, not {self.ordered!r:.80}.")
        distinct: dict[Any, Any] = {}
        for value in _listed(self.values):
            distinct.setdefault(fingerprint(value, typed=True), value)
        if not distinct:
            raise InputError("The choice is empty. Give it at least one value.")
        if any(map(_holds_parameter, distinct.values())):
            raise InputError("A Choice cannot hold parameters. Choose among names, and give each parameter a when=.")
        _set_fields(self, values=tuple(distinct.values()))
        self._check_start()

    def describe(self) -> str:
        shown = ", ".join(f"{value!r:.80}" for value in self.values[:20])
        return f"[{shown}, and {self.levels - 20} more]" if self.levels > 20 else f"[{shown}]"

    @cached_property
    def _sortable(self) -> bool:
        return all(is_number(value) and value == value for value in self.values)

    @property
    def has_order(self) -> bool:
        """Whether neighbouring levels are more alike than distant ones."""
        return self._sortable if self.ordered is None else bool(self.ordered)

    @cached_property
    def _places(self) -> list[int]:
        """For each level, its place in `values`."""
        places = range(self.levels)
        return sorted(places, key=self.values.__getitem__) if self.has_order and self._sortable else list(places)

    @cached_property
    def _levels_by_place(self) -> list[int]:
        return sorted(range(self.levels), key=self._places.__getitem__)

    @cached_property
    def ranked(self) -> tuple[Any, ...]:
        return tuple(self.values[place] for place in self._places)

    @cached_property
    def catalogue(self) -> Catalogue:
        return Catalogue(self.values)

    @property
    def levels(self) -> int:
        return len(self.values)

    def level(self, k: int) -> Any:
        return self.ranked[k]

    def index(self, value: Any) -> int | None:
        """The place of `value` in `values`."""
        return self.catalogue.place_of(value)

    def level_of(self, value: Any) -> int | None:
        """The level of a value, or of its stored form."""
        place = self.catalogue.place_meant_by(value)
        return None if place is None else self._levels_by_place[place]

    def _recognised_item(self, value: Any) -> Any:
        place = self.catalogue.place_meant_by(value)
        return OUTSIDE if place is None else self.values[place]

    def stored(self, value: Any) -> Any:
        """One of the values as plain JSON, which no other of them shares."""
        place = self.catalogue.place_meant_by(value) if self.levels > 1 else 0
        return plain_form(value) if place is None else self.catalogue.forms[place]

    def from_unit(self, u: float) -> Any:
        return self.ranked[min(max(int(u * self.levels), 0), self.levels - 1)]

    def to_unit(self, value: Any) -> float:
        k = self.level_of(value)
        if k is None and (place := self.catalogue.place_with_null(value)) is not None:
            k = self._levels_by_place[place]
        if k is None:
            raise InputError(f"{value!r:.200} is not one of {self.describe()}.")
        return float(self.unit_of(k))

    def holds(self, value: Any) -> bool:
        return self.index(value) is not None

    def values_at(self, u: Array) -> Array:
        return self._ranked_array[self.level_at(u).astype(int)]

    @cached_property
    def _ranked_array(self) -> Array:
        return self.as_array(self.ranked)

    @cached_property
    def numeric(self) -> bool:
        """Whether a constraint can do arithmetic with its values."""
        return all(
            isinstance(value, (bool, float)) or (is_number(value) and _is_finite(value)) for value in self.values
        )

    def as_array(self, values: Sequence[Any]) -> Array:
        """Values of this choice as floats if all of its values are numbers, else as objects."""
        if self.numeric:
            return np.array(values, dtype=float)
        return np.fromiter(values, dtype=object, count=len(values))


def _holds_parameter(value: Any) -> bool:
    """Detects parameters nested in a value, as in Hyperopt and Tune. They would reach the objective unresolved."""
    if isinstance(value, (list, tuple, dict)):
        return any(map(_holds_parameter, value.values() if isinstance(value, dict) else value))
    foreign = str(type(value).__module__).startswith(("ray.tune.search.sample", "hyperopt.pyll"))
    return foreign or isinstance(value, (Scalar, Permutation))


def _listed(values: Any) -> list[Any]:
    """The values of a Choice, from whatever holds them."""
    given = values
    if isinstance(values, (range, Iterator, Mapping)):
        values = itertools.islice(values, MAX_CHOICES + 1)
    elif isinstance(values, (set, frozenset)):  # a set's iteration order differs between processes
        values = sorted(values, key=lambda value: text_of(plain_form(value)))
    elif is_array(values) and len(values.shape) > 1:  # its rows stay arrays
        values = list(values)
    if (listed := as_list(values)) is None:
        raise InputError(f"A Choice takes a list of values, not {given!r:.200}.")
    if len(listed) > MAX_CHOICES:
        raise InputError(f"A Choice has at most {MAX_CHOICES:,} values. Use an Int, and look the value up by it.")
    return listed


@dataclass(frozen=True)
class Permutation:
    """An ordering of 0 .. size-1, as a list. Coordinate i holds the position of item i.

    Args:
        size: How many items are ordered.
        start: Your best guess, which is tried first.
        when: Makes it active only while other parameters have certain values, as in `{"optimizer": "sgd"}`.

    Example:
        ```python
        import thalweg as tw

        space = {"tour": tw.Permutation(12)}
        ```
    """

    size: int
    _: KW_ONLY
    start: Sequence[int] | None = None
    when: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if (size := as_whole(self.size)) is None or size < 1:
            raise InputError(f"A Permutation needs a whole number of at least 1 item, not {self.size!r:.80}.")
        _set_fields(self, size=size)
        if self.start is None:
            return
        if (start := self.recognised(self.start)) is OUTSIDE:
            raise InputError(f"start={self.start!r:.200} is outside {self.describe()}. List each item once.")
        _set_fields(self, start=start)

    def describe(self) -> str:
        return f"the orderings of 0 to {self.size - 1}"

    def holds(self, value: Any) -> bool:
        return self.recognised(value) is not OUTSIDE

    def recognised(self, value: Any) -> Any:
        """An ordering in any form as a list, or else OUTSIDE."""
        order = [as_whole(item) for item in as_list(value) or ()]
        return order if len(order) == self.size and set(order) == set(range(self.size)) else OUTSIDE

    @cached_property
    def _positions(self) -> Array:
        return (np.arange(self.size) + 0.5) / self.size

    def encode(self, order: Any) -> Array:
        keys = np.empty(self.size)
        keys[order] = self._positions
        return keys


type Parameter = Range | Choice | Permutation
# By their names in a space file and in a journal.
KINDS: dict[str, Any] = {"float": Float, "int": Int, "choice": Choice, "permutation": Permutation, "normal": Normal}
