"""`minimize`: a whole search from Python."""

import contextlib
import functools
import os
import sys
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from thalweg.errors import InputError, unknown
from thalweg.experiments.assembly import (
    assemble,
    open_machines,
    prepare,
    run_from_python,
    say_what_matched,
    take_in_related,
    was_interrupted,
)
from thalweg.experiments.execution.backend import Workload
from thalweg.experiments.reports.live.notebook import in_notebook
from thalweg.experiments.result import Result
from thalweg.experiments.runs.identity import change_of_objective, identity_of
from thalweg.experiments.study.settings import KEYS, ClusterConfig, Settings
from thalweg.searchers.base import Searcher
from thalweg.searchers.history import Trial
from thalweg.searchers.registry import options_of, searcher_class
from thalweg.searchers.space import Space
from thalweg.searchers.space.constraints.region import Constraint
from thalweg.searchers.space.parameters import Choice
from thalweg.searchers.stopping.base import Scheduler
from thalweg.trainables.workers.interruption import Interruption
from thalweg.trainables.workers.pickling import pickled, pickled_with_script
from thalweg.trainables.workers.rank import join_if_rank

__all__ = ["Result", "minimize"]


def minimize(
    objective: Callable[[dict[str, Any]], Any],
    space: Mapping[str, Any],
    searcher: str | type[Searcher] = "auto",
    budget: int | None = None,
    seed: int = 0,
    *,
    mode: str | Sequence[str] = "min",
    metric: str | Sequence[str] | None = None,
    worst: Sequence[float | None] | None = None,
    constraints: Constraint | Sequence[Constraint] = (),
    measured: bool = False,
    noisy: bool = False,
    repeats: int = 1,
    shared_seeds: bool = False,
    measure: str = "mean",
    constraint_measure: str = "mean",
    measure_level: float = 0.9,
    measure_mix: float = 0.5,
    measure_threshold: float = 0.0,
    scheduler: str | type[Scheduler] | Mapping[str, Any] | None = None,
    max_epochs: int | str | None = None,
    epoch_budget: int | None = None,
    time_budget: float | None = None,
    target: float | None = None,
    patience: int | None = None,
    confirm: int | None = None,
    workers: int | None = None,
    cluster: str | Mapping[str, Any] | None = None,
    cpus_per_trial: float | None = None,
    gpus_per_trial: float | None = None,
    trial_timeout: float | None = None,
    isolate: bool = False,
    checkpoint_every: float | None = None,
    callbacks: Sequence[Callable[[Trial], Any]] = (),
    progress: bool | None = None,
    output_dir: str | os.PathLike[str] | None = None,
    retry_failed: bool = False,
    revise: bool = False,
    warm_start: Any = None,
    related: Any = None,
    checkpoint_space: str | int | None = None,
    give_up_after: int | None = None,
    name: str | None = None,
    sync: bool = True,
    tracker: str | Mapping[str, Any] | None = None,
    **options: Any,
) -> Result:
    """Searches `space` for the parameters at which `objective` is lowest, or highest with `mode="max"`.

    Ctrl-C raises KeyboardInterrupt, but in a notebook it returns the result so far.

    Args:
        objective: A function of a dict of parameters. It returns a number, a dict of metrics, or a pair of a number and
            its measured constraints. If it returns nothing, its last `report` counts. If it raises or gives NaN, that
            trial fails and the search goes on.
        space: A dict from names to `Float`, `Int`, `Choice` or `Permutation`.
        searcher: The method that chooses the points: a name, a class, or a dict of a name and options.
        budget: How many trials to run, counting those already in `output_dir`. It is 100 unless `epoch_budget` is
            given.
        seed: The seed of the searcher, and of the trials.
        mode: "min" or "max", or a list with one for each objective.
        metric: The name of the number that counts. With a list of names, the result has a `front`.
        worst: For each of several objectives, the worst value of interest.
        constraints: Conditions on the parameters that no trial breaks, as text such as "a <= b" or as functions.
        measured: Whether the objective also returns constraints that it measured. Each is met at 0 or below.
        noisy: Whether the same point can give different values. A model of all results then chooses the winner.
        repeats: How often each point is evaluated, each time with another seed.
        shared_seeds: Whether all points get the same seeds for their repeats.
        measure: How the repeats' values are summed up: "mean", "variance", "mean_variance", "cvar" or "chance".
        constraint_measure: The same for the repeats' constraints.
        measure_level: The level of "chance" and "cvar".
        measure_mix: The weight of the mean in "mean_variance".
        measure_threshold: The value from which "chance" counts a repeat.
        scheduler: The rule that ends poor trainings early: "auto", "asha", a `Scheduler` class, or a dict of a name and
            options. The objective has to call `report` after each epoch.
        max_epochs: How many epochs a whole training has, or the name of the parameter that says.
        epoch_budget: How many epochs all trials may train together.
        time_budget: The seconds after which no new trial starts.
        target: A value that is good enough to end the search.
        patience: After how many trials in a row without a gain the search ends.
        confirm: On how many new seeds the winner and its rivals are trained again after the search.
        workers: The most trials that run at once. More than one needs Ray, which is started for you.
        cluster: "local" starts Ray, "attach" or an address joins one, and "none" does without.
        cpus_per_trial: The cores that each trial takes.
        gpus_per_trial: The GPUs, or the share of one, that each trial takes.
        trial_timeout: The seconds after which a trial fails.
        isolate: Whether each trial gets a new process.
        checkpoint_every: The least seconds between two checkpoints of a trial. 0 saves at every report.
        callbacks: Functions that get each finished trial, and end the search by returning True.
        progress: Whether a progress bar is shown. By default it is, on a terminal and in a notebook.
        output_dir: The run's folder. Every result is written there, and the same call goes on from it.
        retry_failed: Whether a resume runs the failed trials again.
        revise: Whether a resume may change the space and the known constraints.
        warm_start: Earlier results of the same problem, which cost no budget: a run's folder, a CSV file, a `Result`, a
            table, an Optuna study, or a list of these.
        related: Earlier searches on other data or another model, in the same forms.
        checkpoint_space: The most disk that the run's checkpoints take, such as "200GB".
        give_up_after: How many trials may fail before the first one succeeds. By default there is no limit.
        name: The name of the search, in its reports and in W&B.
        sync: Whether each result is on the disk before the search goes on. False syncs once a second.
        tracker: "wandb" logs the run to Weights & Biases. A dict also takes its `project`, `entity` and `mode`.
        **options: Options of the searcher.

    Returns:
        The trials, and the best of them.

    Raises:
        InputError: An argument is wrong. The message names the cause and the fix.

    Example:
        ```python
        import thalweg as tw

        space = {"lr": tw.Float(1e-4, 1, log=True), "layers": tw.Int(1, 5)}
        result = tw.minimize(lambda p: (p["lr"] - 0.03) ** 2 + p["layers"], space, budget=20)
        print(result.best_params, result.best_value)
        ```
    """
    given, began = dict(locals()), time.monotonic()
    if not callable(objective):
        raise InputError(f"The objective must be a function of the parameters, not {objective!r:.80}.")
    join_if_rank(objective)
    settings = Settings.of(space if isinstance(space, Space) else Space(space), given)
    settings.name = settings.name or getattr(objective, "__name__", "objective")
    _add_options(settings, options)
    settings.also_written = ["*weights-*.pt"] if hasattr(objective, "weights") else []
    settings.also_written += ["logs/[0-9]*.log"] if settings.cluster.name != "none" else []
    if settings.cluster.name == "none" and (cpus_per_trial, gpus_per_trial) != (None, None):
        raise InputError("cpus_per_trial= and gpus_per_trial= need Ray. Drop cluster='none'.")
    notes = prepare(settings)
    say_what_matched(matches := take_in_related(settings))
    workload = _workload_of(objective, settings, notes)
    for note in notes:
        warnings.warn(note, stacklevel=2)

    identity = identity_of(objective)
    with (
        Interruption().watching(as_guest=True) as interruption,
        contextlib.closing(open_machines(settings)) as machines,
        assemble(settings, {"objective": identity, "notes": matches}, workers=machines.workers, began=began) as study,
    ):
        header = study.record.header
        if (name is None or name != header["name"]) and (change := change_of_objective(header, identity)):
            warnings.warn(
                f"The {len(study.record.finished)} results in {study.folder} came from {change}, and count as they "
                f"are. For another problem, give another output_dir. For the same, add name={header['name']!r}.",
                stacklevel=2,
            )
        shows_progress = (in_notebook() or sys.stderr.isatty()) if progress is None else progress
        backend = functools.partial(machines.backend, study, workload, interruption)
        run_from_python(study, backend, interruption, shows_progress)
    if was_interrupted(study, interruption):
        if not in_notebook():
            raise KeyboardInterrupt
        # An exception would leave the cell's variable unset, and the trials out of reach.
        warnings.warn(
            f"Interrupted. The result holds the {len(study.record.finished)} trials that ended.", stacklevel=2
        )
        return Result.of(study.record, study.searcher.trials)
    if study.trouble:
        raise InputError(study.trouble)
    if study.record.finished and not study.record.has_answer:
        warnings.warn(study.record.why_no_winner(), stacklevel=2)
    return Result.of(study.record, study.searcher.trials)


