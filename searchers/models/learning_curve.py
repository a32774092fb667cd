"""Predicts a training's final value from its parameters and the start of its learning curve. Lower is better.

rung     an epoch at which curves are compared
outline  (4,) a curve up to a rung: its level, its extrapolated end, its level at a third, and its lowest value
x        (n, f) features of the parameters
z        values on a `Scale`

Each rung has a regression of the final value on x and the outline. The last rung's is fitted to finished curves. Each
earlier one also uses the curves that were stopped later, with their forecasts as noisy targets. So a pattern that is
clear halfway is soon recognised after one epoch, and no poor training has to be finished to learn it.

The constants are priors, chosen by replaying logged searches. Enough data outweighs them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from thalweg.searchers.models.gaussian_process import cholesky
from thalweg.searchers.space.parameters import Array

MAX_CURVES = 60  # per regression
SLOWING = 0.3  # curves are extrapolated linearly in this power of the epoch
LOWEST = -math.log(2)  # the z of one unit below the best final value; extrapolations are clipped here
PRIOR_AGREEMENT, PRIOR_CURVES = 0.6, 4

# The prior on the weights: a lead persists, and a part of the extrapolated improvement is realised.
WEIGHTS, WEIGHT_DEVIATIONS = np.array([1.0, 0.3, 0.0, 0.0]), np.array([0.6, 0.4, 0.5, 0.5])
OFFSET_VARIANCE = 4.0
LENGTH, TREND_LENGTH = 0.6, 2.0  # of the kernel. The parameters' length scale is multiplied by sqrt(f).
# The residual's std is a multiple of RESIDUAL, and a fraction of its variance is noise. A few curves cannot identify
# one (multiple, fraction) pair, so forecasts are averaged over all pairs.
RESIDUAL = 0.4
MULTIPLES = np.exp(np.repeat([-1.8, -1.2, -0.6, 0.0, 0.6, 1.3], 3))
NOISE_SHARES = np.tile([0.15, 0.5, 0.85], 6)
# A curve unlike the observed ones may still close its gap to the best, or keep improving at its current rate. The first
# two constants are the stds of these events, as fractions of the gap and of the extrapolated improvement. The third is
# the part of their variance that remains even after an identical curve was observed.
LATE_GAIN, LASTING_PACE, OWN_SHARE = 0.3, 0.8, 0.3


def outline(curve: Array, rung: int, max_epochs: int) -> Array:
    """A level is a mean over the latest sixth of the epochs, so that a long curve's jitter averages out."""
    ends = np.array([max(int(share * rung), 1) for share in (1.0, 0.7, 0.35)])
    levels = np.array([curve[end - max(round(end / 6), 1) : end].mean() for end in ends])
    times = ends**SLOWING
    pace = np.mean((levels[0] - levels[1:]) / (times[0] - times[1:])) if rung > 1 else 0.0
    heading = levels[0] + min(pace, 0.0) * (max_epochs**SLOWING - times[0])
    return np.array([levels[0], heading, levels[2], curve[:rung].min()])


@dataclass(frozen=True)
class Scale:
    """The logarithm of the distance from the best final value. Losses and accuracies, in any unit, look alike on it."""

    best: float
    unit: float
    ceiling: float  # the z of an untrained model. Diverged values are capped at 1 above it.

    @classmethod
    def fitting(cls, finals: Array, starts: Array) -> Scale:
        """The unit is the median final value's distance from the best, so it shrinks as the search converges."""
        best, typical = float(finals.min()), float(np.median(finals))
        quick, untrained = np.quantile(starts, [0.25, 0.75], method="lower").tolist()
        span = max(abs(untrained - best), typical - best) or abs(best) or 1.0
        span = min(span, 100 * abs(quick - best) or span)  # if most trainings diverge, keep them from setting the scale
        unit = min(max(typical - best, 0.003 * span), 0.1 * span) if len(finals) > 2 else 0.05 * span
        return cls(best, unit, math.log1p(span / unit))

    def to_z(self, values: Array | float) -> Array:
        heights = (values - self.best) / self.unit
        z = np.sign(heights) * np.log1p(np.abs(heights))
        return np.where(z > self.ceiling, self.ceiling + np.tanh(z - self.ceiling), z)

    def to_values(self, z: Array) -> Array:
        """The inverse of `to_z`, except that diverged values stay capped."""
        return np.asarray(self.best + self.unit * np.sign(z) * np.expm1(np.minimum(np.abs(z), self.ceiling + 2)))


