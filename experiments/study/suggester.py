"""The searcher and its scheduler, kept told of the record's results, and used by one thread at a time."""

import contextlib
import copy
import threading
import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from thalweg.experiments.runs.record import Point, Record
from thalweg.experiments.study.approximations import teach_approximations
from thalweg.searchers.stopping.base import Scheduler, Suggestion
from thalweg.trainables.job import epoch_results
from thalweg.verdict import Verdict

# How far into a step of the searcher others still wait for it to end.
SHORT_STEP_SECONDS = 0.05


class Step(NamedTuple):
    """What one step of the searcher gave, not yet journalled."""

    suggestion: Suggestion | None
    state: dict[str, Any]  # the keys of the searcher's state that changed
    seconds: float


class Suggester:
    """It starts out knowing all that the record does."""

    def __init__(self, scheduler: Scheduler, record: Record) -> None:
        self.scheduler, self.searcher, self._record = scheduler, scheduler.searcher, record
        self._lock = threading.RLock()
        self._step_began: float | None = None
        self._untold: deque[tuple[Point, bool]] = deque()  # each with whether it can go on
        self._restore()

    def _restore(self) -> None:
        searcher, record = self.searcher, self._record
        for earlier in record.earlier:
            if "approximate" not in earlier:
                searcher.add(earlier["params"], earlier["value"], earlier.get("constraints"))
        self.checked_estimates = teach_approximations(searcher, record)  # points that are enqueued, but no start
        searcher.relate(record.header.get("related", []))
        searcher.revised_at = record.started_over_at
        for point in record.points:
            if point.outside:
                searcher.restore_outside(point.params, point.outside)
                continue
            trial = searcher.restore(searcher.space.restored(point.params), self._notes_of(point))
            self.scheduler.remember(Suggestion(trial, point.start_from, point.ask_at))
        searcher.state.update(copy.deepcopy(record.state))
        for ending in (
            ending for ending in record.endings if not (ending.outside or record.points[ending.number].outside)
        ):
            if ending is record.points[ending.number]:
                self.add_result(ending)
            elif ending.status == "stopped":  # a pause from which it has gone on; a failure that was retried is none
                self._untold.append((ending, False))
        with self.turn():
            self.scheduler.running = {point.number for point in record.points if point.status == "pending"}
        for place, params in enumerate(record.added):
            self.add_point(params, place)

    def _notes_of(self, point: Point) -> dict[str, Any]:
        """Those from before the searcher started over may refer to rows that its history no longer has."""
        if point.number >= self._record.started_over_at:
            return point.notes
        return {"step": step} if (step := point.notes.get("step")) in ("start", "related", "design") else {}

    def start_over(self, scheduler: Scheduler) -> None:
        """With a new searcher, which has never heard of a result that was taken back."""
        with self._lock:
            self.searcher.close()
            self.scheduler, self.searcher = scheduler, scheduler.searcher
            self._untold.clear()
            self._restore()

    def add_point(self, params: Mapping[str, Any], place: int) -> None:
        with self.turn():
            self.searcher.exhausted = False
            self.searcher.enqueue(self.searcher.space.restored(params), ahead=True, after=place)

    def keep_paused(self, trial: int) -> None:
        with self.turn():
            self.scheduler.paused.discard(trial)

    def why_ended(self, trial: int, curve: Sequence[Any]) -> str:
        """During a turn."""
        return self.scheduler.explain(self.searcher.trials[trial], curve)

    def add_result(self, point: Point) -> None:
        """The searcher is told at the next turn, so that this never waits."""
        self._untold.append((copy.copy(point), point.number in self._record.paused))

    @contextlib.contextmanager
    def turn(self) -> Iterator[None]:
        """Holds the searcher, with NumPy's usual errors, whatever the user's script has made them."""
        with self._lock, np.errstate(all="warn", under="ignore"):
            self._tell_searcher()
            yield

    @contextlib.contextmanager
    def turn_unless_busy(self) -> Iterator[bool]:
        """Gives False, and no turn, in the place of waiting for a long step."""
        while not self._lock.acquire(timeout=0 if self._is_in_long_step() else SHORT_STEP_SECONDS / 5):
            if self._is_in_long_step():
                yield False
                return
        try:
            with self.turn():
                yield True
        finally:
            self._lock.release()

    def _is_in_long_step(self) -> bool:
        began = self._step_began
        return began is not None and time.perf_counter() > began + SHORT_STEP_SECONDS

    def _tell_searcher(self) -> None:
        while self._untold:
            point, can_go_on = self._untold.popleft()
            trial, first = self.searcher.trials[point.number], point.results[0]
            curve = self.signed(epoch_results(first.get("curve", []), self._record.goal))
            seconds = sum(result["seconds"] for result in point.results.values())
            if restored := first.get("restored"):  # the searcher is told what a whole training costs
                seconds *= len(curve) / max(len(curve) - restored, 1)
            tell = self.searcher.tell if trial.status == "pending" else self.searcher.correct
            result = point.values if len(point.values) > 1 else point.value, point.constraints or None, point.error
            tell(trial, *result, stopped=point.status == "stopped", seconds=seconds)
            trial.message = point.message
            self.scheduler.record(trial, curve, can_go_on)

    def signed(self, epochs: Sequence[Sequence[float]]) -> list[Any]:
        """A curve as the scheduler takes it."""
        if not self._record.objectives.several:
            return [self._record.sign * values[0] for values in epochs]
        return [tuple(sign * value for sign, value in zip(self._record.signs, each, strict=True)) for each in epochs]

    def suggest(self, may_be_new: bool) -> Step:
        began, budget = time.perf_counter(), self.searcher.budget
        with self.turn():
            self._step_began = began
            if not may_be_new:  # the searcher then gives no point
                self.searcher.budget = len(self.searcher.trials)
            try:
                suggestion = self.scheduler.next_suggestion()
            finally:
                self._step_began, self.searcher.budget = None, budget
            known, state = self._record.state, self.searcher.state
            changed = {key: copy.deepcopy(value) for key, value in state.items() if known.get(key, ()) != value}
        return Step(suggestion, changed, time.perf_counter() - began)

    def verdict_on(self, trial: int, curve: Sequence[Any]) -> Verdict:
        """During a turn."""
        return self.scheduler.verdict_on(self.searcher.trials[trial], curve)

    def worth_continuing(self) -> set[int]:
        with self.turn_unless_busy() as has_turn:
            return self.scheduler.worth_continuing() if has_turn else set(self._record.paused)

    def best(self) -> int | None:
        with self.turn():
            return best.number if (best := self.searcher.best) else None

    def recommended(self) -> int | None:
        with self.turn():
            return trial.number if (trial := self.searcher.recommended) else None
