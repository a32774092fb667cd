"""Hydra's sweeper: an unchanged `@hydra.main` function, tuned by what it returns."""

import functools
import logging
import re
import shlex
import signal
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from hydra.errors import CompactHydraException, MissingConfigException
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf

from thalweg.errors import InputError
from thalweg.experiments.analysis.summary import summarise
from thalweg.experiments.assembly import assemble, prepare, run_study, take_in_related
from thalweg.experiments.integrations.hydra.job import HydraJob
from thalweg.experiments.integrations.hydra.launcher import LauncherBackend, batch_size
from thalweg.experiments.integrations.hydra.overrides import SweptOverrides
from thalweg.experiments.integrations.hydra.settings import OptunaKeys, settings_of
from thalweg.experiments.reports.live.progress import brief, print_closing_table, status
from thalweg.experiments.runs.events import Details
from thalweg.experiments.runs.own_files import write_own
from thalweg.experiments.runs.record import Point, Record
from thalweg.experiments.study.study import Listener, Study
from thalweg.searchers.space.parameters import Choice
from thalweg.trainables.workers.interruption import Interruption
from thalweg.trainables.workers.rank import join_if_rank

log = logging.getLogger("thalweg")

# Advice that names a key of the command, and the same for a Hydra app.
HYDRA_KEYS = {
    "another output_dir": "another hydra.sweep.dir",
    "with resume=": "with hydra.sweep.dir=",
    "with metric=": "with hydra.sweeper.metric=",
    "with warm_start=": "with hydra.sweeper.warm_start=",
    "with revise=": "with hydra.sweeper.revise=",
    "Give budget=": "Give hydra.sweeper.n_trials=",
    "Give a budget of": "Give hydra.sweeper.n_trials",
}


def sweep(
    given: Mapping[str, Any],
    arguments: Sequence[str],
    function: Callable[[Any], Any],
    context: HydraContext,
    config: DictConfig,
) -> None:
    """Runs the sweep in `hydra.sweep.dir`, or goes on with the one that is there."""
    join_if_rank()
    try:
        _sweep(given, arguments, function, context, config)
    except InputError as error:
        raise CompactHydraException(f"Error: {_in_hydras_words(str(error))}") from None  # shown without a traceback


def _in_hydras_words(message: str) -> str:
    for ours, hydras in HYDRA_KEYS.items():
        message = message.replace(ours, hydras)
    return message


def _sweep(
    given: Mapping[str, Any],
    arguments: Sequence[str],
    function: Callable[[Any], Any],
    context: HydraContext,
    config: DictConfig,
) -> None:
    began, notes = time.monotonic(), list[str]()
    optunas = OptunaKeys.of(given)
    overrides = SweptOverrides(optunas.search_space or {}, optunas.params or {}, arguments, context.config_loader)
    settings = settings_of(given, optunas, overrides.space, notes)
    settings.name = settings.name or config.hydra.job.name
    settings.output_dir = folder = Path(config.hydra.sweep.dir).absolute()
    settings.also_written = ["multirun.yaml", "optimization_results.yaml"]
    notes += prepare(settings) + take_in_related(settings)
    _check_composition(overrides, context, config)
    workers = batch_size(config, settings.workers)
    app = {"_target_": "hydra.main", "config_name": config.hydra.job.config_name, "overrides": _by_key(overrides.fixed)}
    with (
        Interruption().watching(as_guest=True) as interruption,
        assemble(
            settings, Details(notes=notes, trainable=app, override_keys=overrides.keys), workers=workers, began=began
        ) as study,
    ):
        write_own(folder / "multirun.yaml", OmegaConf.to_yaml(config))
        _announce(study, notes, folder, workers)
        study.say = log.warning
        if settings.progress is not False:
            study.listeners.append(_log_trial)
        if optunas.max_failure_rate is not None:
            study.listeners.append(_failure_limit(study, optunas.max_failure_rate))
        task = HydraJob(function, study.goal, interruption)
        backend = functools.partial(LauncherBackend, study, task, context, config, overrides.of, workers, interruption)
        run_study(study, backend, interruption)
        _write_results(study.record, folder)
    _conclude(study, folder, interruption)


