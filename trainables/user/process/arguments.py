"""Fills a command's arguments with a trial's parameters. No shell is involved, so a value is always one argument."""

import json
import os
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from thalweg.trainables.running import checkpoint_dir

FIELD = re.compile(r"(?<!\$)\{([\w./\-]+)(?::([-+#0]*\d{0,3}(?:\.\d{1,3})?[deEfgG]))?\}")
MACRO = re.compile(r"\$\{([^{}]*)\}")
VARIABLE = re.compile(r"\$\{envvar:(\w*)\}")
PARAMETER_MACROS = (
    *("args", "args_no_equals", "args_no_hyphens", "args_no_boolean_flags"),
    *("args_append_hydra", "args_override_hydra", "args_json", "args_json_file"),
)
MACROS = ("env", "interpreter", *PARAMETER_MACROS)
_SWITCH = re.compile(r"\{(?:(?P<flag>--?[\w.\-]+)|(?P<name>[\w./\-]+)\?(?P<on>[^{}:]*)(?::(?P<off>[^{}]*))?)\}")
_TRUTH = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}


@dataclass(frozen=True)
class Switch:
    """An argument that is there or not: `{--nesterov}`, `{amp?--fp16}` or `{amp?--fp16:--fp32}`."""

    name: str
    on: str
    off: str = ""


def switch_in(argument: str, names: Collection[str]) -> Switch | None:
    found = _SWITCH.fullmatch(argument)
    if found is None or found["flag"] in names:
        return None
    if found["flag"]:
        name = found["flag"].lstrip("-")
        return Switch(name if name in names else name.replace("-", "_"), found["flag"])
    is_one = found["name"] in names or found["on"].startswith("-")  # and not, say, a line of awk
    return Switch(found["name"], found["on"], found["off"] or "") if is_one else None


def truth_of(value: Any) -> bool | None:
    return _TRUTH.get(str(value).lower())


def as_text(value: Any) -> str:
    return json.dumps(value) if isinstance(value, (list, tuple, dict)) else str(value)


def parameter_macros(values: Mapping[str, Any], json_file: Path, text: Callable[[Any], str]) -> dict[str, list[str]]:
    """What each of W&B's macros for the parameters stands for."""
    pairs = [f"{name}={text(value)}" for name, value in values.items()]
    return {
        "args": [f"--{pair}" for pair in pairs],
        "args_no_equals": [part for name, value in values.items() for part in (f"--{name}", text(value))],
        "args_no_hyphens": pairs,
        "args_no_boolean_flags": [
            f"--{name}" if value is True else f"--{name}={text(value)}"
            for name, value in values.items()
            if value is not False
        ],
        "args_append_hydra": [f"+{pair}" for pair in pairs],
        "args_override_hydra": [f"++{pair}" for pair in pairs],
        "args_json": [json.dumps(values)],
        "args_json_file": [str(json_file)],
    }


def filled(
    arguments: Sequence[str],
    macros: Mapping[str, list[str]],
    values: Mapping[str, Any] | None,
    optional: Collection[str] = (),
) -> list[str]:
    """With no `values`, braces are left alone. The `optional` parameters are left out when they are empty."""
    if values is not None and "checkpoint_dir" not in values and any("{checkpoint_dir}" in a for a in arguments):
        values = {**values, "checkpoint_dir": checkpoint_dir()}
    result: list[str] = []
    previous = ""
    for given in arguments:
        macro, field = MACRO.fullmatch(given), FIELD.fullmatch(given)
        if macro and macro[1] in macros:
            result += macros[macro[1]]
        elif values is None:
            result.append(_with_variables(given))
        elif switch := switch_in(given, values):
            chosen = switch.on if truth_of(values.get(switch.name)) else switch.off
            result += [chosen] if chosen and switch.name in values else []
        elif field and field[1] in optional:
            result += [values[field[1]]] if values.get(field[1]) else []
        elif all(name in values for name, _ in FIELD.findall(given)):
            result.append(_with_fields(given, values))
        elif field and re.fullmatch(r"--?[A-Za-z][\w.\-]*", previous):
            result.pop()  # an inactive parameter takes its flag with it
        elif not field and all(name in values or spec for name, spec in FIELD.findall(given)):
            result.append(_with_fields(given, values))  # the braces are the program's, as in f"{loss:.3f}"
        previous = given
    return result


def _with_variables(text: str) -> str:
    """As under W&B's agent, a variable that is not set gives its own name."""
    return VARIABLE.sub(lambda found: os.environ.get(found[1], found[1]), text)


def _with_fields(argument: str, values: Mapping[str, Any]) -> str:
    def replacement(found: re.Match[str]) -> str:
        name, spec = found[1], found[2]
        if name is None:
            return _with_variables(found[0])
        if name not in values:
            return found[0]
        return format(values[name], spec) if spec else as_text(values[name])

    return re.sub(f"{FIELD.pattern}|{VARIABLE.pattern}", replacement, argument)
