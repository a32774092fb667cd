"""`minimize`: a whole search from Python."""

from __future__ import annotations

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

    The objective returns a number, a pair of that and its measured constraints, or a dict of metrics. If it raises
    or gives NaN, that trial fails and the search goes on. With a list of modes it returns a number for each, in order
    or by name, and the result has a `front`. `budget` is 100 trials unless `epoch_budget` is given.
    Each callback gets every finished trial, and stops the search by returning True. With `output_dir` the run is
    journalled, and the same call goes on from there, with `revise=True` even in a changed space.
    `progress` is on by default on a terminal and in a notebook.
    An interrupt raises KeyboardInterrupt, but in a notebook it returns the result so far.
    Other keywords mean what they do as config keys, or are options of the searcher.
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