def _by_key(lines: Sequence[str]) -> dict[str, str]:
    return {key: text for key, _, text in (line.partition("=") for line in lines)}


def _check_composition(overrides: SweptOverrides, context: HydraContext, config: DictConfig) -> None:
    """Refuses a misspelt key or option. A point that fails among others that compose is left to fail as a trial."""
    space, loader = overrides.space, context.config_loader
    choices = {name: parameter for name, parameter in space.parameters.items() if isinstance(parameter, Choice)}
    groups = [choice for name, choice in choices.items() if loader.get_group_options(name.partition("@")[0])]
    errors = []
    probes = max((group.levels for group in groups), default=1)
    for k in range(probes):
        chosen = {name: choice.values[k % choice.levels] for name, choice in choices.items()}
        try:
            loader.load_sweep_config(config, overrides.of(space.complete(chosen)))
        except MissingConfigException:
            raise
        except CompactHydraException as error:
            errors.append(error)
    if len(errors) == probes:
        raise errors[0]


def _announce(study: Study, notes: Sequence[str], folder: Path, workers: int) -> None:
    record = study.record
    done = f", {len(record.finished)} done already" * bool(record.finished)
    log.info(f"Thalweg: {record.header['searcher']}, {record.budget} trials{done}, {workers} at once, in {folder}")
    for name, parameter in study.searcher.space.parameters.items():
        log.info(f"  {name}: {parameter.describe()}")
    for note in notes:
        log.warning(_in_hydras_words(note))


def _log_trial(record: Record, point: Point) -> None:
    start = f"[{len(record.finished)}/{record.budget}] trial {point.number}"
    if point.status == "failed":
        log.warning(f"{start} failed: {_in_hydras_words(brief(point.message))}")
    else:
        value = ", ".join(map(brief, point.values))
        log.info(f"{start}{' stopped at' * (point.status == 'stopped')}: {value}  {status(record)}")


def _failure_limit(study: Study, rate: float) -> Listener:
    earlier = study.record.failed

    def listen(record: Record, point: Point) -> None:
        if point.status == "failed" and record.failed - earlier > rate * record.budget:
            study.give_up(f"More trials failed than max_failure_rate={rate:g} allows, the last with: {point.message}")

    return listen


def _write_results(record: Record, folder: Path) -> None:
    """In the file and the form of the Optuna sweeper, for the scripts that read those."""
    results: dict[str, Any] = {"name": "thalweg"}
    if record.objectives.several:
        results["solutions"] = [{"params": point.params, "values": point.values} for point in record.front]
    elif record.best:
        results |= {"best_params": record.best.params, "best_value": record.best.value}
    write_own(folder / "optimization_results.yaml", yaml.safe_dump(results, sort_keys=False))


def _conclude(study: Study, folder: Path, interruption: Interruption) -> None:
    record = study.record
    if study.reason == "interrupted":
        resume = shlex.quote(f"hydra.sweep.dir={_hydra_path(folder)}")
        print(f"\nInterrupted after {len(record.finished)} of {record.budget} trials, all saved.", file=sys.stderr)
        print(f"To go on, run the same command with: {resume}", file=sys.stderr)
        raise SystemExit(128 + (interruption.signal or signal.SIGINT))
    if study.trouble or (record.finished and record.failed == len(record.finished)):
        raise InputError(study.trouble or record.why_no_winner())
    print_closing_table(summarise(record))
    if not record.has_answer:
        print(record.why_no_winner())
    print(f"\nReport: {folder / 'report.html'}")


def _hydra_path(path: Path) -> str:
    return str(path) if re.fullmatch(r"[\w/.-]+", str(path), re.ASCII) else f'"{path}"'
