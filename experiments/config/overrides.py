"""The command line's overrides, read by Hydra's parser, and the jobs that they stand for."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, Override, QuotedString
from hydra.errors import HydraException

from thalweg.errors import InputError
from thalweg.experiments.config.groups import options

# Taken as typed: paths, commands and expressions hold characters that Hydra's grammar gives a meaning.
VERBATIM = (
    *("objective", "command", "metric", "metric_pattern", "data.target"),
    *("data_dir", "output_dir", "resume", "warm_start", "related"),
)
MAX_JOBS = 10_000


class Setting(NamedTuple):
    """A key and its value. A key that starts with ~ is to be removed."""

    key: str
    value: Any


def literal(value: Any) -> Any:
    """Protects text from being read as an interpolation."""
    if isinstance(value, Mapping):
        return {key: literal(item) for key, item in value.items()}
    if isinstance(value, list):
        return [literal(item) for item in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def _unquoted(text: str) -> str:
    quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" and text[0] not in text[1:-1]
    return text[1:-1] if quoted else text


def _as_typed(key: str, text: str) -> Setting | None:
    """The setting of an override that Hydra's grammar would refuse or misread, or None for any other."""
    if key in ("metric", "warm_start", "related") and re.fullmatch(r"\[.*\]", text):  # items need no quotes either
        return Setting(key, [literal(_unquoted(name.strip())) for name in text[1:-1].split(",")])
    if key in VERBATIM and not (key == "command" and text.startswith("[")):
        return Setting(key, None if text in ("null", "") else literal(_unquoted(text)))
    if key == "constraints" and not re.fullmatch(r"""\[\s*(['"].*)?\]""", text):
        bracketed = text.startswith("[") and text.endswith("]")
        return Setting(key, [_unquoted(text[1:-1] if bracketed else text)])
    if key == "space" and not text.startswith(("choice(", "glob(")):
        is_name = "," not in text and "{" not in text
        return Setting(key, _unquoted(text)) if is_name or _is_file(_unquoted(text)) else None
    return None


def _is_file(text: str) -> bool:
    try:
        return Path(text).is_file()
    except OSError:  # a whole space is too long for a path
        return False


def _values(key: str, override: Override, config_dir: Path | None) -> Iterable[Any]:
    if override.is_interval_sweep():
        raise InputError(f"An interval has no list of jobs. To search it: 'space.{key}={{low:0.0,high:1.0}}'.")
    if isinstance(pattern := override.value(), Glob):
        return pattern.filter(options(key, config_dir))
    if override.is_sweep_override():
        return itertools.islice(override.sweep_iterator(), MAX_JOBS + 1)
    return [override.value()]


def _alternatives(argument: str, config_dir: Path | None) -> list[Setting]:
    """The settings that one override stands for: several if it is a sweep."""
    key, equals, text = argument.lstrip("+").partition("=")
    if key.startswith("~"):
        return [Setting(key, None)]
    if not equals:
        raise InputError(f"'{argument}' is not an override. Write key=value, or see thalweg --help.")
    if (setting := _as_typed(key, text)) is not None:
        return [setting]
    try:
        # Hydra gets the value alone, since a parameter's name may hold letters that it refuses in a key.
        values = _values(key, OverridesParser.create().parse_override(f"key={text}"), config_dir)
        return [Setting(key, value.text if isinstance(value, QuotedString) else value) for value in values]
    except HydraException, RecursionError:
        raise InputError(
            f"The override {argument:.200} cannot be read. Put its value in quotes: \"{key}='...'\"."
        ) from None


def expand(
    arguments: Sequence[str], multirun: bool, config_dir: Path | None = None
) -> tuple[list[list[Setting]], list[str]]:
    """The settings of each job, and the keys that vary among the jobs."""
    choices = [_alternatives(argument, config_dir) for argument in arguments]
    swept = [settings[0].key for settings in choices if len(settings) > 1]
    if swept and not multirun:
        raise InputError(f"'{swept[0]}' has several values. Add --multirun to run each, or write a list as [a,b].")
    jobs = list(map(list, itertools.islice(itertools.product(*choices), MAX_JOBS + 1)))
    if not 0 < len(jobs) <= MAX_JOBS:
        raise InputError(f"A multirun takes from 1 to {MAX_JOBS} jobs. Change its ranges.")
    return jobs, swept