def agreement(levels: Array, finals: Array) -> float:
    """The rank correlation of early and final values, shrunk towards `PRIOR_AGREEMENT` while curves are few."""
    from scipy.stats import rankdata  # slow to import

    ranks = rankdata([levels, finals], axis=1) - (len(levels) + 1) / 2
    norm = math.sqrt(np.prod((ranks**2).sum(axis=1)))
    correlation = ranks[0] @ ranks[1] / norm if norm else 0.0
    return float((len(levels) * correlation + PRIOR_CURVES * PRIOR_AGREEMENT) / (len(levels) + PRIOR_CURVES))


def _trends(outlines: Array) -> Array:
    """The level, the extrapolated improvement, the change so far, and the rebound from the lowest value."""
    level, heading, earlier, lowest = outlines.T
    extrapolated = np.minimum(np.maximum(heading, LOWEST) - level, 0)
    return np.column_stack([level, extrapolated, level - earlier, level - lowest])


@dataclass(frozen=True)
class _Inputs:
    """The kernel's inputs for a set of curves."""

    trends: Array
    place: Array  # parameters and trends, divided by their length scales
    extra_std: Array  # the std from `LATE_GAIN` and `LASTING_PACE`, which dissimilar curves cannot reduce
    spread: Array  # the factor by which the residual grows with the gap to the best final value


class RungRegression:
    """Bayesian linear regression on the trends, with a residual that is smooth in the parameters and the trends.

    `share` is the rung's part of a whole training. `known` holds the variances of those `finals` that are forecasts.
    """

    def __init__(self, x: Array, outlines: Array, finals: Array, known: Array, share: float) -> None:
        self.agreement = agreement(outlines[:, 0], finals)
        self.worst_finished = float(outlines[known == 0, 0].max())  # level
        self._left = left = 1 - share
        self._centre = _trends(outlines).mean(axis=0)
        self._weight_variances = WEIGHT_DEVIATIONS**2 * [left, 1, 1, 1]  # near the end, a lead is sure to last
        self._seen = seen = self._inputs(x, outlines)
        residuals = finals - seen.trends @ WEIGHTS
        self._offset = float(np.average(residuals, weights=1 / (known + 0.1)))

        variances = RESIDUAL**2 * left * MULTIPLES**2
        self._smooth, self._noise = variances * (1 - NOISE_SHARES), variances * NOISE_SHARES
        covariances = self._covariances(seen)
        diagonal = np.arange(len(finals))
        covariances[:, diagonal, diagonal] += (
            known + OWN_SHARE * seen.extra_std**2 + self._noise[:, None] * seen.spread**2
        )
        whiten = np.array([lapack.dtrtri(cholesky(matrix), lower=True)[0] for matrix in covariances])
        white = whiten @ (residuals - self._offset)
        evidence = np.log(whiten[:, diagonal, diagonal]).sum(axis=1) - 0.5 * (white**2).sum(axis=1)
        log_posterior = evidence - np.log(MULTIPLES) ** 2
        odds = np.exp(log_posterior - log_posterior.max())
        kept = odds > 0.02  # the others would only slow each forecast
        self._smooth, self._noise = self._smooth[kept], self._noise[kept]
        self._whiten, self._white, self._shares = whiten[kept], white[kept], odds[kept] / odds[kept].sum()

    def _inputs(self, x: Array, outlines: Array) -> _Inputs:
        trends, gap = _trends(outlines), np.maximum(outlines[:, 0], 0)
        extra_std = np.hypot(LATE_GAIN * self._left**3 * gap, LASTING_PACE * math.sqrt(self._left) * trends[:, 1])
        trends = trends - self._centre
        place = np.column_stack([x / (LENGTH * math.sqrt(max(x.shape[1], 1))), trends[:, :2] / TREND_LENGTH])
        return _Inputs(trends, place, extra_std, np.sqrt((0.5 + gap) / 1.5))

    def _covariances(self, new: _Inputs) -> Array:
        """Between new curves and those seen, for each pair of hyperparameters."""
        seen = self._seen
        r = math.sqrt(5) * cdist(new.place, seen.place)
        matern = (1 + r + r * r / 3) * np.exp(-r)
        linear = OFFSET_VARIANCE + new.trends * self._weight_variances @ seen.trends.T
        late_gain = np.outer(new.extra_std, seen.extra_std) * matern
        return np.asarray(linear + late_gain + self._smooth[:, None, None] * np.outer(new.spread, seen.spread) * matern)

    def _posterior(self, covariances: Array, prior_variances: Array | float) -> tuple[Array, Array]:
        """The mean and deviation of the mixture, for anything that has these covariances with the results."""
        white = covariances @ self._whiten.transpose(0, 2, 1)
        means = (white @ self._white[:, :, None])[:, :, 0]
        mean = self._shares @ means
        variances = prior_variances - (white**2).sum(axis=2) + (means - mean) ** 2
        return mean, np.sqrt(np.maximum(self._shares @ variances, 1e-12))

    def predict(self, x: Array, outlines: Array) -> tuple[Array, Array]:
        """The mean and deviation of the final z, noise included."""
        new = self._inputs(x, outlines)
        variances = OFFSET_VARIANCE + new.trends**2 @ self._weight_variances + (1 + OWN_SHARE) * new.extra_std**2
        variances = variances + (self._smooth + self._noise)[:, None] * new.spread**2
        mean, deviation = self._posterior(self._covariances(new), variances)
        return self._offset + new.trends @ WEIGHTS + mean, deviation