def _add_options(settings: Settings, options: Mapping[str, Any]) -> None:
    """A keyword that is no option of the searcher may as well be a slip for one of `minimize`'s own."""
    if not options:
        return
    kind = settings.searcher.kind
    own = options_of(searcher_class(kind) if isinstance(kind, str) else kind)
    if kind == "auto":  # which stands for these on permutations
        own |= options_of(searcher_class("annealing")) | options_of(searcher_class("genetic"))
    for name in options:
        if name not in own:
            raise unknown(f"keyword, or option of the searcher '{kind}':", name, {*own, *KEYS})
    settings.searcher.options.update(options)


def _workload_of(objective: Any, settings: Settings, notes: list[str]) -> Workload:
    """Pickles an objective that has to run in another process. One that cannot travel to a worker stays here."""
    on_ray, isolate, timeout = settings.cluster.name != "none", settings.isolate, settings.trial_timeout
    if not (on_ray or isolate or timeout):
        return Workload(objective, capture=False)
    try:
        parcel = pickled_with_script(objective)
        # Choices travel with each job.
        pickled([p.values for p in settings.space.parameters.values() if isinstance(p, Choice)])
    except Exception as error:
        cause = f"The objective cannot be sent to another process with its parameters ({type(error).__name__}: {error})"
        if isolate or timeout:
            raise InputError(f"{cause}. Make that object inside it, or drop isolate= and trial_timeout=.") from None
        notes.append(f"{cause}, so its trials run here one at a time, whatever workers= says.")
        settings.cluster = ClusterConfig("none")
        return Workload(objective, capture=False)
    return Workload(parcel, timeout=timeout, isolate=isolate or not on_ray, capture=False)
