"""The ask/tell contract. A method writes `_propose`; the promises that all searchers make are kept here."""

import functools
import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, ClassVar

import numpy as np
from threadpoolctl import ThreadpoolController

from thalweg.errors import InputError
from thalweg.searchers.estimate import best_estimate
from thalweg.searchers.first_points import MOST_WINNERS, winners_by_promise
from thalweg.searchers.history import Forecast, History, Trial
from thalweg.searchers.models.related import RelatedModels, RelatedRun
from thalweg.searchers.objectives import Objectives
from thalweg.searchers.solvers.fronts import nondominated
from thalweg.searchers.space import Params, Space
from thalweg.searchers.space.constraints.region import Constraint, Region
from thalweg.searchers.space.parameters import Array
from thalweg.values import as_list, as_number, as_whole

# How far a used-up-looking space is listed in search of a last new point.
MAX_LISTED = 300_000


class Searcher:
    """Proposes points and learns from their results, in any order.

    All that a method remembers is `history`, `state` and each trial's `notes`. The last two are plain JSON and change
    only inside `_propose`, whose `rng` depends on the seed and the trial's number alone. So `restore` rebuilds a
    searcher exactly without repeating any of its work.

    Args:
        space: A dict from names to parameters.
        budget: How many trials it will ask for.
        seed: The seed of its random numbers.
        mode: "min" or "max", or a list with one for each objective.
        constraints: Conditions on the parameters that no trial breaks, as text or functions.
        noisy: Whether a point may be asked twice.
        workers: How many trials will run at once.

    Example:
        ```python
        import thalweg as tw

        class Centre(tw.Searcher):
            def _propose(self):
                return 0.25 + 0.5 * self.rng.random(self.space.dim)  # a point of the unit cube
        ```
    """

    # What it copes with beyond numbers, choices and known constraints.
    handles: ClassVar[frozenset[str]] = frozenset({"conditions", "measured constraints"})
    # An option, and another that says the same in other terms.
    alternative_options: ClassVar[Mapping[str, str]] = {}

    def __init__(
        self,
        space: Space | Mapping[str, Any],
        *,
        budget: int = 100,
        seed: int = 0,
        mode: str | Sequence[str] = "min",
        constraints: Constraint | Sequence[Constraint] = (),
        noisy: bool = False,
        workers: int = 1,
    ) -> None:
        self.budget = _whole("budget", budget, least=1)
        self.seed = _whole("seed", seed, least=0)
        self.workers = _whole("workers", workers, least=1)
        self.objectives = Objectives.of(mode)
        if self.objectives.several and "several objectives" not in self.handles:
            raise _refusal("several objectives")
        self.space = space if isinstance(space, Space) else Space(space)
        self.mode = list(self.objectives.modes) if self.objectives.several else self.objectives.modes[0]
        self.noisy = noisy
        self.time_budget: float | None = None  # in seconds; whoever runs the trials enforces it
        self._signs: list[float] = self.objectives.signs.tolist()
        self.sign = self._signs[0]
        self.region = Region(self.space, constraints)
        self.history = History(self.space.dim, len(self.objectives))
        self.trials: list[Trial] = []
        self.state: dict[str, Any] = {}
        self.notes: dict[str, Any] = {}  # of the trial being proposed
        self.revised_at = 0  # how many of `trials` were asked in an earlier space
        self.exhausted = False
        self.related: RelatedModels | None = None
        self.refusal: Callable[[str], InputError] = _refusal  # `create` puts one here that names the able searchers
        self._queue: deque[Params] = deque()
        self._listing: Iterator[Array] | None = None
        self._rng: np.random.Generator | None = None
        self._leader: Trial | None = None
        self._recommendation: tuple[int, Trial] | None = None  # and the number of results that it rests on
        if (start := self.space.start()) is not None:
            self.enqueue(start)

    def _propose(self) -> Array:
        """The next point of the unit cube. It is snapped, and replaced if it is a repeat or not allowed."""
        raise NotImplementedError

    def ask(self) -> Trial | None:
        """The next trial, or None once the budget is spent or a finite space is used up."""
        if len(self.trials) >= self.budget or self.exhausted:
            return None
        self._rng, self.notes = None, {}
        while self._queue:
            params = self._queue.popleft()
            if (x := self.space.encode(params)) not in self.history:
                return self._issue(params, x, {"step": "start"})
        for candidate in self._candidates():
            point = self._realise(candidate)
            if point is not None and (self.noisy or point[1] not in self.history):
                return self._issue(*point, self.notes)
        self.exhausted = True
        return None

    def tell(
        self,
        trial: Trial,
        value: Any,
        constraints: Iterable[float] | None = None,
        error: float | None = None,
        *,
        stopped: bool = False,
        seconds: float | None = None,
    ) -> None:
        """Records a result.

        Args:
            trial: One that `ask` gave.
            value: Its result, or a list with one for each objective. NaN, infinity, None and an exception make it fail.
            constraints: Those that were measured. Each is met at 0 or below.
            error: The half-width of a noisy value's 95 % interval.
            stopped: Whether it was cut short. It then informs the search but cannot win.
            seconds: How long its evaluation took.
        """
        if not (0 <= trial.row < len(self.history) and self.history.trials[trial.row].number == trial.number):
            raise InputError("This trial did not come from this searcher's ask().")
        trial = self.history.trials[trial.row]  # the caller's may be a copy from another process
        if trial.status != "pending":
            raise InputError(f"Trial {trial.number} was already told. Tell each trial once.")
        measured = () if constraints is None else tuple(_as_floats(constraints))
        if measured and "measured constraints" not in self.handles:
            raise self.refusal("measured constraints")
        values = self._values_in(value, error)
        if not all(map(math.isfinite, values)):
            trial.status, trial.message = "failed", _why(value)
        elif not all(map(math.isfinite, measured)):
            trial.status, trial.message = "failed", f"A measured constraint is not finite: {measured}"
        else:
            trial.status, trial.values = "stopped" if stopped else "complete", values
            trial.value = values[0] if len(values) == 1 else None
            trial.constraints = measured
            trial.error = _size_or_none(error)
        trial.seconds = _size_or_none(seconds)
        self.history.record(trial, self._signs)
        may_lead = trial.number >= 0 and trial.feasible and trial.value is not None
        if may_lead and (self._leader is None or self._beats(trial, self._leader)):
            self._leader = trial

    def correct(self, trial: Trial, *result: Any, **details: Any) -> None:
        """Replaces a result, as when a paused trial has gone on. It takes what `tell` does.

        A model is fitted to the new result. A step that was built on the old one is not taken back.
        """
        trial = self.history.trials[trial.row]
        place = self.history.retract(trial)
        self._recommendation = None
        if trial is self._leader:
            others = (other for other in self.trials if other.feasible and other.value is not None)
            self._leader = min(others, key=lambda other: self.history.y[other.row], default=None)
        self.tell(trial, *result, **details)
        self.history.told.insert(place, self.history.told.pop())

    def _values_in(self, value: Any, error: Any) -> tuple[float, ...]:
        count = len(self.objectives)
        if count == 1:
            return (_as_float(value),)
        if error is not None:
            raise InputError("error= is for one objective. With several, the models estimate the noise.")
        listed = as_list(value)
        if listed is None and not isinstance(value, Mapping) and not math.isfinite(_as_float(value)):
            return (math.nan,) * count
        if listed is None or len(listed) != count:
            raise InputError(
                f"There are {count} objectives, so tell takes a list of {count} values, not {value!r:.80}."
            )
        return tuple(map(_as_float, listed))

    def enqueue(self, params: Mapping[str, Any], ahead: bool = False, *, after: int = 0) -> None:
        """Has a point tried before any that the method chooses. One that breaks a known constraint is moved.

        Args:
            params: The point.
            ahead: Whether it goes before those that are waiting already.
            after: With `ahead`, how many of them stay before it.
        """
        complete = self.space.complete(params)
        if not self.region.allows(complete):
            copies = np.tile(self.space.encode(complete), (16, 1))
            near = self.region.admit(copies, np.random.default_rng(self.seed))
            nearest_first = near[np.linalg.norm(near - copies[0], axis=1).argsort()]
            if (moved := next(filter(self.region.allows, map(self.space.decode, nearest_first)), None)) is None:
                return
            complete = moved
        self._queue.insert(after if ahead else len(self._queue), complete)

    def add(self, params: Mapping[str, Any], value: Any, constraints: Iterable[float] | None = None) -> None:
        """Teaches it an earlier result, which costs no budget and is not among `trials`.

        Args:
            params: The point.
            value: Its result.
            constraints: Those that were measured. Each is met at 0 or below.
        """
        self.tell(self.restore(self.space.complete(params), {}, earlier=True), value, constraints)

    def relate(self, runs: Sequence[RelatedRun] | RelatedModels) -> None:
        """Shows it searches on other tasks. Its first points go by them, and `auto` learns how far to follow each.

        Args:
            runs: What `related_runs` gave.
        """
        with one_thread():
            self.related = (runs if isinstance(runs, RelatedModels) else RelatedModels(self.space, runs)) or None

    def add_approximate(self, params: Params, value: Any, constraints: Iterable[float] | None, spread: float) -> None:
        """Like `add`, for a result that was measured at a similar point. This point may still be asked.

        It counts as a stopped trial with a forecast: models learn from it, but no step is built on its exact value.
        """
        trial = Trial(-1 - len(self.history), params)
        self.history.add(trial, self.space.encode(params), is_exact=False)
        self.tell(trial, value, constraints, stopped=True)
        y = float(self.history.y[trial.row])
        self.expect(trial, Forecast(y - spread, y, y + spread))

    def restore_outside(self, params: Params, why: str) -> None:
        """Takes back a trial that is no point of this space. It keeps its number, and has no row in the history."""
        self.trials.append(Trial(len(self.trials), params, "stopped", outside=why))

    def restore(self, params: Params, notes: Mapping[str, Any], earlier: bool = False) -> Trial:
        """Takes back a trial that another searcher asked. That one's `state` is put back by assignment."""
        if not earlier:
            return self._issue(params, self.space.encode(params), dict(notes))
        trial = Trial(-1 - len(self.history), params)
        self.history.add(trial, self.space.encode(params))
        return trial

    def ask_for(self, params: Params, notes: Mapping[str, Any]) -> Trial | None:
        """A trial at a point that a scheduler chose, even if it was asked before. None once the budget is spent."""
        return self.restore(dict(params), notes) if len(self.trials) < self.budget else None

    def expect(self, trial: Trial, forecast: Forecast) -> None:
        """Says where a stopped trial would have ended. A later forecast replaces an earlier one."""
        self.history.expect(trial.row, forecast)

    def was_enqueued(self, trial: Trial) -> bool:
        """Whether its point was given, and not chosen by the method."""
        return trial.notes.get("step") == "start"

    def may_stop(self, trial: Trial) -> bool:
        """Whether a scheduler may end `trial` early. If not, it was asked for the sake of its exact result."""
        return True

    def close(self) -> None:
        """Frees what the method holds outside this object, such as a solver's thread."""

    @property
    def leader(self) -> Trial | None:
        """The feasible trial with the best value as measured."""
        return self._leader

    @property
    def best(self) -> Trial | None:
        """The winner so far. Under noise it has the best estimate, which need not be the luckiest sample."""
        if self.objectives.several:
            raise InputError("With several objectives no single trial is best. Choose among those in `front`.")
        return self.recommended if self.sees_noise else self._leader

    @property
    def front(self) -> list[Trial]:
        """The feasible trials that no other beats: none is as good in every objective and better in one."""
        trials = [trial for trial in self.trials if trial.feasible]
        signed = np.array([trial.values for trial in trials]).reshape(-1, len(self.objectives)) * self._signs
        places = np.flatnonzero(nondominated(signed))
        return [trials[place] for place in sorted(places, key=lambda place: signed[place].tolist())]

    @property
    def recommended(self) -> Trial | None:
        """The trial that a model of all results rates best, whether or not noise was declared."""
        if self._leader is None:
            return None
        results = len(self.history.told)
        if self._recommendation is None or self._recommendation[0] != results:
            with one_thread():
                row = best_estimate(self.space, self.history, self.sees_noise)
            self._recommendation = results, self.history.trials[row]
        return self._recommendation[1]

    @property
    def stop_reason(self) -> str | None:
        """'budget' or 'exhausted' once `ask` has nothing more to give."""
        return "exhausted" if self.exhausted else "budget" if len(self.trials) >= self.budget else None

    @property
    def sees_noise(self) -> bool:
        return self.noisy or bool(self.history.error.any())

    @property
    def rng(self) -> np.random.Generator:
        if self._rng is None:
            self._rng = np.random.default_rng([self.seed, 1, len(self.trials)])
        return self._rng

    def _beats(self, trial: Trial, other: Trial) -> bool:
        assert trial.value is not None and other.value is not None
        return self.sign * trial.value < self.sign * other.value

    def _realise(self, x: Array) -> tuple[Params, Array] | None:
        """The parameters at `x` and the point that they encode to, which is all a journal can give back."""
        params = self.space.decode(x)
        return (params, self.space.encode(params)) if self.region.allows(params) else None

    def _issue(self, params: Params, x: Array, notes: dict[str, Any]) -> Trial:
        trial = Trial(len(self.trials), params, notes=notes)
        self.trials.append(trial)
        self.history.add(trial, x)
        return trial

    def _candidates(self) -> Iterator[Array]:
        """The method's point, then ever more distant stand-ins for it."""
        if self.related and self._wants_related_winner():
            self.notes["step"] = "related"
            x = self._first_new(winners_by_promise(self.related, self.region, self.history.x, self.rng))
        else:
            x = self._propose() if self.space.dim else np.empty(0)
        if math.isfinite(x.sum()):
            yield x
            self.notes["replaced"] = True
            yield from self.region.admit(np.tile(x, (4, 1)), self.rng)
            for radius in (0.003, 0.03, 0.2):
                yield from self.region.admit(self._around(x, radius, 8), self.rng)
        yield from self.region.sample(64, self.rng)
        self._listing = self._listing or itertools.islice(self.space.every_point(), MAX_LISTED)
        yield from self._listing

    def _count_of(self, step: str) -> int:
        """Among the first trials."""
        return sum(trial.notes.get("step") == step for trial in self.trials[:50])

    def _wants_related_winner(self) -> bool:
        return len(self.trials) < 50 and self._count_of("related") < min(len(self.related or ()), MOST_WINNERS)

    def _around(self, x: Array, radius: float, count: int) -> Array:
        """Random neighbours of `x`, in which a few axes move and discrete ones can reach the next level."""
        shape = (count, self.space.dim)
        moves = self.rng.random(shape) < 2 / max(self.space.dim, 1)
        return x + moves * np.maximum(radius, self.space.spacing(x)) * self.rng.standard_normal(shape)

    def _first_new(self, points: Array) -> Array:
        """The first of the snapped `points` that was never asked, or else the first."""
        return next((x for x in points if x not in self.history), points[0])


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """Keeps linear algebra off the trials' cores, and its rounding the same for any core count."""
    return _thread_pools().limit(limits=1, user_api="blas")


