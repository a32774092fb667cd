"""`thalweg check`: finds out in a minute what would otherwise spoil a night."""

import argparse
import dataclasses
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from thalweg.errors import InputError
from thalweg.experiments.cli.run import described, prepared, stored_run, workload_of
from thalweg.experiments.config.compose import compose
from thalweg.experiments.config.overrides import expand
from thalweg.experiments.config.problem import Problem
from thalweg.experiments.config.schema import Config
from thalweg.experiments.execution.backend import Machines, Workload
from thalweg.experiments.execution.cluster.settings import environment
from thalweg.experiments.execution.tune import resources
from thalweg.experiments.execution.tune.backend import RayCluster
from thalweg.experiments.reports.live.progress import duration
from thalweg.experiments.reports.wandb import settings as wandb_settings
from thalweg.experiments.runs.record import Record
from thalweg.trainables.job import MAX_CLOSING_REPORTS, Goal, Job, Outcome
from thalweg.trainables.workers.interruption import Interruption
from thalweg.trainables.workers.isolated import IsolatedHost
from thalweg.trainables.workers.short_trial import ShortTrial, short_trial, versions

LOG_LINES = 15


def main(arguments: Sequence[str]) -> int:
    parser = argparse.ArgumentParser("thalweg check", description="Tries a run's set-up with one short trial.")
    parser.add_argument("overrides", nargs="*", help="those of the run")
    parser.add_argument("--config-dir", "-cd", type=Path, help="the folder of your own Hydra configs")
    parser.add_argument("--seconds", type=float, default=120.0, help="after which the trial is ended (120)")
    options = parser.parse_intermixed_args(arguments)
    if not 0 < options.seconds < math.inf:
        raise InputError(f"--seconds must be above 0, not {options.seconds:g}.")
    (overrides,), _ = expand(options.overrides, False, options.config_dir)
    with Interruption().watching():
        return check(compose(overrides, options.config_dir), options.seconds)


def check(requested: Config, seconds: float) -> int:
    """Returns 1 if a trial failed. It writes no run's folder and sends nothing to W&B."""
    stored = stored_run(requested)
    with prepared(requested, stored) as (problem, machines, *_):
        config = problem.config
        notes = machines.notes if isinstance(machines, RayCluster) else []
        destination = wandb_settings.destination(config.tracker, Path(config.resume) if config.resume else None)
        print(*described(problem), *notes, f"W&B: {destination}", sep="\n", flush=True)
        if isinstance(machines, RayCluster):
            differing = differing_versions()
            print("Versions differ from this node's:" if differing else "Versions: the same on every node.", flush=True)
            print("".join(f"  {line}\n" for line in differing), end="")

        job = _first_job(problem)
        epochs = _whole_epochs(problem, job)
        workload = dataclasses.replace(workload_of(problem), timeout=seconds)
        goal = Goal.of(config.metric, config.mode, config.measured)
        may_cut = epochs is not None
        kinds = try_each_kind(machines, workload, goal, job, problem.needs.is_network, may_cut)
    for kind in kinds:
        print(f"Trial on {kind.name}: {_account(kind.trial, seconds)}")
    if any(_has_failed(kind.trial, seconds) for kind in kinds):
        return 1
    print(_expected_length(problem, machines, stored, kinds, epochs, seconds))
    return 0


def _first_job(problem: Problem) -> Job:
    config = problem.config
    with closing(problem.settings().new_searcher()) as searcher:
        trial = searcher.ask()
    if trial is None:
        raise InputError("The space has no point that meets its constraints.")
    epochs = problem.settings().epochs_of(trial.params)
    last_report = epochs and epochs + MAX_CLOSING_REPORTS + 1
    return Job(0, 0, trial.params, config.seed, run_id="check", max_epochs=epochs, last_report=last_report)


def _whole_epochs(problem: Problem, job: Job) -> int | None:
    if problem.needs.resolve is None:
        return job.max_epochs
    own: int = problem.needs.resolve(job.params, problem.trainable.get("epochs"))["epochs"]
    return min(own, job.max_epochs or own)


def _ran_out_of_time(trial: ShortTrial, limit: float) -> bool:
    return trial.outcome.status == "failed" and trial.outcome.seconds >= limit


def _has_failed(trial: ShortTrial, limit: float) -> bool:
    return trial.outcome.status == "failed" and not _ran_out_of_time(trial, limit)


def _account(trial: ShortTrial, limit: float) -> str:
    outcome, epochs = trial.outcome, len(trial.epoch_ends)
    if _has_failed(trial, limit):
        return "\n    ".join([f"it FAILED. {outcome.message}", *outcome.log.splitlines()[-LOG_LINES:]])
    scores = ", ".join(f"{value:.6g}" for value in outcome.values)
    if _ran_out_of_time(trial, limit):
        ending = f"It was ended after {limit:g} s and {epochs} epochs."
    elif outcome.status == "stopped":
        ending = f"It was cut after {epochs} epochs and {outcome.seconds:.1f} s, at {scores}."
    else:
        ending = f"It gave {scores} in {outcome.seconds:.1f} s."
    return "\n    ".join([f"it ran on {trial.device}.", ending, *outcome.remarks])


