"""What earlier searches on other tasks say about this one. docs/methods/related.md has the reasons.

Their values may be of another metric and scale, so only their order counts: a *score* is the normal score of a rank
(Salinas et al., 2020). Each run gets a Gaussian process of its own, and the new search learns how far to follow each.
"""

import contextlib
import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
from scipy.special import ndtri

from thalweg.errors import InputError
from thalweg.searchers.models.gaussian_process import SIGNAL, GaussianProcess, Prior, StackedMeans, refit
from thalweg.searchers.space import Space
from thalweg.searchers.space.encoding import INACTIVE
from thalweg.searchers.space.parameters import OUTSIDE, Array, Range
from thalweg.values import as_number

MOST_POINTS = 120  # of one run: its best half, and an even choice of the rest
UNEXPLORED_SCORE = 0.8  # what a run's model expects where that run never went
EXPECTED_NOISE = 0.03  # as a share of the scores' variance
LEAST_NOISE = 1e-3  # which keeps the rounding errors of `StackedMeans` small
FITTING_STEPS = 15


class RelatedRun(TypedDict):
    """As a journal holds it."""

    name: str
    points: list[dict[str, Any]]  # with the parameters that the new space has too. A number may be out of its range.
    scores: list[float]  # lower is better


def normal_scores(values: Array) -> Array:
    """Equal values share a score."""
    ordered = np.sort(values)
    places = np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")
    return np.asarray(ndtri(places / (2 * len(values))))


def agreement(predictions: Array, values: Array) -> Array:
    """The correlation of each column's normal scores with those of `values`. It is 0 where either is constant."""
    a, b = np.apply_along_axis(normal_scores, 0, predictions), normal_scores(values)
    a, b = a - a.mean(axis=0), b - b.mean()
    return np.asarray(b @ a / np.maximum(np.linalg.norm(a, axis=0) * np.linalg.norm(b), 1e-12))


