"""The data behind the advice on parameters: a run's trials as arrays, and a Gaussian process per objective."""

import math
from dataclasses import dataclass, replace

import numpy as np

from thalweg.experiments.runs.record import Point, Record
from thalweg.searchers.history import LARGEST
from thalweg.searchers.models.gaussian_process import GaussianProcess, Prior, refit, standardise
from thalweg.searchers.models.warping import Warp
from thalweg.searchers.space import Space
from thalweg.searchers.space.parameters import Array

MIN_TRIALS, MIN_TRIALS_AN_AXIS = 12, 3
MAX_TRIALS, MAX_AXES = 160, 40
OPENING = 10  # the first trials, in which no searcher has made much progress yet
NEWTON_STEPS = 20
ENDLESS = math.log(1e5)  # the log length scale of an axis that has no effect
WARP_OFFSETS = (3.0, 0.1)


def gain_of(values: Array) -> float:
    """The search's total gain: how far the best value lies below a typical value of the first trials."""
    heights = values[:OPENING] - values.min()
    return float(np.median(heights) or heights.mean())


@dataclass(frozen=True)
class Model:
    """A Gaussian process of one output, under the warp that fits it best. Lower is better."""

    process: GaussianProcess
    prior: Prior
    gain: float  # the search's total gain, on the warped scale

    @classmethod
    def of(cls, space: Space, x: Array, values: Array) -> Model:
        prior = Prior.default(space.dim, noisy=True).longer(2.0, loosening=1.0)
        prior = replace(prior, high=np.append(np.full(space.dim, ENDLESS), prior.high[-2:]))
        values = standardise(np.clip(values, -LARGEST, LARGEST))[0]
        scales = [(values, np.ones(len(values))), *(Warp(values, o).with_slope(values) for o in WARP_OFFSETS)]
        fits = []
        for warped, slopes in scales:
            y, _, spread = standardise(warped)
            start = GaussianProcess(space.features(x), y, prior.centre, space.feature_axes)
            process = refit(start, prior, NEWTON_STEPS)
            fits.append((process.log_likelihood() + np.log(slopes / spread).sum(), process))
        _, process = max(fits, key=lambda fit: fit[0])
        return cls(process, prior, gain_of(process.y))

    def without(self, axis: int) -> GaussianProcess:
        """The best fit in which `axis` has no effect."""
        theta, low, centre = self.process.theta.copy(), self.prior.low.copy(), self.prior.centre.copy()
        theta[axis] = low[axis] = centre[axis] = ENDLESS
        return refit(self.process.at(theta), replace(self.prior, low=low, centre=centre), NEWTON_STEPS // 4)


@dataclass(frozen=True)
class Evidence:
    """`points` are completed trials, and `x` has a row for each."""

    record: Record
    space: Space
    points: list[Point]
    x: Array
    leaders: list[Point]  # the best few trials, best first, or the Pareto front
    models: list[Model]  # of each objective

    @classmethod
    def of(cls, record: Record) -> Evidence | None:
        """Returns None if the trials are too few for the space, or the space cannot be modelled."""
        space = Space.from_description(record.header["space"])
        complete = [point for point in record.finished if point.status == "complete" and not point.outside]
        too_few = len(complete) < max(MIN_TRIALS, MIN_TRIALS_AN_AXIS * space.dim)
        if too_few or space.permutations or not 0 < space.dim <= MAX_AXES:
            return None
        leaders = _leaders(record)
        points = _selection(complete, leaders)
        x = np.array([space.encode(point.params) for point in points])
        values = np.array([record.signed_values(point) for point in points])
        return cls(record, space, points, x, leaders, [Model.of(space, x, column) for column in values.T])


def _leaders(record: Record) -> list[Point]:
    if record.objectives.several:
        return record.front[:: len(record.front) // 20 + 1]
    feasible = sorted((point for point in record.finished if point.feasible), key=record.signed)
    return feasible[: min(max(len(feasible) // 10, 3), 10)]


def _selection(points: list[Point], leaders: list[Point]) -> list[Point]:
    """Thins to `MAX_TRIALS`. Keeps the early trials, which cover the space, while later ones cluster at the best."""
    if len(points) <= MAX_TRIALS:
        return points
    first = MAX_TRIALS // 2
    later = np.geomspace(first, len(points) - 1, MAX_TRIALS - first - len(leaders)).astype(int)
    chosen = [*points[:first], *(points[place] for place in later), *leaders]
    return list({point.number: point for point in chosen}.values())
