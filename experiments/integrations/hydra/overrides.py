"""A Hydra app's sweep overrides as a space, and each point of that space as the overrides of a job."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ChoiceSweep, IntervalSweep, Override, Quote, QuotedString, RangeSweep
from hydra.errors import HydraException

from thalweg.errors import InputError
from thalweg.experiments.config.spaces.space_file import parameter_from
from thalweg.searchers.space import Space
from thalweg.searchers.space.parameters import Choice, Float, Int, Parameter


def _as_text(value: Any) -> str:
    """A value of a config file, as Hydra's grammar writes it."""
    if isinstance(value, str):
        return QuotedString(value, Quote.single).with_quotes()
    if isinstance(value, list):
        return f"[{','.join(map(_as_text, value))}]"
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{key}:{_as_text(item)}" for key, item in value.items()) + "}"
    return "null" if value is None else repr(value)


def _describes_parameter(entry: Any) -> bool:
    """In the form that `search_space` takes."""
    return isinstance(entry, Mapping) and (entry.keys() >= {"type", "choices"} or entry.keys() >= {"low", "high"})


def _flattened(params: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in params.items():
        if isinstance(value, Mapping) and value and not _describes_parameter(value):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _range(sweep: RangeSweep) -> Parameter:
    """Without its end, as in Python and in Hydra's own sweeper."""
    ends = sweep.start, sweep.stop, sweep.step
    start, stop, step = (Decimal(repr(number)) for number in ends)
    if not (start.is_finite() and stop.is_finite() and step.is_finite() and step):
        raise InputError("A range needs finite ends, and a step other than 0.")
    if (count := math.ceil((stop - start) / step)) < 1:
        raise InputError("The range is empty. It leaves out its end, as Python's does.")
    low, high = sorted((start, start + (count - 1) * step))
    if all(isinstance(number, int) for number in ends):
        return Int(int(low), int(high), step=int(abs(step)), log="log" in sweep.tags)
    return Float(float(low), float(high), step=float(abs(step)), log="log" in sweep.tags)


def _interval(sweep: IntervalSweep) -> Parameter:
    assert sweep.start is not None and sweep.end is not None
    kind = Int if isinstance(sweep.start, int) and isinstance(sweep.end, int) else Float
    return kind(sweep.start, sweep.end, log="log" in sweep.tags)


class SweptOverrides:
    """The sweeper's `search_space`, then its `params`, then the command line: each outranks those before it."""

    def __init__(
        self, search_space: Mapping[str, Any], params: Mapping[str, Any], arguments: Sequence[str], loader: ConfigLoader
    ) -> None:
        self._parser = OverridesParser.create(config_loader=loader)
        self._parameters: dict[str, Parameter] = {}
        self.keys: dict[str, str] = {}  # of the parameters, with Hydra's + or ++
        self._texts: dict[str, list[str]] = {}  # of each choice's values
        self.fixed: list[str] = []
        for key, entry in search_space.items():
            self._add_described(key, entry, "search_space")
        lines = []
        for key, entry in _flattened(params):
            if _describes_parameter(entry):
                self._add_described(key, entry, "params")
            else:
                lines.append(f"{key}={entry if isinstance(entry, str) else _as_text(entry)}")
        on_command_line = {_name(line) for line in arguments}
        for line in [*(line for line in lines if _name(line) not in on_command_line), *arguments]:
            try:
                self._add(self._parser.parse_overrides([line])[0])
            except (HydraException, InputError) as error:
                raise InputError(f"'{line:.200}' cannot be swept. {error}") from None
        if not self._parameters:
            raise InputError(
                "Nothing is swept. Add an override such as 'lr=interval(0.001,1)', or set hydra.sweeper.params."
            )
        self.space = Space(self._parameters)

    def _add_described(self, key: str, entry: Any, group: str) -> None:
        if isinstance(entry, Mapping):
            entry = {field: value for field, value in entry.items() if value is not None}
        try:
            parameter = parameter_from(entry)
        except InputError as error:
            raise InputError(f"hydra.sweeper.{group}.{key}: {error}") from None
        self._texts.pop(_name(key), None)
        if isinstance(parameter, Choice) and any(isinstance(value, str) for value in parameter.values):
            listed = self._choice(_name(key), [self._as_override(value) for value in parameter.values])
            start = parameter.start and self._value_of(self._as_override(parameter.start))
            parameter = dataclasses.replace(parameter, values=listed.values, start=start)
        self._parameters[_name(key)], self.keys[_name(key)] = parameter, key

    def _as_override(self, value: Any) -> str:
        """The Optuna sweeper hands Hydra a text as it is, so "[32,16]" is a list and "false" a boolean."""
        with contextlib.suppress(HydraException):
            if isinstance(value, str) and not self._parser.parse_override(f"key={value}").is_sweep_override():
                return value
        return _as_text(value)

    def _value_of(self, text: str) -> Any:
        return self._parser.parse_override(f"key={text}").value()

    def _add(self, override: Override) -> None:
        key = override.get_key_element()
        name = _name(key)
        self._parameters.pop(name, None)
        self._texts.pop(name, None)
        if not override.is_sweep_override():
            self.fixed.append(str(override.input_line))
            return
        self.fixed = [line for line in self.fixed if _name(line) != name or line.startswith("~")]
        self._parameters[name], self.keys[name] = self._parameter(name, override), key

    def _parameter(self, name: str, override: Override) -> Parameter:
        sweep = override.value()
        if isinstance(sweep, IntervalSweep):
            return _interval(sweep)
        if isinstance(sweep, RangeSweep):
            return _range(sweep)
        if isinstance(sweep, ChoiceSweep):
            sweep.shuffle = False  # a resumed sweep must list them alike
        return self._choice(name, list(override.sweep_string_iterator()))

    def _choice(self, name: str, texts: list[str]) -> Choice:
        values = list(map(self._value_of, texts))
        choice = Choice(values)
        by_place = {choice.index(value): text for value, text in zip(values, texts, strict=True)}
        self._texts[name] = [by_place[place] for place in range(choice.levels)]
        return choice

    def of(self, params: Mapping[str, Any]) -> list[str]:
        """The overrides of the job that tries `params`."""
        swept = [f"{self.keys[name]}={self._text(name, value)}" for name, value in params.items()]
        return [*self.fixed, *swept]

    def _text(self, name: str, value: Any) -> str:
        parameter = self._parameters[name]
        if name in self._texts and isinstance(parameter, Choice) and (place := parameter.index(value)) is not None:
            return self._texts[name][place]
        return _as_text(value)


def _name(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")
