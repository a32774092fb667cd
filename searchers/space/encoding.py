"""The one space encoding: named parameters as points of the unit cube.

A point `x` has one coordinate an axis, and `points` holds one point a row. Constants have no axis. A point is
*snapped* when its discrete coordinates sit on their levels and its inactive ones at 0.5.
"""

import dataclasses
import functools
import graphlib
import itertools
from collections.abc import Iterator, Mapping, Set
from typing import Any, NamedTuple, SupportsIndex

import numpy as np

from thalweg.errors import InputError, unknown
from thalweg.searchers.space.copies import copied
from thalweg.searchers.space.foreign import as_parameter
from thalweg.searchers.space.parameters import (
    KINDS,
    MAX_CHOICES,
    OUTSIDE,
    Array,
    Choice,
    Parameter,
    Permutation,
    Range,
    Scalar,
)
from thalweg.searchers.space.plain_form import plain_form
from thalweg.values import as_list, as_mapping

type Params = dict[str, Any]

MAX_AXES = 10_000
INACTIVE = 0.5
# A categorical with more values than this is encoded in CODE_LENGTH features instead of one-hot.
MAX_ONE_HOT = 64
CODE_LENGTH = 48


class Axis(NamedTuple):
    name: str
    item: int | None  # the place in a list-valued parameter
    parameter: Parameter

    @property
    def label(self) -> str:
        return self.name if self.item is None else f"{self.name}[{self.item}]"


