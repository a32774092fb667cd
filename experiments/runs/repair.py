"""Goes on from a damaged journal, with all of its lines that are whole."""

import itertools
import re
import shutil
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from thalweg.errors import InputError
from thalweg.experiments.runs import journal
from thalweg.experiments.runs.checkpoints import Checkpoints
from thalweg.experiments.runs.events import Event, Header
from thalweg.experiments.runs.folder import write_whole
from thalweg.experiments.runs.record import Record
from thalweg.experiments.runs.requests import objection_to
from thalweg.experiments.runs.revision import FORBIDDEN
from thalweg.searchers.space import Space
from thalweg.searchers.space.mapping import mapped

_BETWEEN_EVENTS = re.compile(rb'(?<=,"crc":"[0-9a-f]{8}"}).?(?={"type":)', re.DOTALL)


def whole_header(folder: Path) -> Header:
    try:
        header, _ = next(journal.read(folder))
    except journal.DamageError, StopIteration:
        raise InputError(
            f"The first line of {folder / journal.NAME} is damaged, and only it says what was searched. Put back a "
            f"copy, or start a new run with warm_start={folder / 'trials.csv'}."
        ) from None
    assert header["type"] == "header"
    return header


def repair(folder: Path, space: Space) -> list[str]:
    """Rewrites the journal without its damaged lines, and keeps a copy. Gives a sentence for each change."""
    path, header = folder / journal.NAME, whole_header(folder)
    with closing(journal.Journal(folder)):  # keeps a run from starting meanwhile
        mended = _Mended(header, space)
        for number, line in enumerate(path.read_bytes().split(b"\n")[1:], start=2):
            for part in filter(None, _BETWEEN_EVENTS.split(line)):
                mended.add(number, part)
            if _BETWEEN_EVENTS.search(line):
                mended.changes.append(f"Line {number} had lost its end, and is divided.")
        mended.conclude()
        if not mended.changes:
            return []
        backup = next(p for k in itertools.count(1) if not (p := folder / f"journal.damaged-{k}.jsonl").exists())
        shutil.copyfile(path, backup)
        Checkpoints(folder).forget(mended.replaced)
        write_whole(path, b"".join(map(journal.to_line, mended.events)))
    return [*mended.changes, f"The damaged journal is kept as {backup}."]


class _Mended:
    """The events that are kept. A trial that loses its result is run again by the next resume."""

    def __init__(self, header: Header, space: Space) -> None:
        self.events: list[Event] = [header]
        self.changes: list[str] = []
        self._record, self._space = Record(header), space
        self.replaced: set[int] = set()  # trials whose parameters were lost
        self._lost_revisions, self._has_lost_revision = 0, False  # the latter is about the latest

    def add(self, number: int, line: bytes) -> None:
        try:
            event: Any = journal.from_line(line, checked=self._record.header["format"] > 1)
            event.pop("state", None)  # the searcher's may rest on a line that is gone, so it starts from the results
            if event["type"] == "ask":
                self._fill_up_to(event["trial"], event["t"])
            elif event["type"] == "retry":
                failed = {point.number for point in self._record.finished if point.status == "failed"}
                event["trials"] = [trial for trial in event["trials"] if trial in failed]
            elif event["type"] == "revise":
                self._space, self._has_lost_revision = Space.from_description(event["space"]), False
            elif event["type"] == "leg" and "revisions" in event:
                self._count_revisions(event)
            elif "trial" in event and (event["trial"] in self.replaced or event["trial"] >= len(self._record.points)):
                self.changes.append(f"Line {number} is left out: it is of trial {event['trial']}, which is lost.")
                return
            elif (
                event["type"] == "steer"
                and event["action"] != "stop"
                and (objection := objection_to(event, self._record))
            ):
                event["refused"] = objection
            elif event["type"] == "result":
                self._make_way_for(event)
            elif event["type"] == "winner" and self._is_beaten(event["trial"]):
                return
            self._keep(event)
        except (ValueError, KeyError, IndexError, TypeError) as error:
            self.changes.append(f"Line {number} is left out: {error}.")
            if b'"steer"' in line or b'"action"' in line:
                self.changes.append("It was a request to steer. If it voided a trial, that counts again: void it anew.")

    def _is_beaten(self, trial: int) -> bool:
        """A lost line may have been what took a better trial out. Under noise, a winner need not lead."""
        record = self._record
        return bool(self.changes) and not record.header["noisy"] and record.leader is not record.points[trial]

    def _make_way_for(self, result: Any) -> None:
        """A second result for a job shows that the line which reopened it is lost."""
        trial, repeat, clock = result["trial"], result["repeat"], self._record.timing.wall
        point = self._record.points[trial]
        if repeat not in point.results:
            return
        if point.results[repeat]["t"] == result["t"]:
            raise ValueError("it is a copy of an earlier line")
        if point.status == "complete" or point.is_voided:
            self._keep(
                {"type": "steer", "t": clock, "id": f"repair-{len(self.events)}", "action": "retry", "trial": trial}
            )
        elif trial in self._record.paused:
            self._keep({"type": "resume", "t": clock, "trial": trial, "seconds": 0.0})
        elif point.status == "failed":
            self._keep({"type": "retry", "t": clock, "trials": [trial]})
        else:
            self.events = [event for event in self.events if event is not point.results[repeat]]
            header, *steps = self.events
            self.events, self._record = [header], Record(header)  # type: ignore[arg-type]
            for step in steps:
                self._keep(step)

    def _count_revisions(self, leg: Any) -> None:
        lost = leg["revisions"] - self._record.revisions
        self._has_lost_revision |= lost > self._lost_revisions
        self._lost_revisions, leg["revisions"] = lost, self._record.revisions

    def conclude(self) -> None:
        """If the latest revision is lost, the space before it holds again, and later trials may be outside that."""
        record, space = self._record, self._space
        if self.changes and len(record.points) > record.budget:  # the line that raised the budget is lost
            leg = next((event for event in reversed(self.events) if event["type"] == "leg"), {"workers": 1})
            self._keep({**leg, "type": "leg", "t": record.timing.wall, "budget": len(record.points)})
        inside = (point for point in record.points if not point.outside)
        if self.changes and (
            self._has_lost_revision or any(mapped(point.params, space.parameters, space).outside for point in inside)
        ):
            restated = {key: record.header[key] for key in ("space", "constraints")}  # type: ignore[literal-required]
            forbidden = [point.number for point in record.points if point.outside == FORBIDDEN]
            self._keep({"type": "revise", "t": record.timing.wall, **restated, "forbidden": forbidden})
            self.changes.append("A revision of the space is lost. Resume with that space and revise=true.")

    def _keep(self, event: Any) -> None:
        self._record.apply(event)
        self.events.append(event)

    def _fill_up_to(self, trial: int, clock: float) -> None:
        """Later trials keep their numbers, so a lost one is replaced by a point that has yet to be run."""
        if trial > self._record.budget + 10**6:
            raise ValueError(f"trial {trial} is far past the budget")
        for lost in range(len(self._record.points), trial):
            self.replaced.add(lost)
            params = self._space.stored(self._space.decode(self._space.sample(1, np.random.default_rng(lost))[0]))
            self._keep({"type": "ask", "t": clock, "trial": lost, "params": params, "seconds": 0.0})
