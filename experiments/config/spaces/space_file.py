"""Builds spaces from plain data in a config, a space file or a journal."""

import dataclasses
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from thalweg.errors import InputError, unknown
from thalweg.experiments.config.spaces.numbers import number_in
from thalweg.experiments.config.spaces.wandb_sweep import config_from_sweep
from thalweg.experiments.config.spaces.yaml_file import read_yaml
from thalweg.searchers.space import Space
from thalweg.searchers.space.parameters import KINDS, Choice, Parameter, is_number

_SYNONYMS = {
    "min": "low",
    "max": "high",
    "choices": "values",
    "integer": "int",
    "real": "float",
    "categorical": "choice",
}
_FLAGS = {"yes": True, "on": True, "true": True, "no": False, "off": False, "false": False}


def _word(text: Any) -> str:
    return _SYNONYMS.get(word := str(text).strip().lower(), word)


def _kind_of(fields: dict[str, Any]) -> str:
    if "type" in fields:
        return _word(fields.pop("type"))
    if "values" in fields:
        return "choice"
    if any(isinstance(number_in(fields.get(key)), float) for key in ("low", "high", "step")):
        return "float"
    raise InputError("It needs a type: float, int, choice or permutation.")


def parameter_from(entry: Any) -> Parameter:
    """A mapping describes a parameter, a list is a choice, and anything else is a constant."""
    if not isinstance(entry, Mapping):
        return Choice(entry if isinstance(entry, list) else [entry])
    fields = {_word(key): value for key, value in entry.items()}
    if digits := next((key for key in fields if re.fullmatch(r"\d+(e[-+]?\d+)?", key)), None):
        raise InputError(f"A decimal comma cuts a number before '{digits}'. Write it with a point.")
    if (kind := _kind_of(fields)) not in KINDS:
        raise unknown("type", kind, KINDS)
    valid = {field.name: field for field in dataclasses.fields(KINDS[kind])}
    for key in fields:
        if key not in valid:
            raise unknown("key", key, [*valid, "type"])
        if kind != "choice" and key != "when":
            fields[key] = number_in(fields[key])
    if missing := [key for key, field in valid.items() if field.default is dataclasses.MISSING and key not in fields]:
        raise InputError(f"It needs {' and '.join(missing)}.")
    for key in ("log", "ordered"):
        if key in fields and not (key == "ordered" and fields[key] is None):
            if (flag := _FLAGS.get(str(fields[key]).lower())) is None:
                raise InputError(f"{key} must be true or false, not {fields[key]!r}.")
            fields[key] = flag
    for key in fields.keys() & {"mu", "sigma"}:
        if not (is_number(fields[key]) and abs(fields[key]) < 1e300 and (key == "mu" or fields[key] > 0)):
            raise InputError(f"mu must be a number and sigma a positive one, but {key} is {fields[key]!r:.80}.")
    parameter: Parameter = KINDS[kind](**fields)
    return parameter


def space_from(entries: Mapping[str, Any]) -> Space:
    parameters = {}
    for name, entry in entries.items():
        try:
            parameters[str(name)] = parameter_from(entry)
        except InputError as error:
            raise InputError(f"Parameter '{name}': {error}") from None
    return Space(parameters)


def _is_sweep(sections: dict[str, Any]) -> bool:
    """Whether the file is a W&B sweep. Note that a parameter may itself be named `parameters` or `type`."""
    parameters = sections.get("parameters")
    if not isinstance(parameters, dict):
        return False
    return not any(key in parameters and not isinstance(parameters[key], dict) for key in ("low", "type"))


def read_space_file(path: Path) -> dict[str, Any]:
    """The config keys that a space file or a W&B sweep file sets."""
    content = read_yaml(path)
    if not isinstance(content, dict) or not content:
        raise InputError(f"{path} holds no space. Write a line a parameter, as in `lr: {{low: 1e-4, high: 1.0}}`.")
    sections = {str(key).lower(): value for key, value in content.items()}
    if _is_sweep(sections):
        return config_from_sweep(read_yaml(path, as_wandb=True))
    config: dict[str, Any] = {"space": {str(name): entry for name, entry in content.items()}}
    if key := next((key for key in config["space"] if key.lower() == "constraints"), None):
        config["constraints"] = config["space"].pop(key) or []
    if len(config["space"]) == 1 and isinstance(inner := sections.get("space"), dict) and "low" not in inner:
        config["space"] = inner
    return config