def _whole_seconds(trial: ShortTrial, epochs: int | None) -> float:
    """What a whole trial takes. If that is not known, the time that this one ran for."""
    ends = trial.epoch_ends
    if trial.outcome.status == "complete" or epochs is None or len(ends) < 2:
        return trial.outcome.seconds
    return trial.outcome.seconds + (epochs - len(ends)) * (ends[-1] - ends[-2])


def _expected_length(
    problem: Problem, machines: Machines, stored: Record | None, kinds: list[Kind], epochs: int | None, limit: float
) -> str:
    config = problem.config
    trials = ((config.budget or 0) - (len(stored.finished) if stored else 0)) * (config.repeats or 1)
    if config.epoch_budget and (length := epochs or len(kinds[0].trial.epoch_ends)):
        trials = min(trials, (config.epoch_budget - (stored.epochs if stored else 0)) // length)
    rate = sum(kind.slots / max(_whole_seconds(kind.trial, epochs), 1e-3) for kind in kinds)
    each = sum(kind.slots for kind in kinds) / rate
    seconds = math.ceil(trials / machines.workers) * each
    is_known = all(
        not _ran_out_of_time(kind.trial, limit) or (epochs and len(kind.trial.epoch_ends) > 1) for kind in kinds
    )
    about = "about" if is_known else "more than"
    sentences = [
        f"Expected length: {about} {duration(seconds)}, for {trials} trials of {about} {duration(each)}, "
        f"{machines.workers} at once, if all points cost what this one does."
    ]
    if config.time_budget and config.time_budget < seconds:
        sentences.append(f"time_budget ends it after {duration(config.time_budget)}.")
    if config.scheduler.name != "none" and not config.epoch_budget:
        sentences.append("The scheduler will shorten it.")
    return " ".join(sentences)


QUEUE_SECONDS = 600.0  # for a busy node to find room, and for the objective to load


@dataclass
class Kind:
    """Nodes with the same hardware."""

    name: str
    slots: int
    trial: ShortTrial


def _hardware_of(has: Mapping[str, float]) -> str:
    model = next((name.partition(":")[2] for name in has if name.startswith("accelerator_type:")), "")
    cards = f" and {has['GPU']:g} {model}".rstrip() + " GPUs" if has.get("GPU") else ""
    return f"{has.get('CPU', 0):g} CPUs{cards}"


def try_each_kind(
    machines: Machines, workload: Workload, goal: Goal, job: Job, is_network: bool, may_cut: bool
) -> list[Kind]:
    if not isinstance(machines, RayCluster):
        host = IsolatedHost(workload.trainable, goal, None, timeout=workload.timeout)
        with environment({"WANDB_MODE": "offline"}):
            return [Kind("this machine", 1, short_trial(host, job, [], is_network, may_cut))]

    import ray

    from thalweg.trainables.workers.on_ray import short_trial_on_ray

    kinds: dict[str, dict[str, Mapping[str, float]]] = defaultdict(dict)
    for node, has in resources.node_resources().items():
        if resources.slots({node: has}, machines.request):
            kinds[_hardware_of(has)][node] = has
    assignment = machines.assignment(dataclasses.replace(workload, isolate=True), goal, None)
    sizes = {"num_cpus": machines.request.get("CPU", 0), "num_gpus": machines.request.get("GPU", 0)}
    task: Any = ray.remote(max_calls=1, max_retries=0, **sizes)(short_trial_on_ray)  # type: ignore[call-overload]
    started = {
        name: task.options(scheduling_strategy=resources.on_node(min(nodes))).remote(
            assignment, job, is_network, may_cut
        )
        for name, nodes in kinds.items()
    }
    patience = (workload.timeout or 0) + QUEUE_SECONDS
    return [
        Kind(f"{len(nodes)} x {name}", resources.slots(nodes, machines.request), _answer(started[name], patience))
        for name, nodes in kinds.items()
    ]


def _answer(reference: Any, patience: float) -> ShortTrial:
    import ray

    try:
        trial: ShortTrial = ray.get(reference, timeout=patience)
    except ray.exceptions.RayError as error:
        cause = getattr(error, "cause", None) or error
        message = str(cause) if isinstance(cause, InputError) else f"{type(cause).__name__}: {cause!s:.300}"
        return ShortTrial(Outcome(message=message), [], "")
    return trial


def differing_versions() -> list[str]:
    """A line for each node on which a package of the driver's is missing, or has another version."""
    import ray

    ours, task = versions(), ray.remote(num_cpus=0)(versions)
    others = set(resources.node_resources()) - {ray.get_runtime_context().get_node_id()}
    asked = {node: task.options(scheduling_strategy=resources.on_node(node)).remote() for node in sorted(others)}
    lines = []
    for node, reference in asked.items():
        try:
            differences = _differences(ours, ray.get(reference, timeout=QUEUE_SECONDS))
        except ray.exceptions.RayError:
            differences = ["Thalweg cannot be loaded there"]
        if differences:
            rest = f", and {len(differences) - 10} more" * (len(differences) > 10)
            lines.append(f"{resources.address_of(node)}: {', '.join(differences[:10])}{rest}")
    return lines


def _differences(ours: Mapping[str, str], theirs: Mapping[str, str]) -> list[str]:
    """Other versions come before missing packages, which are often mere tools."""
    changed = [f"{name} {theirs[name]} (here {own})" for name, own in ours.items() if theirs.get(name, own) != own]
    return changed + [f"no {name}" for name in ours if name not in theirs]
