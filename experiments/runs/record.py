"""What a journal's events add up to. A live study and a reader of an old folder build it the same way."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from thalweg.experiments.runs import journal
from thalweg.experiments.runs.journal import Event
from thalweg.experiments.runs.timing import Timing
from thalweg.searchers.measures import Measure


@dataclass(slots=True)
class Point:
    """A trial: one point, with a result for each of its repeats."""

    number: int
    params: dict[str, Any]
    notes: dict[str, Any]
    searcher_seconds: float
    results: dict[int, Event] = field(default_factory=dict)
    status: str = "pending"
    value: float | None = None
    error: float | None = None
    constraints: list[float] = field(default_factory=list)
    message: str = ""

    @property
    def feasible(self) -> bool:
        return self.status == "complete" and all(limit <= 0 for limit in self.constraints)

    @property
    def last(self) -> Event:
        return next(reversed(self.results.values()), {})

    def total(self, key: str) -> float:
        return float(sum(result[key] for result in self.results.values()))


class Record:
    def __init__(self, header: Event) -> None:
        self.header = header
        self.sign = 1.0 if header["mode"] == "min" else -1.0
        self.repeats: int = header["repeats"]
        self._measure, self._constraint_measure = (Measure(**header[k]) for k in ("measure", "constraint_measure"))
        self.budget: int = header["budget"]
        self.points: list[Point] = []
        self.finished: list[Point] = []  # in the order of their results
        self.earlier: list[Event] = header.get("earlier", [])
        self.leader: Point | None = None
        self.failed = self.open_jobs = 0
        self.losses: dict[tuple[int, int], int] = {}
        self.state: dict[str, Any] = {}  # the searcher's, after its latest ask
        self.winner: Event | None = None
        self.reason: str | None = None  # why the latest leg ended; None while it runs, or if it was killed
        self.timing = Timing()
        self.size = 0  # of the journal's whole lines

    @classmethod
    def read(cls, folder: Path) -> Record:
        record = None
        for line, (event, offset) in enumerate(journal.read(folder), start=1):
            try:
                if record is None:
                    record = cls(event)
                else:
                    record.apply(event)
            except (KeyError, IndexError, TypeError, ValueError) as error:
                raise journal.damaged(folder / journal.NAME, line, f"{type(error).__name__}: {error}") from None
            record.size = offset
        if record is None:
            raise journal.damaged(folder / journal.NAME, 1, "it is empty")
        return record

    def apply(self, event: Event) -> Point | None:
        """Takes in an event. Returns the point that it finished, if any."""
        self.timing.advance(event["t"], self.open_jobs, len(self.points) < self.budget)
        self.timing.add(event)
        match event["type"]:
            case "leg":
                self.budget, self.reason = event["budget"], None
            case "ask":
                if event["trial"] != len(self.points):
                    raise ValueError(f"trial {len(self.points)} is missing")
                self.points.append(Point(event["trial"], event["params"], event.get("notes", {}), event["seconds"]))
                self.state.update(event.get("state", {}))
                self.open_jobs += self.repeats
            case "result":
                return self._add_result(event)
            case "lost":
                job = event["trial"], event["repeat"]
                self.losses[job] = self.losses.get(job, 0) + 1
            case "winner":
                self.winner = event
            case "end":
                self.reason = event["reason"]
        return None

    def _add_result(self, event: Event) -> Point | None:
        point = self.points[event["trial"]]
        if event["repeat"] in point.results:
            raise ValueError(f"trial {point.number} has two results")
        point.results[event["repeat"]] = event
        self.open_jobs -= 1
        if len(point.results) < self.repeats:
            return None
        self._settle(point)
        self.finished.append(point)
        self.failed += point.status == "failed"
        self.winner = None
        if point.feasible and (self.leader is None or self.signed(point) < self.signed(self.leader)):
            self.leader = point
        return point

    def _settle(self, point: Point) -> None:
        results = [point.results[repeat] for repeat in range(self.repeats)]
        worst = next((result for result in results if result["status"] == "failed"), results[0])
        point.status, point.message = worst["status"], worst.get("message", "")
        if point.status == "failed":
            return
        point.value, point.error, point.constraints = (
            float(worst["value"]),
            worst.get("error"),
            worst.get("constraints", []),
        )
        if self.repeats > 1:
            measure = replace(self._measure, threshold=self.sign * self._measure.threshold)
            value, point.error = measure([self.sign * result["value"] for result in results])
            point.value = self.sign * value
            # A constraint counts as met only if its upper confidence bound is.
            samples = zip(*(result.get("constraints", []) for result in results), strict=False)
            point.constraints = [sum(self._constraint_measure(sample)) for sample in samples]

    def signed(self, point: Point) -> float:
        assert point.value is not None
        return self.sign * point.value

    @property
    def best(self) -> Point | None:
        """The winner that the searcher named, or else the best value measured."""
        return self.points[self.winner["trial"]] if self.winner else self.leader

    def best_so_far(self) -> list[float | None]:
        """After each finished trial."""
        best, curve = None, []
        for point in self.finished:
            if point.feasible and (best is None or self.signed(point) < self.signed(best)):
                best = point
            curve.append(best.value if best else None)
        return curve