class Space:
    """Parameters by name. A plain value in place of a parameter is a constant."""

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        entries = as_mapping(parameters)
        if not entries:
            fault = "is empty" if entries is not None else f"is {parameters!r:.80}, which has no names"
            raise InputError(f"The space {fault}. Give a mapping such as {{'lr': Float(1e-4, 1, log=True)}}.")
        self.parameters = {name: _as_parameter(name, value) for name, value in entries.items()}
        if sum(p.size or 1 for p in self.parameters.values()) > MAX_AXES:
            raise InputError(f"The space has over {MAX_AXES} dimensions. Tune fewer values at once.")
        self._conditions = {name: self._read_condition(name) for name in self.parameters}
        self._order = self._parents_first()
        self.conditional = any(self._conditions.values())

        self.axes: list[Axis] = []
        self.columns: dict[str, slice] = {}
        for name, p in self.parameters.items():
            first = len(self.axes)
            if isinstance(p, Permutation) or p.levels != 1:
                self.axes += [Axis(name, i, p) for i in range(p.size)] if p.size else [Axis(name, None, p)]
            self.columns[name] = slice(first, len(self.axes))
        self.dim = len(self.axes)

        kinds = [axis.parameter for axis in self.axes]
        self.levels = np.array([p.size if isinstance(p, Permutation) else p.levels for p in kinds], dtype=int)
        self.discrete = self.levels > 0
        self.listed = np.array([isinstance(p, Choice) for p in kinds], dtype=bool)  # the user named each value
        self.categorical = np.array([isinstance(p, Choice) and not p.has_order for p in kinds], dtype=bool)
        self.ordering = np.array([isinstance(p, Permutation) for p in kinds], dtype=bool)
        self.warped = np.array([isinstance(p, Range) and p.warped for p in kinds], dtype=bool)
        self.permutations = {n: p for n, p in self.parameters.items() if isinstance(p, Permutation)}
        self._even = np.flatnonzero(self.discrete & ~self.warped & ~self.ordering)
        self._uneven = np.flatnonzero(self.discrete & self.warped)
        # Feature j belongs to axis feature_axes[j].
        coded = np.flatnonzero(self.categorical & (self.levels > 2)).tolist()
        self._codes = {axis: _codes(int(self.levels[axis])) for axis in coded}
        widths = [self._codes[axis].shape[1] if axis in self._codes else 1 for axis in range(self.dim)]
        self.feature_axes = np.repeat(np.arange(self.dim), np.array(widths, dtype=int))

    def _read_condition(self, name: str) -> dict[str, list[int]]:
        """The levels of each parent that make `name` active."""
        given = self.parameters[name].when
        when = {} if given is None else as_mapping(given)
        if when is None:
            raise InputError(f"'{name}': when must map a parameter to its values, not be {given!r:.200}.")
        condition = {}
        for parent_name, wanted in when.items():
            if parent_name not in self.parameters:
                raise unknown(f"parameter in the condition of '{name}':", parent_name, self.parameters)
            parent = self.parameters[parent_name]
            if isinstance(parent, Permutation) or parent.size or not parent.levels:
                raise InputError(f"'{name}' depends on '{parent_name}', which must be a single Choice or Int.")
            several = _several(parent, wanted)
            values = [parent.recognised(value) for value in ([wanted] if several is None else several)]
            if not values or any(value is OUTSIDE for value in values):
                raise InputError(
                    f"'{name}' is active when '{parent_name}' is {wanted!r:.200}, "
                    f"but '{parent_name}' takes {parent.describe()}. Name values from there."
                )
            condition[parent_name] = parent.level_at(np.array([parent.to_unit(v) for v in values])).tolist()
        return condition

    def _parents_first(self) -> list[str]:
        try:
            return list(graphlib.TopologicalSorter(self._conditions).static_order())
        except graphlib.CycleError as error:
            cycle = " -> ".join(error.args[1])
            raise InputError(f"The conditions form a cycle: {cycle}. Remove one `when`.") from None

    def scalar(self, axis: SupportsIndex) -> Scalar:
        parameter = self.axes[axis].parameter
        assert isinstance(parameter, Scalar)
        return parameter

    def active(self, points: Array) -> dict[str, Array]:
        """For each parameter, the rows in which it is active."""
        active: dict[str, Array] = {}
        for name in self._order:
            active[name] = np.ones(len(points), dtype=bool)
            for parent, levels in self._conditions[name].items():
                active[name] &= active[parent]
                where = self.columns[parent]
                if where.stop > where.start:
                    active[name] &= np.isin(self.scalar(where.start).level_at(points[:, where.start]), levels)
        return active

    def active_axes(self, x: Array) -> Array:
        if not self.conditional:
            return np.ones(self.dim, dtype=bool)
        active = self.active(x[None])
        return np.array([active[axis.name][0] for axis in self.axes], dtype=bool)

    def snap(self, points: Array) -> Array:
        """The nearest valid points, for one point or one a row."""
        snapped = np.minimum(np.maximum(points, 0.0), 1.0)
        rows = snapped if snapped.ndim == 2 else snapped[None]
        if len(self._even):
            levels = self.levels[self._even]
            rows[:, self._even] = (np.minimum(np.floor(rows[:, self._even] * levels), levels - 1) + 0.5) / levels
        for axis in self._uneven:
            parameter = self.scalar(axis)
            rows[:, axis] = parameter.unit_of(parameter.level_at(rows[:, axis]))
        for name, p in self.permutations.items():
            where = self.columns[name]
            rows[:, where] = (rows[:, where].argsort(kind="stable").argsort() + 0.5) / p.size
        if self.conditional:
            for name, active in self.active(rows).items():
                rows[~active, self.columns[name]] = INACTIVE
        return snapped

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return self.snap(rng.random((count, self.dim)))

    def spacing(self, x: Array) -> Array:
        """How far each coordinate must move to reach both neighbouring levels; 0 on a continuum."""
        spacing = np.where(self.discrete, 1 / np.maximum(self.levels, 1), 0.0)
        for axis in self._uneven:
            parameter = self.scalar(axis)
            k = parameter.level_at(x[axis])
            spacing[axis] = np.abs(parameter.unit_of(np.array([max(k - 1, 0), k + 1])) - x[axis]).max()
        return spacing

    def features(self, points: Array) -> Array:
        """Coordinates for models, in which all values of a choice without an order are equally far apart."""
        if not self._codes:
            return points
        blocks = list(points.T[:, :, None])
        for axis, codes in self._codes.items():
            blocks[axis] = codes[self.scalar(axis).level_at(points[:, axis]).astype(int)]
        return np.hstack(blocks)

    def decode(self, x: Array) -> Params:
        active = self.active(x[None]) if self.conditional else None
        params: Params = {}
        for name, p in self.parameters.items():
            if active is not None and not active[name][0]:
                continue
            u = x[self.columns[name]]
            if isinstance(p, Permutation):
                params[name] = u.argsort(kind="stable").tolist()
            elif p.size:
                params[name] = [p.from_unit(v) for v in u.tolist() or [0.0] * p.size]
            else:
                params[name] = p.from_unit(u.item() if len(u) else 0.0)
            if isinstance(p, Choice):
                params[name] = copied(params[name], objects=False)
        return params

    def encode(self, params: Mapping[str, Any]) -> Array:
        """The point of valid `params`. A parameter that is left out sits at the centre."""
        x = np.full(self.dim, INACTIVE)
        for name, p in self.parameters.items():
            if name in params:
                value, where = params[name], self.columns[name]
                if isinstance(p, Permutation):
                    x[where] = p.encode(np.asarray(value, dtype=int))
                elif where.stop > where.start:
                    x[where] = [p.to_unit(v) for v in value] if p.size else p.to_unit(value)
        return x

    def complete(self, given: Mapping[str, Any]) -> Params:
        """Checks a user's point and fills its gaps from the centre. Given numbers stay exactly as given."""
        if (entries := as_mapping(given)) is None:
            raise InputError(f"A point is a dict of parameters' values by name, not {given!r:.200}.")
        for name in entries:
            if name not in self.parameters:
                raise unknown("parameter", name, self.parameters)
        recognised = {name: self.parameters[name].recognised(value) for name, value in entries.items()}
        exact = {name: value for name, value in recognised.items() if value is not OUTSIDE}
        params = self.decode(self.snap(self.encode(exact)))
        # An inactive parameter may have any value, such as a table's empty cell.
        for name in filter(params.__contains__, entries):
            if name not in exact:
                raise self._outside(name, entries[name])
            if isinstance(self.parameters[name], Range):
                params[name] = exact[name]
        return params

    def _outside(self, name: str, value: Any) -> InputError:
        limits = self.parameters[name].describe()
        return InputError(f"{name}={value!r:.200} is outside {limits}. Move it or widen the range.")

    def own_copy(self, params: Mapping[str, Any]) -> Params:
        """A copy that an objective may change. Classes, functions, huge arrays and uncopyable objects are shared."""
        return {name: copied(value, objects=True) for name, value in params.items()}

    def stored(self, params: Mapping[str, Any]) -> Params:
        """The parameters as plain JSON, from which `restored` gets them back."""
        stored = {}
        for name, value in params.items():
            p = self.parameters[name]
            if isinstance(p, Choice):
                stored[name] = [p.stored(item) for item in value] if p.size else p.stored(value)
            else:
                stored[name] = list(value) if p.size else value
        return stored

    def restored(self, stored: Mapping[str, Any]) -> Params:
        """The exact values of parameters that a journal holds."""
        params = {}
        for name, value in stored.items():
            p = self.parameters.get(name)
            exact = p.recognised(value) if isinstance(p, Choice) else value
            if exact is OUTSIDE:
                raise self._outside(name, value)
            params[name] = copied(exact, objects=False)
        return params

    def start(self) -> Params | None:
        """The user's best guess, if any parameter has one."""
        given = {}
        for name, p in self.parameters.items():
            if p.start is not None:
                spread = isinstance(p, Scalar) and p.size and not isinstance(p.start, list)
                given[name] = [p.start] * (p.size or 1) if spread else p.start
        return self.complete(given) if given else None

    def every_point(self) -> Iterator[Array]:
        """All combinations of discrete values, lazily, with continuous axes at the centre."""
        single = np.flatnonzero(self.discrete & ~self.ordering)
        sizes = self.levels[single].tolist()
        for orders in _orderings([p.size for p in self.permutations.values()]):
            x = self.encode(dict(zip(self.permutations, orders, strict=True)))
            for index in range(int(np.prod(sizes, dtype=object))):
                for axis, size in zip(single, sizes, strict=True):
                    index, k = divmod(index, size)
                    x[axis] = self.scalar(axis).unit_of(k)
                yield self.snap(x)

    def describe(self) -> dict[str, dict[str, Any]]:
        """The space as plain data, in the form of a space file."""
        described = {}
        for name, given in self.parameters.items():
            p = given.plain() if isinstance(given, Range) else given
            fields = [field.name for field in dataclasses.fields(p) if getattr(p, field.name) is not field.default]
            described[name] = {"type": type(p).__name__.lower()} | {key: self._field(p, key) for key in fields}
        return described

    @classmethod
    def from_description(cls, described: Mapping[str, Mapping[str, Any]]) -> Space:
        """The inverse of `describe`. A choice's values are then their stored forms."""
        parameters = {}
        for name, entry in described.items():
            fields = dict(entry)
            parameters[name] = KINDS[fields.pop("type")](**fields)
        return cls(parameters)

    def _field(self, p: Parameter, key: str) -> Any:
        value = getattr(p, key)
        if key == "when":
            return {name: self._wanted(name, wanted) for name, wanted in (as_mapping(value) or {}).items()}
        if isinstance(p, Choice) and key == "values":
            return copied(p.catalogue.forms, objects=False)
        if isinstance(p, Choice) and key == "start":
            return [p.stored(item) for item in value] if p.size and isinstance(value, list) else p.stored(value)
        return plain_form(value)

    def _wanted(self, parent_name: str, wanted: Any) -> Any:
        parent = self.parameters[parent_name]
        store = parent.stored if isinstance(parent, Choice) else plain_form
        several = _several(parent, wanted)
        if several is None:
            return store(wanted)
        forms = [store(value) for value in several]
        return sorted(forms, key=repr) if isinstance(wanted, Set) else forms


