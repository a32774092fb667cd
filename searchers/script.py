"""Runs sequential methods, written as loops as in their papers, through ask/tell.

A *script* is a generator that yields the points to evaluate and is sent their outcomes. It has no other input, so a
restored searcher resumes by replaying its script against the results in the history.
"""

import math
from collections import deque
from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

import numpy as np

from thalweg.searchers.base import Searcher
from thalweg.searchers.history import key_of
from thalweg.searchers.space import Params
from thalweg.searchers.space.parameters import Array


class Outcome(NamedTuple):
    """Orders like trials: by constraint violation, then by value. Both are infinite for a failed trial."""

    violation: float
    value: float


FAILED = Outcome(math.inf, math.inf)

type Script = Generator[Sequence[Array] | Array, list[Outcome], Any]


class ScriptedSearcher(Searcher):
    """Runs `_script`, and restarts it when it ends. Workers that it leaves idle get points near the best one."""

    # A script that makes this many requests in a row with no new point among them has converged.
    patience = 200
    # Whether a point that violates a known constraint is repaired. If not, it gets `FAILED` without using a trial.
    repairs = False

    def __init__(self, space: Any, **common: Any) -> None:
        super().__init__(space, **common)
        self._script_rng = np.random.default_rng([self.seed, 2])
        self._running: Script | None = None
        self._restarts = -1
        self._stale = 0
        self._visited: set[bytes | None] = {None}
        self._request: list[bytes | None] = []
        self._unasked: deque[tuple[bytes, tuple[Params, Array]]] = deque()
        self._offered: tuple[Params, Array] | None = None
        self.script_notes: dict[str, Any] = {}

    def _script(self, start: Array, rng: np.random.Generator) -> Script:
        raise NotImplementedError

    def close(self) -> None:
        if self._running is not None:
            self._running.close()

    def _propose(self) -> Array:
        rows, restarts = self.history.rows, self._restarts
        # Replaying known results is not limited. Give up only after three restarts in a row without a new point.
        visited = len(self._visited)
        while self._restarts < restarts + 3:
            while self._unasked:
                key, self._offered = self._unasked.popleft()
                if key not in rows:
                    self.notes.update(self.script_notes)
                    return self._offered[1]
            if self.history.pending and any(rows.get(k or b"") in self.history.pending for k in self._request):
                break
            self._advance()
            if len(self._visited) > visited:
                visited, restarts = len(self._visited), self._restarts
        return self._spare()

    def _advance(self) -> None:
        points = None
        if self._running is not None and self._stale < self.patience:
            try:
                points = self._running.send([self._outcome(key) for key in self._request])
            except StopIteration:
                points = None
        if points is None:
            self.close()
            self._restarts, self._stale = self._restarts + 1, 0
            self._running = self._script(self._start_point(), self._script_rng)
            points = next(self._running, [])
        self._stale += 1
        self._request = [self._queue_point(x) for x in points]

    def _queue_point(self, x: Array) -> bytes | None:
        """Queues a requested point and gives the key of its result, or None if it may not be evaluated."""
        if not math.isfinite(x.sum()):
            return None
        point = self._realise(x)
        if point is None and self.repairs:
            point = self._realise(self.region.admit(x[None], self._script_rng)[0])
        if point is None:
            return None
        key = key_of(point[1])
        if key not in self._visited:
            self._visited.add(key)
            self._unasked.append((key, point))
            self._stale = 0
        return key

    def _realise(self, x: Array) -> tuple[Params, Array] | None:
        return self._offered if self._offered and x is self._offered[1] else super()._realise(x)

    def _outcome(self, key: bytes | None) -> Outcome:
        row = self.history.rows.get(key or b"")
        return FAILED if row is None else Outcome(*self.history.standing(row))

    def _start_point(self) -> Array:
        """The best earlier point or the user's start point for the first run, if any. Otherwise a random point."""
        if self._restarts == 0:
            trials = self.history.trials
            earlier = np.array([t.row for t in trials if t.number < self.revised_at and t.feasible], dtype=int)
            if len(earlier):
                return self.history.x[self.history.ranked(earlier)[0]].copy()
            for first in self.trials[self.revised_at : self.revised_at + 1]:
                if first.notes.get("step") in ("start", "related"):
                    return self.history.x[first.row].copy()
        return self.region.sample(1, self._script_rng)[0]

    def _spare(self) -> Array:
        self.notes["step"] = "spare"
        if self.leader is None:
            return self.region.sample(1, self.rng)[0]
        radius = 10 ** self.rng.uniform(-2.5, -0.7)
        return self._first_new(self.space.snap(self._around(self.history.x[self.leader.row], radius, 8)))
