"""The command that follows the advice on parameters: the run goes on with wider ranges, and idle parameters fixed."""

import json
import math
import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from thalweg.experiments.analysis.advice.bounds import Bound, is_fraction
from thalweg.experiments.analysis.advice.evidence import Evidence
from thalweg.experiments.runs.record import Record
from thalweg.searchers.space.parameters import Choice, Int, Range, multiple

FACTOR = 10  # by which a log range grows, and the most by which a positive lower bound falls

type Entry = dict[str, Any]  # a parameter, as `Space.describe` gives it


def command_for(evidence: Evidence, bounds: Sequence[Bound], idle: Sequence[int]) -> str | None:
    """In the words of the way in that made the run. None if no parameter can be changed."""
    record, space = evidence.record, evidence.space
    names = {axis.label: axis.name for axis in space.axes}
    changed: dict[str, Entry] = {}
    for bound in bounds:
        parameter = space.parameters[name := names[bound.name]]
        assert isinstance(parameter, (Range, Choice))
        if wider := _wider(parameter, bound):
            changed[name] = changed.get(name, record.header["space"][name]) | wider
    for name, item, _ in (space.axes[axis] for axis in idle):
        # At the winner's value, so that the winner stays inside the space.
        point = next((point for point in (record.best, *evidence.leaders) if point and name in point.params), None)
        if point and item is None:
            when = record.header["space"][name].get("when")
            changed[name] = {"type": "choice", "values": [point.params[name]]} | ({"when": when} if when else {})
    if not changed:
        return None
    if "config" in record.header and record.folder:
        overrides = [f"space.{name}={_as_override(_shortest(entry))}" for name, entry in changed.items()]
        return shlex.join(["thalweg", f"resume={record.folder}", *overrides, "revise=true", *_limits(record)])
    if record.header.get("trainable", {}).get("_target_") == "hydra.main":
        as_typed = record.header.get("override_keys", {})
        sweeps = [f"{as_typed.get(name, name)}={_as_sweep(entry)}" for name, entry in changed.items()]
        keys = [f"hydra.sweeper.{key}" for key in ("revise=true", *_limits(record))]
        return f"the same command with {shlex.join([*sweeps, f'hydra.sweep.dir={record.folder}', *keys])}"
    entries = ", ".join(f"{name!r}: {_as_python(entry)}" for name, entry in changed.items())
    keys = [f"output_dir={str(record.folder)!r}", "revise=True", *_limits(record)]
    call = "tw.minimize(objective" if "objective" in record.header else "tw.SearchCV(estimator"
    return f"{call}, space | {{{entries}}}, {', '.join(keys) if record.folder else 'warm_start=result'}, ...)"


def _limits(record: Record) -> list[str]:
    """As much again as the run has used."""
    limits = [] if record.budget == record.epoch_budget else [f"budget={2 * len(record.points)}"]
    if record.epoch_budget:
        limits.append(f"epoch_budget={record.epoch_budget + record.epochs}")
    if record.time_budget is not None:
        limits.append(f"time_budget={math.ceil(record.time_budget + record.timing.wall)}")
    return limits


def _wider(parameter: Range | Choice, bound: Bound) -> Entry:
    """The keys of its entry that change. A range grows by its width, and a choice by one value."""
    if isinstance(parameter, Choice):
        edge, inner = parameter.ranked[:-3:-1] if bound.is_upper else parameter.ranked[:2]
        value = _limited(edge * edge / inner if edge * inner > 0 else 2 * edge - inner, bound)
        value = round(value) if isinstance(edge, int) and isinstance(inner, int) else float(f"{value:.3g}")
        return {} if value in parameter.values else {"values": [*parameter.values, value]}
    key, edge, sign = ("high", parameter.high, 1) if bound.is_upper else ("low", parameter.low, -1)
    value = _limited(edge * FACTOR**sign if parameter.log else edge + sign * (parameter.high - parameter.low), bound)
    if parameter.spacing:  # by whole steps, so that the earlier trials stay on the grid
        value = edge + sign * multiple(int(abs(value - edge) / parameter.spacing + 1e-9), parameter.spacing)
    value = round(value) if isinstance(parameter, Int) else float(f"{value:.12g}")
    return {} if value == edge else {key: value}


def _limited(value: float, bound: Bound) -> float:
    """A positive bound stays positive, and a fraction stays below 1."""
    if bound.is_upper:
        return min(value, (bound.value + 1) / 2) if 0 < bound.value < 1 and is_fraction(bound.name) else value
    return max(value, bound.value / FACTOR) if bound.value > 0 else value


def _shortest(entry: Entry) -> Any:
    """A space file takes a list for a choice, and a number for a constant."""
    if entry.keys() != {"type", "values"}:
        return entry
    values = entry["values"]
    return values[0] if len(values) == 1 and isinstance(values[0], (int, float)) else values


def _as_override(value: Any) -> str:
    """In Hydra's grammar, which is JSON's but for the quotes around keys."""
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{key}:{_as_override(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{','.join(map(_as_override, value))}]"
    return json.dumps(value, ensure_ascii=False)


def _as_sweep(entry: Entry) -> str:
    if entry["type"] == "choice":
        return f"choice({_as_override(entry['values'])[1:-1]})"
    low, high, step = entry["low"], entry["high"], entry.get("step")
    if step:  # a range leaves out its end
        return f"range({low},{high + step / 2 if entry['type'] == 'float' else high + 1},{step})"
    interval = f"int(interval({low},{high}))" if entry["type"] == "int" else f"interval({low},{high})"
    return f"tag(log,{interval})" if entry.get("log") else interval


def _as_python(entry: Entry) -> str:
    words = [repr(entry[key]) for key in ("low", "high", "values") if key in entry]
    words += [f"{key}={value!r}" for key, value in entry.items() if key not in ("type", "low", "high", "values")]
    return f"tw.{entry['type'].title()}({', '.join(words)})"