def related_run(name: str, points: Sequence[Mapping[str, Any]], values: Sequence[float]) -> RelatedRun:
    """From values that are lower where better. A failure is infinite."""
    scores, most = normal_scores(np.array(values, dtype=float)), MOST_POINTS
    order = np.argsort(scores, kind="stable")
    if len(order) > most:
        rest = np.linspace(most // 2, len(order) - 1, most - most // 2).astype(int)
        order = np.concatenate([order[: most // 2], order[rest]])
    return RelatedRun(name=name, points=[dict(points[k]) for k in order], scores=scores[order].round(4).tolist())


def positions_in(run: RelatedRun, space: Space) -> tuple[Array, Array]:
    """Its points, and the axes that they say something about: those of which a quarter of its values are in range."""
    x = np.array([_position(point, space) for point in run["points"]]).reshape(-1, space.dim)
    names = {name for point in run["points"] for name in point}
    is_inside = 4 * ((x >= 0) & (x <= 1)).sum(axis=0) >= len(x)
    return x, is_inside & np.array([axis.name in names for axis in space.axes], dtype=bool)


def _position(point: Mapping[str, Any], space: Space) -> Array:
    """In the unit cube, or beyond it. It is NaN where a value is none of a choice's."""
    x = np.full(space.dim, INACTIVE)
    for name in point.keys() & space.parameters.keys():
        parameter, where = space.parameters[name], space.columns[name]
        if (exact := parameter.recognised(point[name])) is not OUTSIDE:
            x[where] = space.encode({name: exact})[where]
        elif (number := as_number(point[name])) is not None:
            x[where] = _position_of_number(number, parameter)
        else:
            x[where] = np.nan
    return x


def _position_of_number(number: float, parameter: Any) -> float:
    if isinstance(parameter, Range) and not (parameter.log and number <= 0) and parameter.low < parameter.high:
        value, low, high = (np.log if parameter.log else np.array)([number, parameter.low, parameter.high])
        return float((value - low) / (high - low))
    with contextlib.suppress(TypeError, AttributeError, InputError):  # the nearest of a list of numbers
        return float(parameter.to_unit(min(parameter.values, key=lambda value: abs(value - number))))
    return np.nan


@dataclass(frozen=True)
class _RunModel:
    name: str
    process: GaussianProcess
    mask: Array  # the features that the run says something about
    winner: Array


def _model_of(run: RelatedRun, space: Space) -> _RunModel | None:
    x, axes = positions_in(run, space)
    if len(x) < 2 or not axes.any():
        return None
    # The further a point lies outside, the less it says about the bound to which it is moved.
    beyond = np.nan_to_num(np.square(x - np.clip(x, 0, 1)), nan=1.0).clip(max=1.0) @ axes
    x, mask = space.snap(np.where(axes, np.nan_to_num(x, nan=INACTIVE), INACTIVE)), axes[space.feature_axes]
    scores, prior = np.array(run["scores"]), Prior.for_objective(space.dim).with_noise(EXPECTED_NOISE)
    known = LEAST_NOISE + 4 * beyond
    process = GaussianProcess(space.features(x) * mask, scores, prior.centre, space.feature_axes, known)
    process = refit(process, prior, FITTING_STEPS).given(scores, UNEXPLORED_SCORE)
    return _RunModel(run["name"], process, mask, x[(scores + 4 * beyond).argmin()])


class RelatedModels:
    """A model of each run over the features of `space`. A run that says nothing about the space has none."""

    def __init__(self, space: Space, runs: Sequence[RelatedRun]) -> None:
        self._hold([model for run in runs if (model := _model_of(run, space))])

    def _hold(self, models: list[_RunModel]) -> None:
        self._models = models
        self.names = [model.name for model in models]
        self.winners = np.array([model.winner for model in models])
        if models:
            self._means = StackedMeans([model.process for model in models], np.array([model.mask for model in models]))

    def only(self, places: Array) -> RelatedModels:
        few = copy.copy(self)
        few._hold([self._models[place] for place in places])
        return few

    def __len__(self) -> int:
        return len(self._models)

    def __call__(self, features: Array) -> Array:
        """The score that each run expects, a column a run."""
        return self._means(features)

    def informed(self, prior: Prior, share: float) -> Prior:
        """With its lengths and stretches moved this share of the way to the runs', which show what matters."""
        centre = prior.centre.copy()
        theirs = np.mean([model.process.theta for model in self._models], axis=0)
        centre[:SIGNAL] += share * (theirs - centre)[:SIGNAL]
        return Prior(centre, prior.width, prior.low, prior.high)


class RelatedProcess(GaussianProcess):
    """A weighted sum of the runs' predictions, plus the process `own`. It has no gradients.

    Each weight is normal around its entry in `weights`, with `deviation`. That doubt is a linear term of the kernel,
    so the results decide which runs count.
    """

    def __init__(
        self, own: GaussianProcess, related: RelatedModels, weights: Array, deviation: float, mean: float | None = None
    ) -> None:
        self._related, self._weights, self._deviation = related, weights, deviation
        self._at_data: Array = own._at_data if isinstance(own, RelatedProcess) else related(own.x)
        self._own_trend: Array | None = own._own_trend if isinstance(own, RelatedProcess) else own.trend
        self._centre = self._at_data.mean(axis=0)
        self._latest = own.x, self._at_data
        self._offsets = self._predictions(own.x) @ weights
        super().__init__(own.x, own.y, own.theta, own.axes, own.known, mean, trend=np.empty(0))

    def _predictions(self, x: Array) -> Array:
        if self._latest[0] is not x:  # one prediction asks several times
            self._latest = x, self._related(x)
        return self._latest[1] - self._centre

    def _trended(self, x: Array) -> Array:
        columns = self._deviation * self._predictions(x)
        return columns if self._own_trend is None else np.hstack([columns, (x - self._trend_origin) @ self._own_trend])

    def _condition(self, y: Array, mean: float | None) -> None:
        super()._condition(y - self._offsets, mean)
        self.y = y

    def predict_mean(self, x: Array) -> Array:
        return super().predict_mean(x) + self._predictions(x) @ self._weights

    def predict(self, x: Array) -> tuple[Array, Array]:
        mean, deviation = super().predict(x)
        return mean + self._predictions(x) @ self._weights, deviation

    def extended(self, x: Array, y: Array) -> GaussianProcess:
        longer = copy.copy(self)
        longer._offsets = np.append(self._offsets, self._predictions(x) @ self._weights)
        return GaussianProcess.extended(longer, x, y)

    def at(self, theta: Array, mean: float | None = None) -> GaussianProcess:
        moved = copy.copy(self)
        moved.theta = theta
        return RelatedProcess(moved, self._related, self._weights, self._deviation, mean)
