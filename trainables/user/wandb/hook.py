"""Patches `wandb.init` inside a sweep's program. It is loaded as `sitecustomize`, so it must not import Thalweg.

W&B's server does not know the local sweep and would refuse its runs, so the hook hides the sweep id from `wandb.init`
and applies the sweep's behaviour itself. Arguments to `wandb.init` override the environment, so the hook also enforces
the user's mode, and records the run's folder for the trial whatever `dir` was passed.
"""

from __future__ import annotations

import contextlib
import functools
import importlib.machinery
import importlib.util
import os
import sys
from typing import Any

RUNS_FILE = "runs.txt"
MODE_VARIABLE = "THALWEG_WANDB_MODE"  # the user's: online, offline or disabled
_FOLDER = os.path.dirname(os.path.abspath(__file__))


def _as_in_a_sweep(options: dict[str, Any]) -> None:
    for argument, variable in {"id": "WANDB_RUN_ID", "project": "WANDB_PROJECT", "entity": "WANDB_ENTITY"}.items():
        if os.environ.get(variable):
            options.pop(argument, None)
    if options.get("resume") == "must":  # with a real agent, the server has already created the run
        options["resume"] = "allow"


def _is_disabled(options: dict[str, Any], session: Any) -> bool:
    if options.get("mode"):
        return bool(options["mode"] == "disabled")
    settings = options.get("settings")
    in_settings = settings.get("mode") if isinstance(settings, dict) else getattr(settings, "mode", None)
    return "disabled" in (in_settings, session.mode, os.environ.get(MODE_VARIABLE))


def replacements(wandb: Any, folder: str) -> list[tuple[Any, str, Any]]:
    """Returns the (owner, attribute, value) patches for wandb. `folder` exists for the duration of the trial."""
    original = wandb.init

    @functools.wraps(original)
    def init(*arguments: Any, **options: Any) -> Any:
        session = wandb.sdk.wandb_setup.singleton().settings
        session.sweep_id = None
        if os.environ.get("WANDB_SWEEP_ID"):
            _as_in_a_sweep(options)
        if _is_disabled(options, session):  # the score is read from the run's file, so write a temporary one
            session.silent = True
            options |= {"mode": "offline", "dir": folder}
        elif os.environ.get(MODE_VARIABLE) != "online":
            options["mode"] = "offline"
        run = original(*arguments, **options)
        with contextlib.suppress(FileNotFoundError), open(os.path.join(folder, RUNS_FILE), "ab") as runs:
            runs.write(os.fsencode(os.path.dirname(os.path.abspath(run.dir))) + b"\n")
        return run

    sweep_id = os.environ.get("WANDB_SWEEP_ID")
    return [(wandb, "init", init), (wandb.sdk.wandb_run.Run, "sweep_id", property(lambda run: sweep_id))]


class _Finder:
    """Patches wandb when the program imports it. An early import takes a second and may miss the program's setup."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != "wandb":
            return None
        others = (finder for finder in sys.meta_path[sys.meta_path.index(self) + 1 :] if hasattr(finder, "find_spec"))
        spec: Any = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        if spec is None or spec.loader is None:
            return spec
        execute = spec.loader.exec_module

        def execute_and_wrap(module: Any) -> None:
            execute(module)
            if module.__name__ == "wandb" and hasattr(module, "init"):
                for owner, attribute, value in replacements(module, _FOLDER):
                    setattr(owner, attribute, value)

        spec.loader.exec_module = execute_and_wrap
        return spec


def _run_hidden_sitecustomize() -> None:
    others = [entry for entry in sys.path if os.path.abspath(entry) != _FOLDER]
    spec = importlib.machinery.PathFinder.find_spec("sitecustomize", others)
    if spec and spec.loader:
        spec.loader.exec_module(importlib.util.module_from_spec(spec))


if __name__ == "sitecustomize":
    sys.meta_path.insert(0, _Finder())
    _run_hidden_sitecustomize()
