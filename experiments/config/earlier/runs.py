"""Earlier results from a run of our own, which says what it measured, in which space, and after how many epochs."""

import math
from collections.abc import Sequence
from typing import Any

from thalweg.errors import InputError
from thalweg.experiments.analysis.trials import trials_of
from thalweg.experiments.runs.events import EarlierResult
from thalweg.experiments.runs.record import Record
from thalweg.searchers.history import Trial
from thalweg.trainables.job import Goal


def check_mode(source: object, its_mode: Any, mode: Any) -> None:
    if its_mode != mode:
        raise InputError(f"{source} ran with mode={its_mode}, so it cannot start one with mode={mode}.")


def results_of_run(
    record: Record, source: object, metric: Any, mode: Any, trials: Sequence[Trial] | None = None
) -> tuple[list[EarlierResult], str]:
    """The results, and a remark or "". `trials` are a Result's, whose parameters may be objects."""
    goal, is_folder, remark = Goal.of(metric, mode), trials is None, ""
    names, theirs = goal.value_names, record.goal.value_names
    trials = trials_of(record) if trials is None else trials
    ended = [trials[p.number] for p in record.finished if p.status != "stopped" and p.number not in record.unlike]
    measured = {
        trial.number: trial.metrics | dict(zip(theirs, trial.values, strict=True)) for trial in ended if trial.values
    }
    recorded = dict.fromkeys([*theirs, *(name for metrics in measured.values() for name in metrics)])
    if missing := [name for name in names if name not in recorded]:
        if len(names) != len(theirs) or (metric and record.header.get("metric") not in (None, "value")):
            raise InputError(
                f"{source} recorded {', '.join(recorded):.200}, and not {missing[0]}. "
                "Set metric= to one of those, or leave it out of warm_start."
            )
        # One of the two searches does not name what it measures, so they may well agree.
        remark = f"{source} recorded {', '.join(theirs)}, which is taken for this search's {', '.join(names)}."
        names = theirs
    if names == theirs and not goal.names and record.header["mode"] != mode:
        if is_folder:
            check_mode(source, record.header["mode"], mode)
        remark = f"{remark} {source} ran with mode={record.header['mode']}, and its values are taken as they are."

    rows = [row.copy() for row in record.earlier] if names == theirs and is_folder else []
    for trial in ended:
        row = EarlierResult(params=trial.params, value=None, constraints=list(trial.constraints))
        if trial.values:
            values = [measured[trial.number].get(name, math.nan) for name in names]
            if not all(map(math.isfinite, values)):
                continue
            row["value"] = values if goal.names else values[0]
        if epochs := _length_of(record, trial):
            row["epochs"] = epochs
        rows.append(row)
    return rows, remark.strip()


def _length_of(record: Record, trial: Trial) -> int:
    if isinstance(record.max_epochs, str) and record.longest_training:
        return int(trial.params.get(record.max_epochs, 0))
    return record.usual_length
