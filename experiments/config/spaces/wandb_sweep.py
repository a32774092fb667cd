"""Translates a W&B sweep configuration into Thalweg's config keys.

`config_from_sweep` handles the method, metric, run cap, early termination and command. `SweepParameters` converts the
sweep's parameters and distributions into space entries. Unsupported settings are listed in `notes` for the user.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from thalweg.errors import InputError, unknown
from thalweg.experiments.config.spaces.numbers import number_in
from thalweg.searchers.space.parameters import Choice, Float, Int, Normal, is_number, multiple

METHODS = {"bayes": "auto", "random": "random", "grid": "grid"}
DEFAULT_COMMAND = ["${env}", "${interpreter}", "${program}", "${args}"]
MAX_GRID = 100_000  # a larger grid's size is not used as the default budget
_SUPPORTED_KEYS = (
    *("parameters", "method", "metric", "run_cap", "early_terminate", "program", "command"),
    *("name", "description", "project", "entity"),
)
_HYPERBAND_KEYS = ("type", "min_iter", "max_iter", "s", "eta")


def _metric(given: Any, notes: list[str]) -> dict[str, Any]:
    metric = {"name": given} if isinstance(given, str) else lowered(given or {}, "metric")
    goal = str(metric.get("goal", "minimize")).lower().replace("ise", "ize")
    if goal not in ("minimize", "maximize"):
        raise unknown("metric goal", goal, ("minimize", "maximize"))
    notes += [f"The sweep's 'metric.{key}' is not used." for key in metric if key not in ("name", "goal", "target")]
    return {"metric": metric.get("name"), "mode": goal[:3], "target": number_in(metric.get("target"))}


def _count(section: dict[str, Any], key: str, least: int) -> int | None:
    value = number_in(section.get(key))
    if value is not None and not (is_number(value) and least <= value < 1e15):
        raise InputError(f"In the sweep, {key} must be a number of at least {least}, not {value!r:.80}.")
    return None if value is None else round(value)


def _early_stopping(given: Any, notes: list[str]) -> dict[str, Any]:
    """W&B compares runs after min_iter * eta^k logged values, or after max_iter / eta^k for k from 1 to s."""
    rule = lowered(given, "early_terminate")
    if (kind := str(rule.get("type", "hyperband")).lower()) != "hyperband":
        notes.append(f"The sweep's early_terminate of type '{kind}' is not used. Only hyperband is.")
        return {}
    notes += [f"The sweep's 'early_terminate.{key}' is not used." for key in rule if key not in _HYPERBAND_KEYS]
    eta = _count(rule, "eta", 1)
    eta = 3 if eta is None else max(eta, 2)
    grace, longest, brackets = (_count(rule, key, 1) for key in ("min_iter", "max_iter", "s"))
    if longest and (brackets or not grace):
        bands = (longest // eta**k for k in range(1, min(brackets or 64, 64) + 1))
        grace = min(filter(None, bands), default=1)
    grace = grace or 1
    notes.append(
        f"The sweep's early_terminate runs as ASHA: the best 1/{eta} of trials go on "
        f"after {grace}, {grace * eta}, {grace * eta**2}, ... values of the metric."
    )
    # max_iter is not max_epochs: it only places the comparisons, and W&B lets a run go on past it.
    return {"scheduler": {"name": "asha", "grace": grace, "reduction": eta}}


def _grid_budget(parameters: SweepParameters, run_cap: int | None, notes: list[str]) -> int | None:
    levels = parameters.levels()
    if continuous := [name for name, count in levels.items() if not count]:
        notes.append(
            f"A grid cannot cover the range of '{continuous[0]}', and takes as many values as the budget allows."
        )
        return run_cap
    size = math.prod(levels.values())
    if run_cap is not None and run_cap < size:
        notes.append(f"The sweep's grid has {size} points, which its run_cap of {run_cap} does not cover.")
        return run_cap
    if run_cap is None and size > MAX_GRID:
        notes.append(f"The sweep's grid has {size} points, too many to cover. Say how many to run with budget=.")
        return None
    return size


def _command(sweep: dict[str, Any]) -> list[str] | None:
    if not (sweep.get("program") or sweep.get("command")):
        return None
    command = sweep.get("command") or DEFAULT_COMMAND
    if not isinstance(command, list):
        raise InputError("In the sweep, command must be a list with an argument a line.")
    if not sweep.get("program") and "${program}" in command:
        raise InputError("The sweep's command has ${program}, but the sweep names none. Add program: train.py.")
    return [str(part).replace("${program}", str(sweep.get("program") or "")) for part in command]


def config_from_sweep(given: Mapping[str, Any]) -> dict[str, Any]:
    """Takes the content of a sweep file, or the dict that `wandb.sweep` takes."""
    sweep = lowered(given, "the whole")
    notes = [f"The sweep's '{key}' is not used." for key in sweep if key not in _SUPPORTED_KEYS]
    if (method := str(sweep.get("method", "bayes")).lower()) not in METHODS:
        raise unknown("sweep method", method, METHODS)
    stopping = _early_stopping(sweep["early_terminate"], notes) if sweep.get("early_terminate") else {}
    parameters = SweepParameters(notes=notes)
    parameters.add(sweep.get("parameters"))
    run_cap, command = _count(sweep, "run_cap", 1), _command(sweep)
    tracker = {key: str(sweep[key]) for key in ("project", "entity") if sweep.get(key) is not None}
    config = {
        "space": parameters.entries,
        "nested": bool(parameters.paths),
        "searcher": {"name": METHODS[method]},
        "budget": _grid_budget(parameters, run_cap, notes) if method == "grid" else run_cap,
        "name": sweep.get("name"),
        "tracker": tracker,
        "command": command,
        "sweep": True,
        "sweep_options": {"paths": parameters.paths, "command": command, **tracker},
        "notes": notes,
        **_metric(sweep.get("metric"), notes),
        **stopping,
    }
    return {key: value for key, value in config.items() if value is not None}


DISTRIBUTIONS = (
    *("constant", "categorical", "categorical_w_probabilities", "int_uniform", "uniform", "q_uniform"),
    *("log_uniform", "log_uniform_values", "q_log_uniform", "q_log_uniform_values"),
    *(
        "inv_log_uniform",
        "inv_log_uniform_values",
        "normal",
        "q_normal",
        "log_normal",
        "q_log_normal",
        "beta",
        "q_beta",
    ),
)
_PARAMETER_KEYS = ("distribution", "value", "values", "probabilities", "min", "max", "q", "mu", "sigma", "a", "b")


@dataclass
class SweepParameters:
    """A sweep's parameters as space entries. A nested parameter's name is its path, joined by dots."""

    entries: dict[str, dict[str, Any]] = field(default_factory=dict)
    paths: dict[str, list[str]] = field(default_factory=dict)  # of the nested ones
    notes: list[str] = field(default_factory=list)

    def add(self, parameters: Any, group: tuple[str, ...] = ()) -> None:
        if not lowered(parameters, ".".join([*group, "parameters"])):
            raise InputError(f"In the sweep, {'.'.join([*group, 'parameters'])} is empty.")
        for key, given in parameters.items():
            path = (*group, str(key))
            name = ".".join(path)
            entry = lowered(given, f"the parameter '{name}'")
            if "parameters" in entry:
                self.add(entry["parameters"], path)
                continue
            if name in self.entries:
                raise InputError(f"The sweep has two parameters called '{name}'. Rename one.")
            try:
                self.entries[name] = _parameter(entry, name, self.notes)
            except InputError as error:
                raise InputError(f"Sweep parameter '{name}': {error}") from None
            except OverflowError:
                raise InputError(f"Sweep parameter '{name}': its numbers are too large, or q is too small.") from None
            if group:
                self.paths[name] = list(path)

    def levels(self) -> dict[str, int]:
        """The number of values of each parameter; 0 if it is continuous."""
        counts = {}
        for name, entry in self.entries.items():
            try:
                if entry["type"] == "choice":
                    counts[name] = Choice(entry["values"]).levels
                else:
                    kind = Int if entry["type"] == "int" else Float
                    counts[name] = kind(entry["low"], entry["high"], step=entry.get("step")).levels
            except InputError as error:
                raise InputError(f"Sweep parameter '{name}': {error}") from None
        return counts


def lowered(entry: Any, what: str) -> dict[str, Any]:
    if not isinstance(entry, Mapping):
        raise InputError(f"In the sweep, {what} must be a mapping, not {entry!r:.80}.")
    return {str(key).lower(): value for key, value in entry.items()}


def _range(kind: str, entry: dict[str, Any]) -> dict[str, Any]:
    low, high = (entry.get("min", 0), entry.get("max", 1)) if "beta" in kind else (entry.get("min"), entry.get("max"))
    if not (is_number(low) and is_number(high) and math.isfinite(low) and math.isfinite(high)):
        raise InputError(f"It needs numbers for min and max, not {low!r} and {high!r}.")
    if kind.endswith("log_uniform"):  # its bounds are logarithms
        if max(abs(low), abs(high)) > 700:
            raise InputError(f"{kind} takes logarithms as bounds. Use {kind}_values.")
        low, high = (math.exp(-high), math.exp(-low)) if kind.startswith("inv") else (math.exp(low), math.exp(high))
    described = {"type": "int" if kind == "int_uniform" else "float", "low": low, "high": high, "log": "log" in kind}
    if kind.startswith("q_"):
        q = _step(entry)
        first = max(round(low / q), 1) if described["log"] and low > 0 else round(low / q)
        low, high = multiple(first, q), multiple(round(high / q), q)
        described |= {"type": "int" if isinstance(q, int) else "float", "low": low, "high": high, "step": q}
    return described


def _step(entry: dict[str, Any]) -> Any:
    if not (is_number(q := entry.get("q", 1)) and 0 < q < math.inf):
        raise InputError(f"q must be a positive number, not {q!r}.")
    return q


def _parameter(entry: dict[str, Any], name: str, notes: list[str]) -> dict[str, Any]:
    for key in entry:
        if key not in _PARAMETER_KEYS:
            raise unknown("key", key, _PARAMETER_KEYS)
    entry = {key: value if key.startswith("value") else number_in(value) for key, value in entry.items()}
    whole = isinstance(entry.get("min"), int) and isinstance(entry.get("max"), int)
    kind = str(entry.get("distribution", "int_uniform" if whole else "uniform")).lower()
    if kind not in DISTRIBUTIONS:
        raise unknown("distribution", kind, DISTRIBUTIONS)
    if "probabilities" in entry or "beta" in kind:
        notes.append(
            f"The sweep's {'beta shape' if 'beta' in kind else 'probabilities'} for '{name}': not used; it is uniform."
        )
    if "values" in entry and not isinstance(entry["values"], (list, tuple, range)):
        raise InputError(f"values must be a list, as in [1, 2], not {entry['values']!r:.80}.")
    if "value" in entry or "values" in entry:
        if unused := [key for key in ("min", "max", "q", "mu", "sigma") if key in entry]:
            notes.append(f"The sweep lists the values of '{name}', so its {unused[0]} is not used.")
        return {"type": "choice", "values": [entry["value"]] if "value" in entry else list(entry["values"])}
    if "q" in entry and not kind.startswith("q_"):
        notes.append(f"The sweep's q for '{name}' is not used, since its distribution is {kind}.")
    if "normal" in kind:
        if not all(is_number(value := entry.get(key, 1)) and math.isfinite(value) for key in ("mu", "sigma")):
            raise InputError("mu and sigma must be finite numbers.")
        step = _step(entry) if kind.startswith("q_") else None
        p = Normal.covering(entry.get("mu", 0.0), entry.get("sigma", 1.0), "log" in kind, step)
        return {"type": "normal", **{key: getattr(p, key) for key in ("low", "high", "log", "step", "mu", "sigma")}}
    return _range(kind, entry)
