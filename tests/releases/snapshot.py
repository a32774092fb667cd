"""Describes the public interface of a checkout. For each release, add a snapshot beside this file:

    python tests/releases/snapshot.py CHECKOUT tests/releases/release-N.json

A snapshot maps "SECTION NAME" to a description. A signature is a list of its parameters, written as in Python.
"""

import argparse
import contextlib
import dataclasses
import importlib
import importlib.util
import inspect
import io
import json
import os
import re
import sys
from pathlib import Path
from unittest import mock

import yaml

# The docs offer these as base classes, without giving their modules.
BASE_CLASSES = ("thalweg.searchers.base.ModelSearcher", "thalweg.searchers.script.ScriptedSearcher")


def signature(function):
    words = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and not any(word.startswith("*") for word in words):
            words.append("*")
        word = str(parameter.replace(annotation=parameter.empty))
        if parameter.kind is parameter.POSITIONAL_ONLY:
            words = [*words[:-1], word, "/"]
        else:
            words.append(re.sub(r" at 0x\w+", "", word))
    return words


def members(path, kind, inherited):
    """`inherited` includes what the class gets from other libraries."""
    for base in reversed(kind.__mro__[:-1]):
        if not (inherited or base.__module__.startswith("thalweg")):
            continue
        for name, member in vars(base).items():
            if name.startswith("_") and name != "_propose":  # which users override
                continue
            if inspect.isfunction(member) or isinstance(member, (classmethod, staticmethod)):
                yield f"call {path}.{name}", signature(getattr(kind, name))
            elif not re.fullmatch(r"set_\w+_request", name):  # scikit-learn generates these
                yield f"attribute {path}.{name}", True


def exports(inherited):
    import thalweg

    for name in thalweg.__all__:
        try:
            exported = getattr(thalweg, name)
        except ImportError, thalweg.InputError:
            if name != "OptunaSampler" or importlib.util.find_spec("optuna"):
                raise
            continue
        path = f"thalweg.{name}"
        if inspect.ismodule(exported):
            yield f"names {path}", sorted(exported.__all__)
            continue
        if inspect.isclass(exported):
            yield from members(path, exported, inherited)
            foreign = [base.__name__ for base in exported.__mro__[:-1] if not base.__module__.startswith("thalweg")]
            if foreign:  # those after the first vary with the other library's version
                yield f"names {path} bases", foreign if inherited else foreign[:1]
            yield f"import {exported.__module__}.{name}", True  # a pickle names a class by its module
        if dataclasses.is_dataclass(exported):
            yield f"fields {path}", [field.name for field in dataclasses.fields(exported)]
        if not (inspect.isclass(exported) and issubclass(exported, Exception)):
            yield f"call {path}", signature(exported)


def documented_paths(root):
    files = [root / "README.md", *root.glob("docs/**/*.md"), *root.glob("conf/**/*.yaml")]
    text = "\n".join(file.read_text() for file in files)
    return sorted({*re.findall(r"\bthalweg\.(?:searchers|trainables|experiments)(?:\.\w+)+", text), *BASE_CLASSES})


def resolve(path):
    """Imports as Hydra does for a `_target_`."""
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def flat(values, prefix=""):
    for key, value in values.items():
        if isinstance(value, dict) and value:
            yield from flat(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def printed_by(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert resolve("thalweg.__main__.main")(list(arguments)) == 0
    return output.getvalue()


def config(root):
    defaults = dict(flat(yaml.safe_load(printed_by("--cfg", "job"))))
    defaults.pop("folder", None)  # the working folder
    defaults["data_dir"] = os.path.relpath(defaults["data_dir"])
    yield "options config", defaults
    for group in sorted({file.parent for file in root.glob("conf/*/*.yaml")}):
        yield f"names group {group.name}", sorted(file.stem for file in group.glob("*.yaml"))
    for file in sorted(root.glob("conf/scheduler/*.yaml")):
        yield f"options scheduler {file.stem}", yaml.safe_load(file.read_text())


def searchers():
    from thalweg.searchers import registry

    common = inspect.signature(resolve("thalweg.Searcher")).parameters

    def options(*arguments):
        defaults = registry.options_of(registry.searcher_class(*arguments))
        return {key: repr(value) for key, value in defaults.items() if key not in common}

    for name in registry.SEARCHERS:
        yield f"options searcher {name}", options(name)
    for name in getattr(registry, "FOR_SEVERAL", ()):
        yield f"options searcher {name}, several objectives", options(name, True)


def sweeper(root):
    if not (root / "hydra_plugins").is_dir():
        return
    from hydra.core.config_store import ConfigStore
    from omegaconf import OmegaConf

    plugin = importlib.import_module("hydra_plugins.thalweg_sweeper")
    node = ConfigStore.instance().load("hydra/sweeper/thalweg.yaml").node
    yield "options hydra.sweeper", dict(flat(OmegaConf.to_container(node.hydra.sweeper)))
    yield "names hydra/sweeper/sampler", list(plugin.OPTUNA_SAMPLERS)


class Parsing(BaseException):
    """Carries a command's parser out of the command, which therefore never runs."""


def parser_of(*arguments):
    def stop(parser, *_, **__):
        raise Parsing(parser)

    patches = dict.fromkeys(("parse_known_args", "parse_known_intermixed_args"), stop)
    try:
        with mock.patch.multiple(argparse.ArgumentParser, **patches):
            printed_by(*arguments)
    except Parsing as parsing:
        return parsing.args[0]
    raise AssertionError(f"`thalweg {' '.join(arguments)}` has no parser of its own.")


def command(name, parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            if name not in action.choices:  # they are the command's own actions
                for own, own_parser in action.choices.items():
                    yield from command(f"{name} {own}", own_parser)
                return
            parser = action.choices[name]
    flags, positionals = {}, []
    for action in parser._actions:
        if not action.option_strings:
            positionals.append({None: "one", "?": "optional", "*": "any", "+": "some"}[action.nargs])
        elif action.dest != "help":
            takes = {None: "value", 0: "switch", "?": "optional value"}.get(action.nargs, "values")
            described = f"{takes}, {'required' if action.required else f'default {action.default}'}"
            flags |= dict.fromkeys(action.option_strings, described)
            if action.choices:
                yield f"names command {name} {action.option_strings[0]}", list(action.choices)
    yield f"options command {name}", flags
    yield f"arguments command {name}", positionals
    if name == "bench":
        yield "names command bench", re.findall(r"^  (\S+)", parser.description, re.MULTILINE)


def commands():
    yield from command("(search)", parser_of("--cfg", "job"))
    for line in re.findall(r"^ +thalweg ([a-z]+(?: .*|$))", printed_by("--help"), re.MULTILINE):
        for name in re.findall(r"(?:^|\| )([a-z]+)\b(?!=)", line):
            yield from command(name, parser_of(name, "--help"))


def describe(root, inherited=False):
    """The interface of the checkout at `root`, which `import thalweg` must find."""
    entries = [*exports(inherited), *config(root), *searchers(), *sweeper(root), *commands()]
    entries += [(f"call {path}", signature(resolve(path))) for path in documented_paths(root)]
    return dict(sorted(dict(entries).items()))


def main():
    parser = argparse.ArgumentParser(description="Writes a snapshot of a checkout's public interface.")
    parser.add_argument("checkout", type=Path)
    parser.add_argument("output", type=Path)
    options = parser.parse_args()
    sys.path.insert(0, str(root := options.checkout.resolve()))
    if Path(importlib.import_module("thalweg").__file__).parents[1] != root:
        parser.error(f"{root} is not a checkout of Thalweg.")
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in describe(root).items()]
    options.output.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
