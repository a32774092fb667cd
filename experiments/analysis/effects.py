"""What a run's trials say about each parameter, by one model of them all."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from thalweg.experiments.analysis.importance import fitted_process, shares_of
from thalweg.experiments.runs.record import Point, Record
from thalweg.searchers.history import LARGEST
from thalweg.searchers.methods.designs import sobol
from thalweg.searchers.space import Space
from thalweg.searchers.space.parameters import Array
from thalweg.trainables.job import epoch_values

# Up to a fifth of the values are outliers, if they lie this many times the span of all others away from those.
OUTLIER_GAP, MOST_OUTLIERS = 200, 0.2
MOST_POINTS, MOST_WHOLE_CURVES = 3000, 50
STEPS, BACKGROUND = 13, 32  # of a parameter's range, and the points over which the others are averaged


def usual_range(values: Sequence[float]) -> tuple[float, float]:
    """From the lowest value to the highest, leaving out a few that are far off, as those of diverged trainings are."""
    ordered = np.sort(np.clip(values, -LARGEST, LARGEST))
    if not (most := int(MOST_OUTLIERS * len(ordered))):
        return (float(ordered[0]), float(ordered[-1])) if len(ordered) else (0.0, 0.0)

    def far_ones(ascending: Array) -> int:
        """How many at the upper end, apart from the span of those that are left at both."""
        spans = ascending[-most - 1 : -1] - ascending[most]
        is_gap = (np.diff(ascending[-most - 1 :]) > OUTLIER_GAP * spans) & (spans > 0)
        return int(most - is_gap.argmax()) if is_gap.any() else 0

    return float(ordered[far_ones(-ordered[::-1])]), float(ordered[-1 - far_ones(ordered)])


def _curve_of(point: Point, record: Record) -> list[float]:
    return epoch_values(point.results[0].get("curve", []), record.goal)


def _still_to_come(record: Record, whole: Sequence[Point], epochs: set[int]) -> dict[int, float]:
    """For each of these epochs, by how much the whole trainings typically changed from there to their result."""
    curves = [(_curve_of(point, record), point.values[0]) for point in whole[:MOST_WHOLE_CURVES]]
    changes = {k: [end - curve[k - 1] for curve, end in curves if 0 < k <= len(curve)] for k in epochs}
    finite = {k: [change for change in each if math.isfinite(change)] for k, each in changes.items()}
    return {k: float(np.median(each)) if each else 0.0 for k, each in finite.items()}


class Effects:
    """For a record with one objective.

    Stopped trials count, since it is they that show what is bad. Each is taken to change as the whole ones did.
    """

    def __init__(self, record: Record) -> None:
        self.space = Space.from_description(record.header["space"])
        points = [point for point in record.finished if point.values and not point.outside]
        points = points[:: len(points) // MOST_POINTS + 1]
        stopped = {point.epochs[0] for point in points if point.status == "stopped"}
        whole = [point for point in points if point.status == "complete"]
        to_come = _still_to_come(record, whole, stopped) if stopped else {}
        values = [p.values[0] + (to_come[p.epochs[0]] if p.status == "stopped" else 0) for p in points]
        self.count, self.has_stopped = len(points), bool(stopped)
        x = np.array([self.space.encode(point.params) for point in points]).reshape(len(points), self.space.dim)
        self._fitted = fitted_process(self.space, x, np.clip(values, *usual_range(values)))
        self._centre = self.space.encode(record.best.params) if record.best else np.full(self.space.dim, 0.5)

    @property
    def has_model(self) -> bool:
        return self._fitted is not None

    @functools.cached_property
    def importance(self) -> dict[str, float]:
        return shares_of(self.space, self._fitted[0]) if self._fitted else {}

    def steps_of(self, axis: int) -> Array:
        """Positions along an axis: each of a few levels, or evenly spaced."""
        levels = int(self.space.levels[axis])
        parameter = self.space.scalar(axis)
        if 0 < levels <= 2 * STEPS:
            return np.sort([parameter.to_unit(parameter.level(k)) for k in range(levels)])
        return np.linspace(0, 1, STEPS)

    def along(self, axis: int) -> tuple[Array, Array]:
        """At each step, the value averaged over the other parameters, and the model's deviation of that average."""
        assert self._fitted is not None
        process, centre, spread = self._fitted
        points, means, variances = sobol(BACKGROUND, self.space.dim, np.random.default_rng(0)), [], []
        for step in self.steps_of(axis):
            points[:, axis] = step
            features = self.space.features(self.space.snap(points))
            means.append(process.predict_mean(features).mean())
            variances.append(max(process.covariance(features, features).mean(), 0))
        return centre + spread * np.array(means), spread * np.sqrt(variances)

    def across(self, first: int, second: int) -> Array:
        """A row for each step of the second axis. The other parameters are those of the best trial."""
        assert self._fitted is not None
        process, centre, spread = self._fitted
        columns, rows = np.meshgrid(self.steps_of(first), self.steps_of(second))
        points = np.tile(self._centre, (rows.size, 1))
        points[:, first], points[:, second] = columns.ravel(), rows.ravel()
        return centre + spread * process.predict_mean(self.space.features(self.space.snap(points))).reshape(rows.shape)
