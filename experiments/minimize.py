"""`minimize`: a whole search from Python."""

from __future__ import annotations

import contextlib
import inspect
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from thalweg.errors import InputError, unknown
from thalweg.experiments.analysis.trials import filled
from thalweg.experiments.assembly import assemble, conduct
from thalweg.experiments.config.earlier.sources import earlier_results
from thalweg.experiments.config.schema import ClusterConfig
from thalweg.experiments.execution.backend import Hardware, Workload, open_venue, pickled
from thalweg.experiments.reports.live.notebook import in_notebook, progress_in_notebook
from thalweg.experiments.reports.live.progress import progress as progress_display
from thalweg.experiments.result import Result
from thalweg.experiments.runs.record import Point, Record
from thalweg.experiments.study.settings import Search
from thalweg.experiments.study.study import Limits, Listener, Study
from thalweg.searchers.base import Searcher
from thalweg.searchers.history import Trial
from thalweg.searchers.measures import Measure
from thalweg.searchers.registry import options_of, searcher_class
from thalweg.searchers.space import Space
from thalweg.searchers.space.constraints.region import Constraint
from thalweg.searchers.space.parameters import Choice
from thalweg.trainables.workers.interruption import Interruption
from thalweg.values import as_number, as_whole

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
    measure: str = "mean",
    constraint_measure: str = "mean",
    measure_level: float = 0.9,
    measure_mix: float = 0.5,
    measure_threshold: float = 0.0,
    scheduler: str | Mapping[str, Any] | None = None,
    max_epochs: int | None = None,
    epoch_budget: int | None = None,
    time_budget: float | None = None,
    target: float | None = None,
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
    warm_start: Any = None,
    **options: Any,
) -> Result:
    """Searches `space` for the parameters at which `objective` is lowest, or highest with `mode="max"`.

    The objective returns a number, a pair of that and its measured constraints, or a dict of metrics. If it raises
    or gives NaN, that trial fails and the search goes on. With a list of modes it returns a number for each, in order
    or by name, and the result has a `front`. `budget` is 100 trials unless `epoch_budget` is given.
    Each callback gets every finished trial, and stops the search by returning True. With `output_dir` the run is
    journalled, and the same call goes on from there. `progress` is on by default on a terminal and in a notebook.
    An interrupt raises KeyboardInterrupt, but in a notebook it returns the result so far.
    Other keywords mean what they do as config keys, or are options of the searcher.
    """
    began = time.monotonic()
    if not callable(objective):
        raise InputError(f"The objective must be a function of the parameters, not {objective!r:.80}.")
    _check_options(searcher, options)
    scheduler_options = _group("scheduler", scheduler, "none")
    search = Search(
        space=space if isinstance(space, Space) else Space(space),
        searcher=searcher,
        searcher_name=searcher if isinstance(searcher, str) else searcher.__name__,
        options=options,
        budget=_count("budget", budget),
        seed=seed,
        metric=metric,
        mode=mode,
        worst=worst,
        constraints=constraints,
        measured=bool(measured),
        noisy=bool(noisy),
        repeats=_count("repeats", repeats) or 1,
        measure=Measure(measure, measure_level, measure_mix, measure_threshold),
        constraint_measure=Measure(constraint_measure, measure_level, measure_mix),
        scheduler=scheduler_options.pop("name"),
        scheduler_options=scheduler_options,
        max_epochs=_count("max_epochs", max_epochs),
        retry_failed=retry_failed,
        checkpoint_every=_amount("checkpoint_every", checkpoint_every),
        limits=Limits(
            seconds=_amount("time_budget", time_budget),
            target=_amount("target", target),
            epochs=_count("epoch_budget", epoch_budget),
        ),
    )
    notes = search.check()
    search.earlier, skipped = earlier_results(warm_start, search.space, search.metric, search.mode)
    notes += [skipped] if skipped else []
    sizes = _amount("cpus_per_trial", cpus_per_trial), _amount("gpus_per_trial", gpus_per_trial)
    hardware = _hardware(cluster, _count("workers", workers), *sizes)
    timeout = _amount("trial_timeout", trial_timeout)
    hardware, workload = _placed(objective, search.space, hardware, isolate, timeout, notes)
    for note in notes:
        warnings.warn(note, stacklevel=2)

    folder = Path(output_dir) if output_dir else None
    name = getattr(objective, "__name__", "objective")
    with contextlib.ExitStack() as stack:
        interruption = stack.enter_context(Interruption().watching(as_guest=True))
        venue = stack.enter_context(contextlib.closing(open_venue(hardware)))
        study = stack.enter_context(assemble(search, {"name": name}, folder, workers=venue.workers, began=began))
        study.say = lambda remark: warnings.warn(remark, stacklevel=1)
        if callbacks:
            study.listeners.append(_calling([callbacks] if callable(callbacks) else callbacks, study, interruption))
        if (in_notebook() or sys.stderr.isatty()) if progress is None else progress:
            display = (
                progress_in_notebook(study.record) if in_notebook() else progress_display(study.record, sys.stderr)
            )
            study.listeners.append(stack.enter_context(display).update)
        conduct(study, venue, workload, interruption)
    if interruption.signal == signal.SIGTERM:
        signal.raise_signal(signal.SIGTERM)  # everything is saved, so it may now do what it was sent for
    if study.reason == "interrupted" or interruption.signal:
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


