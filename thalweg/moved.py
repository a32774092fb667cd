"""The names that modules had in earlier releases. Stored runs and users' configs still give them as `_target_`."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# An old module, and those that now hold its names.
MOVED = {
    "thalweg.trainables.classifiers": ["thalweg.trainables.problems.classifiers"],
    "thalweg.trainables.command": ["thalweg.trainables.user.command"],
    "thalweg.trainables.constrained_functions": ["thalweg.trainables.problems.constrained_functions"],
    "thalweg.trainables.functions": ["thalweg.trainables.problems.functions"],
    "thalweg.trainables.puzzles": [f"thalweg.trainables.problems.{name}" for name in ("synthetic", "queens", "tours")],
    "thalweg.trainables.user_code": ["thalweg.trainables.user.code"],
    "thalweg.trainables.yahpo": ["thalweg.trainables.problems.benchmark.yahpo"],
    "thalweg.trainables.problems.yahpo": ["thalweg.trainables.problems.benchmark.yahpo"],
    "thalweg.experiments.agent": ["thalweg.experiments.integrations.wandb_agent"],
    "thalweg.experiments.search_cv": ["thalweg.experiments.integrations.sklearn.search"],
    "thalweg.searchers.bayes": [],
    "thalweg.searchers.bayes.auto": ["thalweg.searchers.methods.auto.searcher"],
    "thalweg.searchers.eml": [],
    "thalweg.searchers.snowpac": [],
    "thalweg.searchers.parameters": ["thalweg.searchers.space.parameters"],
    "thalweg.searchers.tune_adapter": ["thalweg.searchers.adapters.tune"],
    **{
        f"thalweg.searchers.{name}": [f"thalweg.searchers.methods.{name.removeprefix('bayes.')}"]
        for name in (
            *("annealing", "boom", "designs", "genetic", "hord", "nelder_mead", "prosrs"),
            *("bayes.classic", "bayes.local_penalisation", "bayes.scbo", "bayes.spearmint"),
            *("eml.searcher", "snowpac.searcher"),
        )
    },
}


class _OldModules:
    """An import hook that makes an old module from the contents of its successors."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for successor in map(importlib.import_module, MOVED[module.__name__]):
            vars(module).update({name: value for name, value in vars(successor).items() if not name.startswith("_")})


def keep_old_names() -> None:
    # First, since a folder with nothing left in it but __pycache__ would pass for the old package.
    sys.meta_path.insert(0, _OldModules())


def current_name(target: str) -> str:
    """The dotted name that a class or function has today."""
    module, _, name = target.rpartition(".")
    for successor in MOVED.get(module, ()):
        if hasattr(importlib.import_module(successor), name):
            return f"{successor}.{name}"
    return target
