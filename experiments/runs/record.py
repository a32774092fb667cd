"""What a journal's events add up to. A live study and a reader of an old folder build it the same way."""

import contextlib
import copy
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from thalweg.errors import InputError
from thalweg.experiments.runs import journal
from thalweg.experiments.runs.events import Ask, Confirm, Header, JobResult, Judgement, Leg, Resume, Steer, Step, Winner
from thalweg.experiments.runs.revision import apply_revision
from thalweg.experiments.runs.steered import apply_request
from thalweg.experiments.runs.timing import Timing
from thalweg.searchers.history import Status
from thalweg.searchers.measures import Measure
from thalweg.searchers.objectives import Objectives
from thalweg.searchers.stopping.base import plan_in_notes
from thalweg.trainables.job import Goal, epoch_values
from thalweg.trainables.reports import Reports


@dataclass(slots=True)
class Point:
    """A trial: one point, with a result for each of its repeats."""

    number: int
    params: dict[str, Any]
    notes: dict[str, Any]
    searcher_seconds: float
    asked: float = 0.0  # on the run's clock
    results: dict[int, JobResult] = field(default_factory=dict)
    status: Status = "pending"
    values: list[float] = field(default_factory=list)  # one an objective, or none if it has no result
    error: float | None = None
    constraints: list[float] = field(default_factory=list)
    message: str = ""
    start_from: int | None = None  # the paused trial whose checkpoint it took over
    ask_at: int | None = None
    pauses: list[JobResult] = field(default_factory=list)  # the results from which it has since gone on
    paid_epochs: int = 0  # of the paused training that it goes on with
    epochs: dict[int, int] = field(default_factory=dict)  # of each repeat's latest result
    verdicts: dict[int, Judgement] = field(default_factory=dict)  # that ended its jobs, by repeat
    confirmations: dict[int, Confirm] = field(default_factory=dict)  # by the index of their seeds
    kills: int = 0  # how often the whole search died while it was pending
    is_told_to_stop: bool = False  # by a request
    is_voided: bool = False
    runs_whole: bool = False  # a retry has given up its old result, so no scheduler or epoch budget may cut it
    outside: str = ""  # why it does not count: it is no point of the revised space, or it was voided

    @property
    def value(self) -> float | None:
        """With one objective."""
        return self.values[0] if len(self.values) == 1 else None

    @property
    def feasible(self) -> bool:
        """Whether it can win."""
        return self.status == "complete" and not self.outside and all(limit <= 0 for limit in self.constraints)

    @property
    def is_start(self) -> bool:
        """Whether it is the point that the search was given to begin with."""
        return self.notes.get("step") == "start" and not self.notes.get("added")

    @property
    def last(self) -> JobResult:
        """The latest result, which has no keys while there is none."""
        return next(reversed(self.results.values()), cast(JobResult, {}))

    @property
    def seconds(self) -> float:
        """Spent on evaluating it."""
        return float(sum(result["seconds"] for result in (*self.pauses, *self.results.values())))

    @property
    def overhead(self) -> float:
        """Seconds for which its workers held it besides."""
        return float(sum(result["overhead"] for result in (*self.pauses, *self.results.values())))


def values_in(result: JobResult) -> list[float]:
    """A journal has `value` for one objective, and `values` for several."""
    return result.get("values", []) if result["value"] is None else [result["value"]]


@contextlib.contextmanager
def _blaming(folder: Path, line: int) -> Iterator[None]:
    try:
        yield
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise journal.damaged(folder / journal.NAME, line, f"{type(error).__name__}: {error}") from None


