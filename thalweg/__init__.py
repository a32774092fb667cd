"""Thalweg tunes neural networks and other expensive black boxes.

Only the names exported here are public. They load on first use, so `import thalweg` costs nothing and a
worker imports no more than it needs.
"""

from __future__ import annotations

import importlib
import os
from typing import TYPE_CHECKING, Any

from thalweg import moved

if TYPE_CHECKING:
    from thalweg import callbacks, spaces
    from thalweg.errors import InputError
    from thalweg.experiments.config.earlier.related import related_runs
    from thalweg.experiments.integrations.sklearn.search import SearchCV
    from thalweg.experiments.integrations.transformers_search import hyperparameter_search
    from thalweg.experiments.integrations.wandb_agent import agent
    from thalweg.experiments.minimize import minimize
    from thalweg.experiments.result import Result, load
    from thalweg.experiments.steering import steer
    from thalweg.searchers.adapters.optuna_sampler import OptunaSampler
    from thalweg.searchers.adapters.tune import TuneSearcher
    from thalweg.searchers.adapters.tune_scheduler import TuneScheduler
    from thalweg.searchers.base import Searcher
    from thalweg.searchers.history import Trial
    from thalweg.searchers.registry import create
    from thalweg.searchers.space.parameters import Choice, Float, Int, Permutation
    from thalweg.searchers.stopping.base import Scheduler, Suggestion
    from thalweg.trainables.running import checkpoint_dir, epochs_done, report, saving, trial_seed
    from thalweg.verdict import Verdict

__version__ = "0.1.0"

# In a checkout the subpackages lie beside this folder, which holds links to them. An archive, or a clone made
# without symbolic links, has no such links.
if not os.path.isdir(os.path.join(__path__[0], "searchers")):
    __path__.append(os.path.dirname(__path__[0]))

moved.keep_old_names()

__all__ = [
    "Choice",
    "Float",
    "InputError",
    "Int",
    "OptunaSampler",
    "Permutation",
    "Result",
    "Scheduler",
    "SearchCV",
    "Searcher",
    "Suggestion",
    "Trial",
    "TuneScheduler",
    "TuneSearcher",
    "Verdict",
    "agent",
    "callbacks",
    "checkpoint_dir",
    "create",
    "epochs_done",
    "hyperparameter_search",
    "load",
    "minimize",
    "related_runs",
    "report",
    "saving",
    "spaces",
    "steer",
    "trial_seed",
]

_MODULES = {
    "Choice": "searchers.space.parameters",
    "Float": "searchers.space.parameters",
    "InputError": "errors",
    "Int": "searchers.space.parameters",
    "OptunaSampler": "searchers.adapters.optuna_sampler",
    "Permutation": "searchers.space.parameters",
    "Result": "experiments.result",
    "Scheduler": "searchers.stopping.base",
    "SearchCV": "experiments.integrations.sklearn.search",
    "Searcher": "searchers.base",
    "Suggestion": "searchers.stopping.base",
    "Trial": "searchers.history",
    "TuneScheduler": "searchers.adapters.tune_scheduler",
    "TuneSearcher": "searchers.adapters.tune",
    "Verdict": "verdict",
    "agent": "experiments.integrations.wandb_agent",
    "checkpoint_dir": "trainables.running",
    "create": "searchers.registry",
    "epochs_done": "trainables.running",
    "hyperparameter_search": "experiments.integrations.transformers_search",
    "load": "experiments.result",
    "minimize": "experiments.minimize",
    "related_runs": "experiments.config.earlier.related",
    "report": "trainables.running",
    "saving": "trainables.running",
    "steer": "experiments.steering",
    "trial_seed": "trainables.running",
}


def __getattr__(name: str) -> Any:
    if name in ("callbacks", "spaces"):
        return importlib.import_module(f"thalweg.{name}")
    if name not in _MODULES:
        raise AttributeError(f"module 'thalweg' has no attribute '{name}'")
    globals()[name] = getattr(importlib.import_module(f"thalweg.{_MODULES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
