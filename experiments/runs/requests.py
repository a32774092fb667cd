"""Requests to steer a run. Each is a file in the run's folder until the study has journalled it."""

import contextlib
import json
import os
import secrets
import time
from pathlib import Path
from typing import Any, cast

from thalweg.errors import InputError
from thalweg.experiments.runs.events import Request
from thalweg.experiments.runs.folder import write_whole
from thalweg.experiments.runs.record import Record
from thalweg.experiments.runs.steered import VOIDED
from thalweg.trainables.checkpoints.store import STEERING, stop_request

ACTIONS = ("add", "stop", "void", "retry", "budget", "finish")


def _file_of(request: Request, folder: Path) -> Path:
    """A worker looks for the stop of its own trial by name."""
    name = stop_request(request["trial"]) if request["action"] == "stop" else f"{STEERING}/{request['id']}.json"
    return folder / name


def send(folder: Path, action: str, **fields: Any) -> None:
    request = cast(Request, {"id": f"{time.time_ns()}-{secrets.token_hex(4)}", "action": action, **fields})
    try:
        (folder / STEERING).mkdir(exist_ok=True)
        write_whole(_file_of(request, folder), json.dumps(request))
    except OSError as error:
        raise InputError(f"The request cannot be written in {folder} ({error.strerror}).") from None


def requests_in(folder: Path) -> list[Request]:
    """The oldest first."""
    found = []
    with contextlib.suppress(OSError):
        for name in os.listdir(folder / STEERING):
            with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
                if name.endswith(".json") and (request := json.loads((folder / STEERING / name).read_text()))["id"]:
                    found += [request] * (request["action"] in ACTIONS)
    return sorted(found, key=lambda request: request["id"])


def waiting(record: Record, folder: Path) -> list[Request]:
    return [request for request in requests_in(folder) if request["id"] not in record.requests]


def forget(request: Request, folder: Path) -> None:
    _file_of(request, folder).unlink(missing_ok=True)


def objection_to(request: Request, record: Record) -> str:
    """Why the run cannot do this as it stands, or "". Its sender asks at once, and the study asks again."""
    action = request["action"]
    if action == "budget" and request["budget"] < len(record.points):
        return f"The run has {len(record.points)} trials already. Give a budget of at least that, or use finish."
    if action == "add":
        same = next((p for p in record.points if p.params == request["params"] and not p.outside), None)
        return f"Trial {same.number} has this point already. To run it again, use retry." if same else ""
    if "trial" not in request:
        return ""
    if not 0 <= (number := request["trial"]) < len(record.points):
        return f"There is no trial {number}. The run has {len(record.points)} so far, counted from 0."
    point = record.points[number]
    if action == "stop":
        can_stop = point.status == "pending" or number in record.paused
        return "" if can_stop else f"Trial {number} has ended. To strike out its result, use void."
    if point.status == "pending":
        return f"Trial {number} has no result yet. To end it, use stop."
    if point.outside and not (action == "retry" and point.outside == VOIDED):
        return f"Trial {number} does not count as it is: {point.outside}."
    return ""