class Record:
    """The trials of a run and its clocks, after the events so far."""

    def __init__(self, header: Header) -> None:
        self.header = header
        self.objectives = Objectives.of(header["mode"], header.get("worst"))
        self.signs: list[float] = self.objectives.signs.tolist()
        self.sign = self.signs[0]
        self.repeats: int = header["repeats"]
        self.goal = Goal.of(header.get("metric"), header["mode"])
        self._measure, self._constraint_measure = Measure(**header["measure"]), Measure(**header["constraint_measure"])
        self.budget: int = header["budget"]
        self.max_epochs: int | str | None = None  # of the latest leg, from format 3 on
        self.epoch_budget: int | None = None
        self.time_budget: float | None = None
        self.leg_began = 0.0  # on the run's clock
        self.scheduled = False  # whether any leg had a scheduler
        self.epochs = 0  # of all results
        self.repeated_epochs = 0  # of those, the ones that a paused training had trained already
        self.longest_training = 0  # in epochs, of those that ran to their end
        self.overran = False  # whether a training would have gone on past max_epochs
        self.points: list[Point] = []
        self.finished: list[Point] = []  # in the order of their results
        self.endings: list[Point] = []  # the same, with the failures and pauses that have since gone on
        self.earlier = header.get("earlier", [])
        self.front: list[Point] = []  # the feasible points that no other beats; with one objective, the first best
        self.paused: set[int] = set()  # the trials that can go on
        self.failed = self.open_jobs = 0
        self.state: dict[str, Any] = {}  # the searcher's, after its latest ask
        self.winner: Winner | None = None
        self.reason: str | None = None  # why the latest leg ended; None while it runs, or if it was killed
        self.revisions = self.revised_at = 0  # how many there were, and how many trials came before the latest
        self.former_headers: list[tuple[Header, range]] = []  # before each revision, with the trials asked under it
        self.unlike: set[int] = set()  # the trials that ran with other fixed arguments than the run has now
        self.former_winners: set[int] = set()  # the trials that led when the space was revised
        self.started_over_at = 0  # how many trials came before the searcher's state was last cleared
        self.gained_at = 0  # how many trials had finished when the front last changed
        self.requests: dict[str, Steer] = {}  # by their ids
        self.added: list[dict[str, Any]] = []  # the points that were asked for, and are no trials yet
        self.unsteered_budget: int | None = None  # what it was before a request changed it
        self.is_finishing = False
        self.leg: Leg | None = None  # the latest
        self.folder: Path | None = None
        self.timing = Timing()
        self.size = 0  # of the journal's whole lines
        self._lines = 1
        self._is_older_leg = False  # from before format 3

    @classmethod
    def read(cls, folder: Path) -> Record:
        (record := cls.at_start(folder)).catch_up(folder)
        return record

    @classmethod
    def at_start(cls, folder: Path) -> Record:
        """With its header alone."""
        header, size = next(journal.read(folder), (None, 0))
        if header is None or header["type"] != "header":
            raise InputError(
                f"The journal in {folder} is empty, so there is no run to open. Put back a copy of {journal.NAME}, "
                "or start again with output_dir= in the place of resume=."
            )
        with _blaming(folder, line=1):
            record = cls(header)
        record.size, record.folder = size, folder.absolute()
        return record

    def catch_up(self, folder: Path) -> None:
        """Takes in the lines that the journal has gained since it was read."""
        for event, size in journal.read(folder, self.size, self._lines, checked=self.header["format"] > 1):
            self._lines += 1
            with _blaming(folder, self._lines):
                self.apply(cast(Step, event))
            self.size = size

    def apply(self, event: Step) -> Point | None:
        """Takes in an event. Returns the point that it finished, if any."""
        self.timing.advance(event["t"], self.open_jobs, len(self.points) < self.budget)
        self.timing.add(event)
        if event["type"] == "leg":
            for point in self.points if self.reason is None and self.open_jobs else ():
                point.kills += point.status == "pending"
            self.leg, self.unsteered_budget = event, self.unsteered_budget if event["budget"] == self.budget else None
            self.budget, self.epoch_budget, self.reason = event["budget"], event.get("epoch_budget"), None
            self.time_budget, self.leg_began = event.get("time_budget"), event["t"]
            self.scheduled |= "scheduler" in event
            self.max_epochs = event.get("max_epochs")
            self._is_older_leg = "format" not in event
        elif event["type"] == "ask":
            self._add_point(event)
        elif event["type"] == "resume":
            self._resume(event)
        elif event["type"] == "verdict":
            self.points[event["trial"]].verdicts[event["repeat"]] = event
        elif event["type"] == "result":
            return self._add_result(event)
        elif event["type"] == "retry":
            for trial in event["trials"]:
                self._reopen(self.points[trial], "failed")
        elif event["type"] == "revise":
            apply_revision(self, event)
        elif event["type"] == "steer":
            apply_request(self, event)
        elif event["type"] == "replace":
            self.points[event["trial"]].params = event["params"]
        elif event["type"] == "winner":
            named = [self.points[event["trial"]], self.points[event.get("recommended", event["trial"])]]
            self.winner = event if all(point.values for point in named) else None  # a repair may have lost a result
        elif event["type"] == "confirm":
            self.points[event["trial"]].confirmations[event["index"]] = event
        elif event["type"] == "end":
            self.reason = event["reason"]
            self.is_finishing &= self.reason == "interrupted"
        return None

    def _add_point(self, event: Ask) -> None:
        if event["trial"] != len(self.points):
            raise ValueError(f"trial {len(self.points)} is missing")
        point = Point(event["trial"], event["params"], event.get("notes", {}), event["seconds"], event["t"])
        point.start_from, point.ask_at = event.get("start_from"), event.get("ask_at")
        if self._is_older_leg:
            point.start_from, point.ask_at = plan_in_notes(point.notes)
        if point.start_from is not None:
            point.paid_epochs = self.points[point.start_from].epochs.get(0, 0)
        if point.notes.get("added") and point.params in self.added:
            self.added.remove(point.params)
        self.points.append(point)
        self.paused -= {point.start_from}
        self.state.update(event.get("state", {}))
        self.open_jobs += self.repeats

    def _resume(self, event: Resume) -> None:
        point = self.points[event["trial"]]
        if point.number not in self.paused:
            raise ValueError(f"trial {point.number} is not paused")
        self.paused.remove(point.number)
        self._reopen(point, "stopped")
        point.ask_at, point.searcher_seconds = event.get("ask_at"), point.searcher_seconds + event["seconds"]
        self.state.update(event.get("state", {}))

    def _add_result(self, event: JobResult) -> Point | None:
        point = self.points[event["trial"]]
        if event["repeat"] in point.results:
            raise ValueError(f"trial {point.number} has two results")
        point.results[event["repeat"]] = event
        self.open_jobs -= 1
        epochs = point.epochs[event["repeat"]] = len(epoch_values(event.get("curve", []), self.goal))
        if "curve" in event:
            event["curve"] = Reports(event["curve"])
        self.epochs += epochs - event.get("inherited", 0)  # an earlier trial paid for those
        self.repeated_epochs += 0 if event["repeat"] else min(point.paid_epochs, epochs) - event.get("inherited", 0)
        if event["status"] == "complete":
            self.longest_training = max(self.longest_training, epochs)
        self.overran |= event.get("overran", False)
        if len(point.results) < self.repeats:
            return None
        self._settle(point)
        self.finished.append(point)
        self.endings.append(point)
        self.failed += point.status == "failed"
        self.winner = None
        if point.feasible:
            front, self.front = self.front, self.extended_front(self.front, point)
            self.gained_at = self.gained_at if self.front is front else len(self.finished)
        if point.status == "stopped" and point.results[0].get("paused") and not point.is_told_to_stop:
            self.paused.add(point.number)
        return point

    def _reopen(self, point: Point, status: Status) -> None:
        """Takes back the point's results of this status. Their jobs are then open like any that never ran."""
        if point.status != status:
            raise ValueError(f"trial {point.number} has not {status}")
        self.endings = [copy.copy(point) if ending is point else ending for ending in self.endings]
        self.finished = [other for other in self.finished if other is not point]
        if status == "stopped":
            point.pauses, point.paid_epochs = [*point.pauses, point.results[0]], point.epochs[0]
        point.results = {repeat: result for repeat, result in point.results.items() if result["status"] == "complete"}
        point.status, point.message, point.values, point.verdicts = "pending", "", [], {}
        self.open_jobs += self.repeats - len(point.results)
        self.failed -= status == "failed"

    def start_over(self) -> None:
        """After a change to which results count."""
        self.front, self.winner, self.state = [], None, {}
        for point in self.finished:
            if point.feasible:
                self.front = self.extended_front(self.front, point)
        self.started_over_at, self.gained_at = len(self.points), len(self.finished)

    def extended_front(self, front: list[Point], point: Point) -> list[Point]:
        """The front of `front` and one more feasible point. Ties share a front, but one objective has one leader."""
        new = self.signed_values(point)
        if not (front and self.objectives.several):
            return front if front and self.signed_values(front[0]) <= new else [point]
        gaps = np.array([member.values for member in front]) * self.signs - new
        is_better, is_worse = (gaps < 0).any(axis=1), (gaps > 0).any(axis=1)
        if (is_better & ~is_worse).any():
            return front
        return [*itertools.compress(front, is_better | ~is_worse), point]

    @property
    def leader(self) -> Point | None:
        """With one objective, the feasible point with the best value as measured."""
        return self.front[0] if self.front and not self.objectives.several else None

    def _settle(self, point: Point) -> None:
        results = [point.results[repeat] for repeat in range(self.repeats)]
        worst = next((result for result in results if result["status"] == "failed"), None)
        worst = worst or next((result for result in results if result["status"] == "stopped"), results[0])
        point.status, point.message = worst["status"], worst.get("message", "")
        if point.status == "failed":
            return
        results = [result for result in results if values_in(result)]  # a stopped trial's later repeats are not run
        if not results:  # it was stopped by request before its first report
            return
        point.constraints = worst.get("constraints", [])
        if self.repeats > 1:
            # A constraint counts as met only if its upper confidence bound is.
            samples = zip(*(result.get("constraints", []) for result in results), strict=False)
            point.constraints = [sum(self._constraint_measure(sample)) for sample in samples]
        by_objective = zip(*map(values_in, results), strict=True)
        measures = [self._summed_up(*pair) for pair in zip(by_objective, self.signs, strict=True)]
        point.values = [value for value, _ in measures]
        if not self.objectives.several:
            point.error = worst.get("error") if measures[0][1] is None else measures[0][1]

    def _summed_up(self, samples: Sequence[float], sign: float) -> tuple[float, float | None]:
        """The measure of one objective's repeats, and the half-width of its interval."""
        if len(samples) == 1:
            return float(samples[0]), None
        measure = replace(self._measure, threshold=sign * self._measure.threshold)
        value, error = measure([sign * sample for sample in samples])
        return sign * value, error

    def signed(self, point: Point) -> float:
        return self.sign * point.values[0]

    def signed_values(self, point: Point) -> list[float]:
        return [sign * value for sign, value in zip(self.signs, point.values, strict=True)]

    def along(self, objective: int) -> Record:
        """A run with several objectives, as if it had had only this one. It serves for reading."""
        name, mode = self.goal.names[objective], self.objectives.modes[objective]
        view = copy.copy(self)
        view.header = {**self.header, "metric": name, "mode": mode}
        view.objectives, view.goal, view.sign = Objectives.of(mode), Goal(name, mode), self.signs[objective]
        view.signs = [view.sign]
        view.points = [replace(p, values=p.values[objective : objective + 1]) for p in self.points]
        view.finished = [view.points[point.number] for point in self.finished]
        view.front = sorted((point for point in view.finished if point.feasible), key=view.signed)[:1]
        return view

    @property
    def usual_length(self) -> int:
        """The epochs of a whole training, or 0 if none was reported or a parameter says."""
        if isinstance(self.max_epochs, str) or not self.longest_training:
            return 0
        return self.max_epochs or self.longest_training

    @property
    def has_answer(self) -> bool:
        """Whether there is a winner or a front."""
        return bool(self.front)

    @property
    def best(self) -> Point | None:
        """The winner that the searcher named, or else the best value measured."""
        return self.points[self.winner["trial"]] if self.winner else self.leader

    @property
    def recommended(self) -> Point | None:
        """The trial that the searcher's model rated best when the winner was named."""
        return self.points[self.winner["recommended"]] if self.winner and "recommended" in self.winner else None

    @property
    def baseline(self) -> Point | None:
        """What the winner is compared with: the start point, or without one the first trial."""
        inside = [point for point in self.finished if point.status != "failed" and not point.outside]
        starts = [point for point in inside if point.is_start]
        return min(starts or inside, key=lambda point: point.number, default=None)

    def why_no_winner(self) -> str:
        if self.finished and self.failed == len(self.finished):
            return f"All {self.failed} trials failed, the last with: {self.finished[-1].message}"
        complete = [point for point in self.finished if point.status == "complete"]
        if complete and all(point.outside for point in complete):
            return "No complete trial lies inside the revised space. Raise the budget."
        if complete:
            return "No trial met the measured constraints, which count as met at 0 or below."
        return "No trial ran to its end. Raise the budget."

    def best_so_far(self) -> list[float | None]:
        """After each finished trial."""
        best, curve = None, []
        for point in self.finished:
            if point.feasible and (best is None or self.signed(point) < self.signed(best)):
                best = point
            curve.append(best.value if best else None)
        return curve


def state_of(record: Record, folder: Path) -> str:
    """Brings the record up to date, and gives the reason why the run ended, or else "running" or "killed"."""
    alive = journal.is_being_written(folder)
    record.catch_up(folder)  # afterwards, or a run that ends in between would pass for killed
    if record.reason:
        return record.reason
    return "running" if alive or journal.is_being_written(folder) else "killed"