class CurveModel:
    """A regression for each rung that some finished curve went past.

    `outlines` has an array for each curve, with a row for each rung that it reached. `finals` is NaN where the curve
    was stopped. `shares` are the rungs' parts of a whole training.
    """

    def __init__(self, x: Array, outlines: Sequence[Array], finals: Array, shares: Sequence[float]) -> None:
        finished = np.isfinite(finals)
        reached = np.array([len(rows) for rows in outlines])
        self.scale = scale = Scale.fitting(finals[finished], np.array([rows[0, 0] for rows in outlines]))
        self.regressions: dict[int, RungRegression] = {}
        # Each curve's final z, as it was or as forecast from its last rung.
        self.means, self.deviations = scale.to_z(finals), np.zeros(len(finals))

        def inputs(curves: Array, rung: int) -> tuple[Array, Array]:
            return x[curves], scale.to_z(np.array([outlines[curve][rung] for curve in curves]))

        for rung in reversed(range(reached[finished].max())):
            known = self._select_curves(np.flatnonzero((reached > rung) & np.isfinite(self.means)), finished)
            variances = self.deviations[known] ** 2
            regression = RungRegression(*inputs(known, rung), self.means[known], variances, shares[rung])
            self.regressions[rung] = regression
            if len(stopped := np.flatnonzero((reached > rung) & np.isnan(self.means))):
                self.means[stopped], self.deviations[stopped] = regression.predict(*inputs(stopped, rung))

    def _select_curves(self, curves: Array, finished: Array) -> Array:
        """Keeps at most `MAX_CURVES`: the best finished curves and the latest of the others."""
        best = curves[np.lexsort((self.means[curves], ~finished[curves]))[: MAX_CURVES // 2]]
        return np.concatenate([best, np.setdiff1d(curves, best)[-MAX_CURVES // 2 :]])

    def predict(self, x: Array, outline: Array, rung: int) -> tuple[float, float]:
        """The mean and deviation of one curve's final z. `rung` counts from 0."""
        mean, deviation = self.regressions[rung].predict(x[None], self.scale.to_z(outline[None]))
        return float(mean[0]), float(deviation[0])