class ModelSearcher(Searcher):
    """A searcher that fits models, on one thread."""

    def ask(self) -> Trial | None:
        with one_thread():
            return super().ask()

    def _unheard(self) -> list[int]:
        """The rows whose results came since the last call."""
        heard, self.state["heard"] = self.state.get("heard", 0), len(self.history.told)
        return self.history.told[heard:]

    def _far_point(self) -> Array:
        """A space-filling point: of a few random ones, the farthest from the latest asked."""
        self.notes["step"] = "design"
        points = self.region.sample(16, self.rng)
        if not len(self.history):
            return points[0]
        # Distances wrap around the cube, or its corners would always win.
        gaps = np.abs(points[:, None] - self.history.x[-100:])
        nearest = (np.minimum(gaps, 1 - gaps) ** 2).sum(axis=2).min(axis=1)
        return self._first_new(points[np.argsort(-nearest)])


def _refusal(ability: str) -> InputError:
    return InputError(f"This searcher cannot handle {ability}. `thalweg list` shows those that can.")


def _whole(name: str, value: Any, least: int) -> int:
    if (whole := as_whole(value)) is None or whole < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return whole


def _as_float(value: Any) -> float:
    """NaN for what is not a number. True and False count as 1 and 0, and so does what else has `__float__`."""
    if (number := as_number(value)) is not None:
        return number
    if value is None or isinstance(value, (BaseException, str, bytes)):
        return math.nan
    try:
        return float(value.item() if hasattr(value, "item") else value)
    except TypeError, ValueError, OverflowError, RuntimeError:
        return math.nan


def _as_floats(values: Any) -> list[float]:
    """The numbers in a list, array or tensor of any depth."""
    if (items := as_list(values)) is None:
        return [_as_float(values)]
    return [number for item in items for number in _as_floats(item)]


def _size_or_none(value: Any) -> float | None:
    number = _as_float(value)
    return abs(number) if math.isfinite(number) else None


def _why(value: Any) -> str:
    if isinstance(value, BaseException):
        return f"{type(value).__name__}: {value}"
    return f"The objective gave {value!r:.200} in place of a finite number"
