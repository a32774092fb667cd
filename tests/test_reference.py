"""Every public name, argument, option and journal key has a description."""

import argparse
import dataclasses
import inspect
import re
import runpy
import textwrap

import pytest

import thalweg as tw
from tests.conftest import ROOT
from thalweg.experiments.cli.main import COMMANDS, HELP
from thalweg.experiments.runs import events

HOOKS = runpy.run_path(str(ROOT / "docs/hooks.py"))
LISTED = dict(
    re.findall(r"::: thalweg\.(\S+)(?:\n.*\n +members: \[(.*)\])?", (ROOT / "docs/reference/api.md").read_text())
)


def test_the_reference_lists_every_public_name():
    modules = {"callbacks": tw.callbacks, "spaces": tw.spaces}
    inner = {f"{prefix}.{name}" for prefix, module in modules.items() for name in module.__all__}
    assert {name for name in LISTED if not name.startswith("experiments.")} == {*tw.__all__, *inner} - modules.keys()


def undescribed(thing):
    text = inspect.getdoc(thing) or ""
    if dataclasses.is_dataclass(thing) and "Attributes:" in text:
        names = [field.name for field in dataclasses.fields(thing)]
    else:
        is_plain = not callable(thing) or thing in (tw.InputError, tw.Verdict)
        names = [] if is_plain else inspect.signature(thing).parameters.keys() - {"self"}
    return [name for name in names if not re.search(rf"(?m)^    \**{name}: \S", text)] + ["docstring"] * (not text)


@pytest.mark.parametrize("name", LISTED)
def test_a_docstring_describes_each_argument_and_has_an_example(name, here, monkeypatch):
    monkeypatch.setenv("KERAS_BACKEND", "torch")
    module, _, last = f"thalweg.{name}".rpartition(".")
    try:
        thing = getattr(pytest.importorskip(module), last)
    except (ImportError, tw.InputError) as error:
        pytest.skip(str(error))
    members = [getattr(thing, member) for member in filter(None, LISTED[name].split(", "))]
    assert [missing for each in (thing, *members) for missing in undescribed(each)] == []
    if not name.startswith("experiments."):
        (example,) = map(textwrap.dedent, re.findall(r"```python\n(.*?) *```", inspect.getdoc(thing), re.DOTALL))
        if example.startswith("import"):  # the others are parts of a user's code
            (here / "example.py").write_text(example)
            runpy.run_path("example.py")


@pytest.mark.parametrize("name", COMMANDS)
def test_the_help_of_a_command_is_whole(name, monkeypatch):
    parsers, print_help = [], argparse.ArgumentParser.print_help
    monkeypatch.setattr(argparse.ArgumentParser, "print_help", lambda self: (parsers.append(self), print_help(self)))
    assert f"thalweg {name}" in HOOKS["help_of"](name) and name in HELP and parsers[0].description
    assert [action.dest for action in parsers[0]._actions if not (action.help or action.nargs == argparse.PARSER)] == []


@pytest.mark.parametrize("kind", events.KINDS)
def test_each_key_of_an_event_is_described(kind):
    keys = HOOKS["described_keys"](kind.__name__)
    assert kind.__doc__ and keys.keys() == kind.__annotations__.keys()
    assert {key for key, meaning in keys.items() if not meaning} <= set(HOOKS["COMMON_KEYS"])
