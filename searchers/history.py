"""What a searcher knows: its trials, as objects for the user and as arrays for the models."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from thalweg.searchers.space.parameters import Array

type Status = Literal["pending", "complete", "failed", "stopped"]

# Squares and sums of values this large still fit in a double.
LARGEST = 1e100


@dataclass(slots=True)
class Trial:
    """One point and, once told, its result.

    A search fills in `metrics`, `curve` and `reports`. Ask and tell alone do not.

    Attributes:
        number: Its place in the order asked, from 0.
        params: Its point.
        status: "pending", "complete", "stopped" or "failed".
        value: Its result. With several objectives it stays None.
        constraints: Those that it measured. Each is met at 0 or below.
        error: The half-width of the 95 % interval of a noisy value.
        message: Why it failed.
        notes: The searcher's diagnostics, such as its radius.
        seconds: How long its evaluation took.
        row: Its row in the searcher's history.
        values: A value for each objective.
        metrics: Each named number that it returned, or else its last report of that name.
        curve: The value after each epoch. With several objectives, it is the first one's.
        reports: A dict for each call of `report`, with all of its numbers.
        outside: Why it does not count, if it was voided or is no point of the run's revised space.

    Example:
        ```python
        import thalweg as tw

        result = tw.minimize(lambda p: p["x"] ** 2, {"x": tw.Float(-1, 1)}, budget=8)
        print(result.trials[0].params, result.trials[0].value)
        ```
    """

    number: int
    params: dict[str, Any]
    status: Status = "pending"
    value: float | None = None
    constraints: tuple[float, ...] = ()
    error: float | None = None
    message: str = ""
    notes: dict[str, Any] = field(default_factory=dict)
    seconds: float | None = field(default=None, compare=False)
    row: int = field(default=-1, repr=False, compare=False)
    values: tuple[float, ...] = ()
    metrics: dict[str, float] = field(default_factory=dict, repr=False, compare=False)
    curve: list[float] = field(default_factory=list, repr=False, compare=False)
    reports: list[dict[str, float]] = field(default_factory=list, repr=False, compare=False)
    outside: str = field(default="", repr=False, compare=False)

    def __post_init__(self) -> None:
        # In the first release the ninth argument was `row`. An int there may mean either field, so it sets both.
        if isinstance(self.seconds, int) and self.row == -1:
            self.row = self.seconds

    @property
    def feasible(self) -> bool:
        """Whether it ran to the end and met every measured constraint, inside the space."""
        return self.status == "complete" and not self.outside and all(c <= 0 for c in self.constraints)


def _listing_on_first_use(slot: Any) -> property:
    """A search puts its reports there in a compact form, since as dicts they can take gigabytes."""

    def listed(trial: Trial) -> list[dict[str, float]]:
        if not isinstance(reports := slot.__get__(trial), list):
            slot.__set__(trial, reports := list(reports))
        return reports

    return property(listed, slot.__set__)


Trial.reports = _listing_on_first_use(Trial.reports)  # type: ignore[assignment, misc]


class Forecast(NamedTuple):
    """Where a stopped trial would have ended: the median, and one deviation either side of it, signed like `y`."""

    low: float
    value: float
    high: float


def key_of(x: Array) -> bytes:
    """Equal for points that differ by rounding only."""
    return (x * 2.0**45 + 0.37).astype(np.int64).tobytes()


class History:
    """Every point, a row each, in the order asked. Values are signed so that lower is better."""

    def __init__(self, dim: int, objectives: int = 1) -> None:
        self.trials: list[Trial] = []
        self.told: list[int] = []  # rows in the order of their results
        self.pending: dict[int, None] = {}  # an ordered set of rows
        self.rows: dict[bytes, int] = {}
        self.forecasts: dict[int, Forecast] = {}  # of stopped trials, by row
        self.measured = 0  # how many measured constraints there are
        self._x = np.empty((64, dim))
        self._results = np.empty((64, 4))
        self._outputs = np.empty((64, objectives))

    def __len__(self) -> int:
        return len(self.trials)

    def __contains__(self, x: Array) -> bool:
        return key_of(x) in self.rows

    @property
    def x(self) -> Array:
        return self._x[: len(self)]

    @property
    def y(self) -> Array:
        """NaN where pending or failed; the last value seen where stopped early. Of several objectives, the first."""
        return self._results[: len(self), 0]

    @property
    def outputs(self) -> Array:
        """A column like `y` for each objective."""
        return self._outputs[: len(self)]

    @property
    def violation(self) -> Array:
        return self._results[: len(self), 1]

    @property
    def error(self) -> Array:
        return self._results[: len(self), 2]

    @property
    def complete(self) -> Array:
        return self._results[: len(self), 3] > 0

    def add(self, trial: Trial, x: Array, is_exact: bool = True) -> None:
        """A row that is not exact holds the result of a similar point, so `x` does not count as asked."""
        trial.row = row = len(self)
        if row == len(self._x):
            self._x = np.concatenate([self._x, np.empty_like(self._x)])
            self._results = np.concatenate([self._results, np.empty_like(self._results)])
            self._outputs = np.concatenate([self._outputs, np.empty_like(self._outputs)])
        self._x[row], self._outputs[row] = x, np.nan
        self._results[row] = (np.nan, 0.0, 0.0, 0.0)
        self.trials.append(trial)
        self.pending[row] = None
        if is_exact:
            self.rows[key_of(x)] = row

    def record(self, trial: Trial, signs: Sequence[float]) -> None:
        del self.pending[trial.row]
        self.told.append(trial.row)
        if trial.values:
            signed = [
                min(max(sign * value, -LARGEST), LARGEST) for sign, value in zip(signs, trial.values, strict=True)
            ]
            self._outputs[trial.row] = signed
            self.measured = max(self.measured, len(trial.constraints))
            self._results[trial.row] = (
                signed[0],
                min(sum(c for c in trial.constraints if c > 0), LARGEST),
                min(trial.error or 0.0, LARGEST),
                trial.status == "complete",
            )

    def retract(self, trial: Trial) -> int:
        """Makes a trial pending again, and gives the place that its result had in `told`."""
        del self.told[(place := self.told.index(trial.row))]
        self.pending[trial.row] = None
        self.forecasts.pop(trial.row, None)
        self._outputs[trial.row], self._results[trial.row] = np.nan, (np.nan, 0.0, 0.0, 0.0)
        trial.status, trial.value, trial.values, trial.constraints, trial.message = "pending", None, (), (), ""
        return place

    def finished(self, since: int = 0) -> Array:
        """The rows from `since` on that have a result of any kind."""
        mask = np.ones(len(self), dtype=bool)
        mask[list(self.pending)] = False
        return np.flatnonzero(mask[since:]) + since

    def filled(self, rows: Array) -> Array:
        """Values fit for a model. A failure counts as the worst.

        A stopped trial takes the result of a whole run of its point, or else its forecast. With neither, it is no
        better than the median complete trial.
        """
        y, complete = self.y[rows], self.complete[rows]
        if complete.all():
            return y
        if np.isnan(y).all():
            return np.zeros(len(rows))
        stopped = ~complete & ~np.isnan(y)
        if complete.any():
            y[stopped] = np.maximum(y[stopped], np.median(y[complete]))
        for place in np.flatnonzero(stopped):
            if (whole := self.whole_run_of(rows[place])) is not None:
                y[place] = self.y[whole]
            elif (forecast := self.forecasts.get(rows[place])) is not None:
                y[place] = forecast.value
        worst = np.nanmax(y)
        return np.where(np.isnan(y), worst if worst > np.nanmin(y) else worst + max(1.0, abs(worst)), y)

    def expect(self, row: int, forecast: Forecast) -> None:
        """Keeps a stopped trial's forecast, within the range of `y`. One that holds NaN says nothing."""
        if np.isnan(forecast).any():
            self.forecasts.pop(row, None)
        else:
            self.forecasts[row] = Forecast(*np.clip(forecast, -LARGEST, LARGEST).tolist())

    def whole_run_of(self, row: int) -> int | None:
        """The latest trial at the point of a stopped `row`, if that one ran to its end."""
        latest = self.rows.get(key_of(self._x[row]), row)
        return latest if self.complete[latest] else None

    def constraint_values(self, rows: Array) -> Array:
        """One column a measured constraint. A row that has none counts as the worst seen."""
        values = np.full((len(rows), self.measured), np.nan)
        for i, row in enumerate(rows):
            constraints = self.trials[row].constraints
            values[i, : len(constraints)] = constraints
        worst = np.fmax.reduce(values, axis=0, initial=0.0)
        return np.clip(np.where(np.isnan(values), worst, values), -LARGEST, LARGEST)

    def ranked(self, rows: Array) -> Array:
        """`rows` from best to worst: complete first, then least violation, then lowest value."""
        return rows[np.lexsort((self.y[rows], self.violation[rows], ~self.complete[rows]))]

    def standing(self, row: int) -> tuple[float, float]:
        """(violation, value), which compare as `ranked` orders complete rows; infinite for the others."""
        y, violation, _, complete = self._results[row].tolist()
        return (violation, y) if complete else (np.inf, np.inf)

    def improves(self, row: int, incumbent: int, margin: float = 0.0) -> bool:
        """Whether `row` beats `incumbent` by more than `margin` times the size of its value."""
        violation, y = self.standing(incumbent)
        return self.standing(row) < (violation, y - margin * abs(y) if y < np.inf else y)