def _check_options(searcher: Any, options: Mapping[str, Any]) -> None:
    """A keyword that is no option of the searcher may as well be a slip for one of `minimize`'s own."""
    if not (isinstance(searcher, str) or (isinstance(searcher, type) and issubclass(searcher, Searcher))):
        raise InputError(f"searcher must be a name or a subclass of Searcher, not {searcher!r:.80}. Try 'auto'.")
    if searcher == "auto" and not options:
        return
    own = options_of(searcher_class(searcher) if isinstance(searcher, str) else searcher)
    if searcher == "auto":  # which stands for these on permutations
        own |= options_of(searcher_class("annealing")) | options_of(searcher_class("genetic"))
    for name in options:
        if name not in own:
            keywords = set(inspect.signature(minimize).parameters) - {"options"}
            raise unknown(f"keyword, or option of the searcher '{searcher}':", name, {*own, *keywords})


def _count(name: str, value: Any) -> int | None:
    if value is None:
        return None
    if (count := as_whole(value)) is None or count < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r:.80}.")
    return count


def _amount(name: str, value: Any) -> float | None:
    if value is None:
        return None
    if (number := as_number(value)) is None:
        raise InputError(f"{name} must be a number, not {value!r:.80}.")
    return number


def _group(key: str, given: Any, default: str) -> dict[str, Any]:
    """A config group, given as its name or as a dict of its keys."""
    if not (given is None or isinstance(given, (str, Mapping))):
        raise InputError(f"{key} must be a name, or a dict with a name and options, not {given!r:.80}.")
    return {"name": default, **given} if isinstance(given, Mapping) else {"name": given or default}


def _hardware(cluster: Any, workers: int | None, cpus: float | None, gpus: float | None) -> Hardware:
    side_by_side = (workers or 1) > 1 or cpus is not None or gpus is not None
    keys = _group("cluster", cluster, "local" if side_by_side or cluster else "none")
    if ":" in keys["name"]:
        keys |= {"name": "attach", "address": keys["name"]}
    if keys["name"] not in ("local", "attach", "none"):
        raise unknown("cluster", keys["name"], ("local", "attach", "none"))
    if stray := keys.keys() - vars(ClusterConfig()).keys():
        raise unknown("key of cluster:", min(stray), vars(ClusterConfig()))
    if keys["name"] == "none" and side_by_side:
        raise InputError("workers=, cpus_per_trial= and gpus_per_trial= need Ray. Drop cluster='none'.")
    return Hardware(ClusterConfig(**keys), workers, cpus, gpus)


def _placed(
    objective: Any, space: Space, hardware: Hardware, isolate: bool, timeout: float | None, notes: list[str]
) -> tuple[Hardware, Workload]:
    """Pickles an objective that has to run in another process. One that cannot travel to a worker stays here."""
    on_ray = hardware.cluster.name != "none"
    if not (on_ray or isolate or timeout):
        return hardware, Workload(objective, capture=False)
    try:
        parcel = pickled(objective)
        pickled([p.values for p in space.parameters.values() if isinstance(p, Choice)])  # they travel with each job
    except Exception as error:
        cause = f"The objective cannot be sent to another process with its parameters ({type(error).__name__}: {error})"
        if isolate or timeout:
            raise InputError(f"{cause}. Make that object inside it, or drop isolate= and trial_timeout=.") from None
        notes.append(f"{cause}, so its trials run here one at a time, whatever workers= says.")
        return Hardware(), Workload(objective, capture=False)
    return hardware, Workload(parcel, timeout=timeout, isolate=isolate or not on_ray, capture=False)


def _calling(callbacks: Sequence[Callable[[Trial], Any]], study: Study, interruption: Interruption) -> Listener:
    def listen(record: Record, point: Point) -> None:
        study.hear()
        trial = filled(study.searcher.trials[point.number], point, record)
        for callback in callbacks:
            with interruption.allowed():
                if callback(trial):
                    study.reason = "callback"

    return listen
