"""Takes in the requests that wait in a run's folder. Each is journalled before its file goes, so it counts once."""

from collections.abc import Iterator
from typing import cast

from thalweg.experiments.runs import requests
from thalweg.experiments.runs.checkpoints import Checkpoints
from thalweg.experiments.runs.events import Request, Steer
from thalweg.experiments.runs.record import Record
from thalweg.experiments.study.recorder import Recorder
from thalweg.searchers.space.constraints.region import Region
from thalweg.searchers.space.mapping import mapped


def take_requests(recorder: Recorder, region: Region) -> Iterator[Steer]:
    """Gives each event once the record has it."""
    record, folder = recorder.record, recorder.folder
    for request in requests.requests_in(folder) if folder else ():
        assert folder is not None
        if request["id"] not in record.requests:
            event = cast(Steer, {"type": "steer", "t": recorder.now(), **request})
            if objection := _objection_to(request, record, region):
                event["refused"] = objection
            elif request["action"] == "retry":
                Checkpoints(folder).forget({request["trial"]})
            recorder.write(event)
            yield event
        is_for_a_worker = request["action"] == "stop" and "refused" not in record.requests[request["id"]]
        if not (is_for_a_worker and record.points[request["trial"]].status == "pending"):
            requests.forget(request, folder)


def _objection_to(request: Request, record: Record, region: Region) -> str:
    if request["action"] == "stop" and request["trial"] < len(record.points):
        if record.points[request["trial"]].status == "stopped":  # its worker saw the request first
            return ""
    elif request["action"] == "add":
        point, outside, _ = mapped(request["params"], region.space.parameters, region.space)
        if outside or not region.allows(point):
            return f"The point cannot be tried, since {outside or 'it breaks a known constraint'}."
    return requests.objection_to(request, record)
