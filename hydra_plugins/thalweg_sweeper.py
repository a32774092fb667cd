"""`hydra/sweeper=thalweg`. Hydra imports this at the start of every app, so Thalweg itself loads only for a sweep."""

from typing import Any

from hydra.core.config_store import ConfigStore
from hydra.experimental.callback import Callback
from hydra.plugins.sweeper import Sweeper
from omegaconf import DictConfig, read_write

TARGET = f"{__name__}.ThalwegSweeper"
OPTUNA_SAMPLERS = {
    "tpe": "TPESampler",
    "random": "RandomSampler",
    "grid": "GridSampler",
    "cmaes": "CmaEsSampler",
    "nsgaii": "NSGAIISampler",
    "motpe": "MOTPESampler",
}
_RESTATED: list[str] = []  # the `_target_` that ours has replaced, until the sweeper is made


class ThalwegSweeper(Sweeper):
    def __init__(self, **settings: Any) -> None:
        self._settings = settings

    def setup(self, *, hydra_context: Any, task_function: Any, config: DictConfig) -> None:
        self.hydra_context, self.config = hydra_context, config
        self._task_function = task_function
        if _RESTATED:  # Hydra refuses a job whose config has another sweeper than this config has
            _set_target(config, _RESTATED.pop())

    def sweep(self, arguments: list[str]) -> Any:
        from thalweg.experiments.integrations.hydra.sweeper import sweep

        assert self.hydra_context is not None and self.config is not None
        return sweep(self._settings, arguments, self._task_function, self.hydra_context, self.config)


class InOptunasPlace(Callback):
    """Projects restate the Optuna sweeper's `_target_` beside its settings, which would undo the choice of ours."""

    def on_multirun_start(self, config: DictConfig, **others: Any) -> None:
        if config.hydra.sweeper._target_.endswith(".OptunaSweeper"):
            _RESTATED[:] = [config.hydra.sweeper._target_]
            _set_target(config, TARGET)


def _set_target(config: DictConfig, target: str) -> None:
    with read_write(config.hydra.sweeper):
        config.hydra.sweeper._target_ = target


def _register(store: ConfigStore) -> None:
    # docs/reference/sweeper.md says what each means.
    sweeper = {
        "_target_": TARGET,
        "_recursive_": False,
        "_convert_": "all",
        "n_trials": 20,
        "direction": "minimize",
        "sampler": {"seed": None},
        **dict.fromkeys(("params", "search_space", "n_jobs", "study_name", "storage", "max_failure_rate")),
        **dict.fromkeys(("searcher", "seed", "metric", "constraints", "time_budget", "target", "warm_start")),
        **dict.fromkeys(("budget", "workers", "name", "mode", "worst", "callbacks", "progress", "tracker")),
        **dict.fromkeys(("repeats", "measure", "constraint_measure", "measure_level", "measure_mix")),
        **dict.fromkeys(("measure_threshold", "scheduler", "max_epochs", "epoch_budget", "checkpoint_every")),
        **dict.fromkeys(("noisy", "measured", "retry_failed", "revise", "shared_seeds"), False),
        **dict.fromkeys(("checkpoint_space", "related", "confirm", "patience")),
        # These are refused with the reason. If they were missing, Hydra would advise to add them with a plus.
        **dict.fromkeys(("cluster", "cpus_per_trial", "gpus_per_trial", "trial_timeout", "isolate", "output_dir")),
        "give_up_after": 10,
        "sync": True,
    }
    hydra = {"sweeper": sweeper, "callbacks": {"thalweg": {"_target_": f"{__name__}.InOptunasPlace"}}}
    node = {"defaults": ["_self_", {"sampler@hydra.sweeper.sampler": None}], "hydra": hydra}
    store.store(group="hydra/sweeper", name="thalweg", node=node, package="_global_", provider="thalweg")
    # A defaults list may choose among these, and the Optuna sweeper, which has its own, need not be installed.
    if "sampler" not in store.list("hydra/sweeper"):
        for name, kind in OPTUNA_SAMPLERS.items():
            sampler = {"_target_": f"optuna.samplers.{kind}"}
            store.store(group="hydra/sweeper/sampler", name=name, node=sampler, provider="thalweg")


_register(ConfigStore.instance())
