"""Advice on what to change before the next search. docs/benchmarks/advice.md gives the accuracy of each kind."""

import contextlib
import weakref
from typing import Literal, NotRequired, TypedDict

import numpy as np

from thalweg.experiments.analysis.advice.bounds import Bound, crowded_bounds
from thalweg.experiments.analysis.advice.command import command_for
from thalweg.experiments.analysis.advice.evidence import MIN_TRIALS, Evidence
from thalweg.experiments.analysis.advice.idle import idle_axes
from thalweg.experiments.analysis.advice.improvement import late_improvement
from thalweg.experiments.runs.record import Record
from thalweg.searchers.base import one_thread

# Stop reason -> the config key to raise. After any other stop reason, more trials would not help.
_LIMITS = {"budget": "budget", "time": "time_budget", "epochs": "epoch_budget"}


class Advice(TypedDict):
    """One piece of advice, as stored in summary.json."""

    kind: Literal["bound", "no_effect", "still_improving"]
    parameter: str | None
    text: str
    command: NotRequired[str]  # follows all the advice on parameters at once, so those pieces share it


# A cache: the summary, the report and the closing table all request the advice, and fitting the models is slow.
_latest: weakref.WeakKeyDictionary[Record, tuple[object, list[Advice]]] = weakref.WeakKeyDictionary()


def advice_on(record: Record) -> list[Advice]:
    state = len(record.finished), len(record.endings), record.reason, record.revisions, len(record.requests)
    if record not in _latest or _latest[record][0] != state:
        _latest[record] = state, _worked_out(record)
    return list(_latest[record][1])


def _worked_out(record: Record) -> list[Advice]:
    complete = [point for point in record.finished if point.status == "complete"]
    if len(complete) < MIN_TRIALS:
        return []
    outcomes = {(*point.values, *point.constraints) for point in complete}
    if len(outcomes) == 1 and len(complete) == len(record.finished):
        text = "The parameters made no difference: all trials gave the same value. Check that the objective uses them."
        return [Advice(kind="no_effect", parameter=None, text=text)]

    advice: list[Advice] = []
    with one_thread(), np.errstate(all="ignore"):
        with contextlib.suppress(np.linalg.LinAlgError):  # no parameter advice if a model cannot be fitted
            if (evidence := Evidence.of(record)) is not None:
                advice += _on_parameters(evidence)
        if record.reason in _LIMITS and (how := late_improvement(record)):
            text = f"The search was still improving at its end: {how}. Go on with a larger {_LIMITS[record.reason]}."
            advice.append(Advice(kind="still_improving", parameter=None, text=text))
    return advice


def _on_parameters(evidence: Evidence) -> list[Advice]:
    bounds, idle = list(crowded_bounds(evidence)), list(idle_axes(evidence))
    advice = [*map(_widen, bounds), *(_fix(evidence.space.axes[axis].label) for axis in idle)]
    if command := command_for(evidence, bounds, idle):
        for piece in advice:
            piece["command"] = command
    return advice


def _widen(bound: Bound) -> Advice:
    side, beyond = ("upper", "above") if bound.is_upper else ("lower", "below")
    text = (
        f"The best trials crowd the {side} bound of {bound.name}, {bound.value:g}. "
        f"Widen its range, if it can go {beyond} that."
    )
    return Advice(kind="bound", parameter=bound.name, text=text)


def _fix(name: str) -> Advice:
    text = f"{name} made no difference that these trials can show. Check that it is used, or fix it at one value."
    return Advice(kind="no_effect", parameter=name, text=text)