def _several(parent: Parameter, wanted: Any) -> list[Any] | None:
    """The values that a condition lists, or None if it names just one, which may itself be a list."""
    if isinstance(wanted, Iterator):
        raise InputError("when= takes a value or a list of values, not an iterator. Put list() around it.")
    if isinstance(wanted, range):
        return list(wanted[: MAX_CHOICES + 1])
    if isinstance(parent, Choice) and parent.recognised(wanted) is not OUTSIDE:
        return None
    return list(wanted) if isinstance(wanted, Set) else as_list(wanted)


@functools.lru_cache(maxsize=16)
def _codes(levels: int) -> Array:
    """One row of features per level. Rows are 1/2 apart in squared distance (on average, above `MAX_ONE_HOT`)."""
    if levels <= MAX_ONE_HOT:
        return 0.5 * np.eye(levels)
    bits = np.random.default_rng(0).integers(2, size=(levels, CODE_LENGTH))
    return np.asarray(bits / CODE_LENGTH**0.5)


def _orderings(sizes: list[int]) -> Iterator[tuple[tuple[int, ...], ...]]:
    """itertools.product would first list every permutation."""
    if not sizes:
        yield ()
        return
    for first in itertools.permutations(range(sizes[0])):
        for rest in _orderings(sizes[1:]):
            yield (first, *rest)


def _as_parameter(name: object, value: Any) -> Parameter:
    if not isinstance(name, str) or not name:
        raise InputError(f"Parameter names must be text, not {name!r}.")
    try:
        return as_parameter(value)
    except InputError as error:
        raise InputError(f"'{name}' is {value!r:.80}. {error}") from None
