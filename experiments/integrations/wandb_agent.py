"""`agent`: a W&B sweep, without W&B's server."""

import inspect
import os
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from thalweg.errors import InputError
from thalweg.experiments.config.program import describe_program
from thalweg.experiments.config.schema import Config
from thalweg.experiments.config.spaces.space_file import space_from
from thalweg.experiments.config.spaces.wandb_sweep import config_from_sweep
from thalweg.experiments.config.spaces.yaml_file import read_yaml
from thalweg.experiments.minimize import minimize
from thalweg.experiments.reports.live.progress import brief
from thalweg.experiments.result import Result
from thalweg.experiments.runs.folder import unused_folder
from thalweg.experiments.study import checks
from thalweg.searchers.history import Trial
from thalweg.searchers.space import Space
from thalweg.trainables.user.code import instantiate
from thalweg.trainables.user.wandb import login
from thalweg.trainables.user.wandb.environment import AgentOptions
from thalweg.trainables.user.wandb.sweep_function import SweepFunction, end_session

_COUNT = checks.optional(checks.whole(1))


def agent(
    sweep: Mapping[str, Any] | str | os.PathLike[str] | Callable[[], Mapping[str, Any]],
    function: Callable[[], Any] | None = None,
    count: int | None = None,
    *,
    project: str | None = None,
    entity: str | None = None,
    max_consecutive_failed_runs: int | None = None,
    **keywords: Any,
) -> Result:
    """Takes the place of `wandb.sweep` and `wandb.agent`.

    The search is journalled in a new folder under `runs/`, or in `output_dir`, from which the same call goes on.

    Args:
        sweep: The dict that `wandb.sweep` takes, or its file.
        function: It reads `wandb.config` and logs the metric. Without it, the sweep's program is run.
        count: How many trials to run. By default it is the sweep's `run_cap`, or 100, or the whole grid.
        project: The W&B project of the trials' runs.
        entity: Their W&B user or team.
        max_consecutive_failed_runs: How many runs may fail in a row.
        **keywords: Any keywords of `minimize`. They outrank the sweep.

    Returns:
        The trials, and the best of them.

    Example:
        ```python
        sweep = {"method": "bayes", "metric": {"name": "loss"}, "parameters": {"lr": {"min": 0.001, "max": 0.1}}}
        tw.agent(sweep, train, count=20)
        ```
    """
    config = config_from_sweep(_content(sweep))
    config["sweep_options"] |= {key: value for key, value in {"project": project, "entity": entity}.items() if value}
    caps = [cap for cap in (_COUNT("count", count), config.get("budget")) if cap is not None]
    settings: dict[str, Any] = {key: config.get(key) for key in ("metric", "mode", "target", "scheduler")}
    settings |= {"searcher": config["searcher"]["name"], "budget": min(caps, default=None), "progress": False}
    settings |= keywords
    if not isinstance(settings["mode"], str) or not isinstance(settings["metric"], (str, type(None))):
        raise InputError("A sweep has one metric. For several, return them from a function that minimize calls.")

    space, name = space_from(config["space"]), str(config.get("name") or getattr(function, "__name__", "sweep"))
    objective = _objective(function, config | settings | {"name": name}, space)
    objective.__name__ = name
    searcher = getattr(settings["searcher"], "__name__", settings["searcher"])
    folder = settings.setdefault("output_dir", unused_folder(name, searcher, settings.get("seed", 0)))
    given = settings.get("callbacks", ())
    limit = _COUNT("max_consecutive_failed_runs", max_consecutive_failed_runs)
    settings["callbacks"] = [
        _telling(limit, keywords.get("progress") is not False),
        *([given] if callable(given) else given),
    ]

    for note in config["notes"]:
        _say(note)
    _say("The W&B runs are {}, as {}.".format(*login.mode_and_reason()))
    end_session()  # here too, or each trial would put back the variables of the script's own
    try:
        result = minimize(objective, space.parameters, **settings)
    except KeyboardInterrupt:
        if folder:
            _say(f"The finished trials are saved. To go on, add output_dir={str(folder)!r}.")
        raise
    if best := result.best_trial:
        _say(f"The best is trial {best.number}, with {brief(best.value)} at {best.params}.")
    if folder:
        _say(f"Report: {Path(folder, 'report.html')}")
    return result


def _say(line: str) -> None:
    print(f"thalweg: {line}", file=sys.stderr, flush=True)


def _content(sweep: Any) -> Any:
    if not isinstance(sweep, (str, os.PathLike)):
        return sweep() if callable(sweep) else sweep
    if not os.path.isfile(path := Path(sweep).expanduser()):
        raise InputError(f"There is no file {sweep}. In the place of a sweep's id, give its dict or its file.")
    return read_yaml(path, as_wandb=True)


def _objective(function: Callable[[], Any] | None, config: Mapping[str, Any], space: Space) -> Any:
    if function is not None:
        _check_function(function)
        options = AgentOptions(name=config["name"], mode=config["mode"])
        options.update(config["sweep_options"])
        return SweepFunction(function, config["metric"], options)
    if "command" not in config:
        raise InputError("The sweep names no program. Give the function to call, as in agent(sweep, train).")
    keys = ("name", "command", "metric", "mode", "sweep", "sweep_options", "notes")
    return instantiate(describe_program(Config(**{key: config[key] for key in keys}), space))


def _check_function(function: Any) -> None:
    try:
        inspect.signature(function).bind()
    except TypeError as error:
        raise InputError(
            f"A sweep's function is called with no arguments, and reads wandb.config ({error}). "
            "For a function of the parameters, use minimize."
        ) from None
    except ValueError:  # it has no signature to check
        pass


def _telling(most_failures: int | None, shows: bool) -> Callable[[Trial], bool]:
    """A callback that shows each trial, and ends the search after so many failures in a row."""
    failures = 0

    def tell(trial: Trial) -> bool:
        nonlocal failures
        failures = failures + 1 if trial.status == "failed" else 0
        if shows:
            _say(f"Trial {trial.number} at {trial.params}, {trial.status}: {brief(trial.message or trial.value)}")
        return failures == most_failures

    return tell
