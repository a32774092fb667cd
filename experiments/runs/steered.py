"""What a `steer` event makes of a record."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from thalweg.experiments.runs.events import Steer

if TYPE_CHECKING:
    from thalweg.experiments.runs.record import Point, Record

VOIDED = "it was voided"


def apply_request(record: Record, event: Steer) -> None:
    record.requests[event["id"]] = event
    if "refused" in event:
        return
    action = event["action"]
    if action == "add":
        record.added.append(event["params"])
        _set_budget(record, max(record.budget, len(record.points) + len(record.added)))
    elif action == "budget":
        _set_budget(record, event["budget"])
    elif action == "finish":
        record.is_finishing = True
    elif action == "stop":
        record.points[event["trial"]].is_told_to_stop = True
        record.paused.discard(event["trial"])
    else:
        point = record.points[event["trial"]]
        _take_back(record, point)
        if action == "void":
            point.status, point.outside, point.is_voided = "stopped", VOIDED, True
        else:
            _start_again(record, point)


def _set_budget(record: Record, budget: int) -> None:
    record.unsteered_budget = record.unsteered_budget or record.budget
    record.budget, record.is_finishing = budget, False


def _take_back(record: Record, point: Point) -> None:
    """The searcher's state rests on this result, so it starts over from the others."""
    record.former_winners |= {each.number for each in (record.best, *record.front) if each}
    record.failed -= point.status == "failed"
    record.finished = [other for other in record.finished if other is not point]
    record.endings = [replace(each, outside=VOIDED) if each.number == point.number else each for each in record.endings]
    record.paused.discard(point.number)
    record.start_over()


def _start_again(record: Record, point: Point) -> None:
    point.status, point.message, point.outside, point.values, point.constraints = "pending", "", "", [], []
    point.results, point.verdicts, point.confirmations, point.epochs, point.pauses = {}, {}, {}, {}, []
    point.paid_epochs, point.start_from, point.kills, point.is_voided, point.is_told_to_stop = 0, None, 0, False, False
    point.runs_whole = True
    record.open_jobs += record.repeats
