"""Adapts a solver that owns its loop to ask/tell: it runs in a thread, where its objective blocks."""

import queue
import threading
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from thalweg.searchers.history import key_of
from thalweg.searchers.script import Script, ScriptedSearcher
from thalweg.searchers.space import Space
from thalweg.searchers.space.parameters import Array, Range

# Takes a point of the unit cube; gives its value and its measured constraints.
type Objective = Callable[[Array], tuple[float, list[float]]]
type Solver = Callable[[Objective], Any]


class _Closed(BaseException):
    """Unwinds a solver that is no longer needed. Not an Exception, so that the solver cannot swallow it."""


class Lattice:
    """Coordinates for solvers that know integers: levels are numbered, and other axes keep their natural width."""

    def __init__(self, space: Space) -> None:
        self.integer = space.discrete & ~space.warped
        natural = [
            a.parameter.span[1] - a.parameter.span[0] if isinstance(a.parameter, Range) else 1 for a in space.axes
        ]
        self._width = np.where(self.integer, space.levels, natural).astype(float)
        self.high = self._width - self.integer

    def to_unit(self, z: Any) -> Array:
        return (np.asarray(z, dtype=float) + 0.5 * self.integer) / self._width

    def from_unit(self, x: Array) -> Array:
        return np.where(self.integer, np.minimum(np.floor(x * self._width), self.high), x * self._width)


class LoopSearcher(ScriptedSearcher):
    """Runs the solver that `_solver` makes, and another from a new start whenever it ends."""

    handles = frozenset({"measured constraints"})
    repairs = True
    starts_itself = False  # True for a solver that has its own first design and takes no constraints

    def _solver(self, start: Array, seed: int, measured: int) -> Solver:
        """A function that minimises its argument. It must not refer to the searcher, which it would keep alive."""
        raise NotImplementedError

    def _script(self, start: Array, rng: np.random.Generator) -> Script:
        if not self.starts_itself:
            yield [start]  # its result tells how many constraints the solver must expect
        measured = self.history.measured
        requests: queue.SimpleQueue[Array | BaseException | None] = queue.SimpleQueue()
        answers: queue.SimpleQueue[tuple[float, list[float]] | None] = queue.SimpleQueue()
        solver = self._solver(start, int(rng.integers(2**31 - 1)), measured)
        thread = threading.Thread(target=_run, args=(solver, requests, answers), daemon=True)
        release = weakref.finalize(self, answers.put, None)
        thread.start()
        worst = 1.0
        try:
            while (x := requests.get()) is not None:
                if isinstance(x, BaseException):
                    raise x
                (outcome,) = yield [x]
                if np.isfinite(outcome.value):
                    worst = max(worst, abs(outcome.value))
                    row = self.history.rows[self._request[0] or key_of(x)]
                    constraints = [*self.history.trials[row].constraints, *[0.0] * measured]
                    answers.put((outcome.value, constraints[:measured]))
                else:  # solvers differ on NaN, but all avoid a high value
                    answers.put((2 * worst, [1.0] * measured))
        finally:
            release()
            if thread is not threading.current_thread():
                thread.join(5)


def _run(solver: Solver, requests: queue.SimpleQueue[Any], answers: queue.SimpleQueue[Any]) -> None:
    def objective(x: Array) -> tuple[float, list[float]]:
        requests.put(np.array(x, dtype=float))
        answer: tuple[float, list[float]] | None = answers.get()
        if answer is None:
            answers.put(None)
            raise _Closed
        return answer

    try:
        solver(objective)
    except _Closed, np.linalg.LinAlgError:  # a solver whose model has degenerated is restarted
        pass
    except Exception as error:
        requests.put(error)
    requests.put(None)
