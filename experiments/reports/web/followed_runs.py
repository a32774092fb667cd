"""The runs below a folder, each kept up to date by reading only the lines that its journal has gained."""

import math
import os
import secrets
import time
from pathlib import Path
from typing import Any, cast

from thalweg.errors import InputError
from thalweg.experiments.reports.web.run_page import analysis_of, headline_of
from thalweg.experiments.reports.web.trial_views import TrialTable
from thalweg.experiments.runs import journal, requests
from thalweg.experiments.runs.events import Header, Request, Step
from thalweg.experiments.runs.record import Point, Record, state_of
from thalweg.experiments.runs.running_epochs import read_live

MOST_LEVELS, MOST_FOLDERS, SCAN_SECONDS = 6, 20_000, 2.0
# The charts of a run are made again as often as this share of a core allows, with so many seconds of it in reserve.
ANALYSIS_SHARE, RESERVE_SECONDS = 0.01, 1.0


class FollowedRecord(Record):
    """It knows at which of its versions each trial last changed."""

    def __init__(self, header: Header) -> None:
        super().__init__(header)
        self.version = self.all_changed_at = 0
        self.changed_at: dict[int, int] = {}
        self.results_version = 0  # of the latest event that can change a chart

    def apply(self, event: Step) -> Point | None:
        self.version += 1
        fields: Any = event
        if "trial" in fields:
            self.changed_at[fields["trial"]] = self.version
        elif event["type"] in ("revise", "retry", "leg", "end"):
            self.all_changed_at = self.version
        if event["type"] not in ("ask", "workers", "verdict", "resume"):
            self.results_version = self.version
        return super().apply(event)


def _described(request: Request) -> str:
    subject = request.get("params", request.get("trial", request.get("budget", "")))
    return f"{request['action']} {subject}".strip()


class FollowedRun:
    """What the page asks of one run."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._open()

    def _open(self) -> None:
        self._inode = (self.folder / journal.NAME).stat().st_ino
        self.record = cast(FollowedRecord, FollowedRecord.read(self.folder))
        self._edition, self._table, self.state = secrets.token_hex(4), TrialTable(), ""
        self._analysis: tuple[int, dict[str, Any]] | None = None
        self._credit, self._credited_at = RESERVE_SECONDS, time.monotonic()
        self._headline: tuple[object, dict[str, Any]] = None, {}

    def catch_up(self) -> None:
        status = (self.folder / journal.NAME).stat()
        if status.st_ino != self._inode or status.st_size < self.record.size:  # it was repaired, or is another run
            self._open()
        if status.st_size > self.record.size or not self.record.reason or not self.state:
            self.state = state_of(self.record, self.folder)

    def headline(self) -> dict[str, Any]:
        if self._headline[0] != (key := (self.record.version, self.state)):
            self._headline = key, headline_of(self.record, self.state)
        return self._headline[1]

    def news(self, seen: str) -> dict[str, Any]:
        """What has changed since the page was given the mark `seen`, all but the charts."""
        record, edition = self.record, f"{self._edition}-{self.state == 'running'}"
        their_edition, _, version = seen.rpartition(":")
        since = int(version) if their_edition == edition and version.isdecimal() else -1
        is_whole = since < record.all_changed_at
        points = (
            record.points
            if is_whole
            else [record.points[k] for k, at in record.changed_at.items() if at > since and k < len(record.points)]
        )
        notices = [
            f"A request waits to be taken in: {_described(each)}." for each in requests.waiting(record, self.folder)
        ]
        refused = [each for each in list(record.requests.values())[-3:] if "refused" in each]
        notices += [f"The request to {_described(each)} was refused. {each['refused']}" for each in refused]
        live = read_live(self.folder) if self.state == "running" else {}
        return {
            "mark": f"{edition}:{record.version}",
            "is_whole": is_whole,
            "headline": self.headline(),
            "notices": notices,
            "rows": self._table.rows(record, points, self.state == "running"),
            "columns": self._table.columns,
            "running": {trial: values[-2000:] for (trial, repeat), values in live.items() if not repeat},
            "analysis_mark": f"{self._edition}:{self._analysis_version()}",
        }

    def _analysis_version(self) -> int:
        """Of the charts that `analysis` would give now."""
        now = time.monotonic()
        self._credit = min(self._credit + ANALYSIS_SHARE * (now - self._credited_at), RESERVE_SECONDS)
        self._credited_at = now
        may_wait = self._credit < 0 and self.state == "running"
        return self._analysis[0] if self._analysis and may_wait else self.record.results_version

    def analysis(self) -> dict[str, Any]:
        version = self._analysis_version()
        if self._analysis is None or self._analysis[0] != version:
            began = time.process_time()
            self._analysis = version, analysis_of(self.record, self.folder)
            self._credit -= time.process_time() - began
        return self._analysis[1]


class FollowedRuns:
    """A run is named by its path below the root, and only one that a scan has found is ever opened."""

    def __init__(self, root: Path) -> None:
        self.root = root.resolve()
        self._folders: dict[str, Path] = {}
        self._runs: dict[str, FollowedRun] = {}
        self._scan_due = -math.inf

    def names(self) -> list[str]:
        if (began := time.monotonic()) > self._scan_due:
            self._folders = {}
            for _, (parent, subfolders, files) in zip(range(MOST_FOLDERS), os.walk(self.root), strict=False):
                name = Path(parent).relative_to(self.root)
                if is_run := journal.NAME in files and not Path(parent, journal.NAME).is_symlink():
                    self._folders[name.as_posix()] = Path(parent)
                goes_on = len(name.parts) < MOST_LEVELS and not (is_run and name.parts)
                subfolders[:] = sorted(each for each in subfolders if goes_on and not each.startswith("."))
            self._runs = {name: run for name, run in self._runs.items() if name in self._folders}
            self._scan_due = time.monotonic() + max(SCAN_SECONDS, (time.monotonic() - began) / ANALYSIS_SHARE)
        return list(self._folders)

    def __getitem__(self, name: str) -> FollowedRun:
        if name not in self._folders and name not in self.names():
            raise InputError(f"There is no run called {name!r:.200} here.")
        try:
            run = self._runs[name] = self._runs.get(name) or FollowedRun(self._folders[name])
            run.catch_up()
        except OSError as error:
            raise InputError(f"The run {name} cannot be read ({error.strerror}).") from None
        return run

    def listing(self) -> list[dict[str, Any]]:
        rows = []
        for name in self.names():
            try:
                run = self[name]
                rows.append(
                    {
                        "name": name,
                        "created": run.record.header["created"],
                        "trials": len(run.record.points),
                        **run.headline(),
                    }
                )
            except InputError as error:
                rows.append(
                    {"name": name, "created": "", "title": str(error), "state": "unreadable", "figures": [["", ""]]}
                )
        return sorted(rows, key=lambda row: row["created"], reverse=True)
