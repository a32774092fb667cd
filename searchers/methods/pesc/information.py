"""PESC's acquisition: the expected information that a result at x gives about the constrained minimiser x*.

That is the entropy of the result, less its mean entropy once x* is known. The variables u are those of `propagation`.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import log_ndtr

from thalweg.searchers.methods.pesc.propagation import LEAST_VARIANCE, propagate, unless_all_negative
from thalweg.searchers.models.gaussian_process import GaussianProcess
from thalweg.searchers.solvers.differences import Differenced
from thalweg.searchers.space.parameters import Array

MAX_RIVALS = 16
ROUNDING = 1e-12  # a variance below this share of the signal's is lost in rounding
LEAST_INFORMATION = 1e-9


def sample_minimisers(
    objective: GaussianProcess,
    constraints: Sequence[tuple[GaussianProcess, float]],
    candidates: Array,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """The index of the best feasible candidate in each of `count` joint draws. Draws without one are dropped."""
    draws = 4 * count
    values = objective.sample(candidates, rng, draws)
    for model, limit in constraints:
        values[model.sample(candidates, rng, draws) > limit] = np.inf
    return values.argmin(axis=0)[np.isfinite(values).any(axis=0)][:count]


def closest_rivals(
    objective: GaussianProcess, constraints: Sequence[tuple[GaussianProcess, float]], x: Array, minimisers: Array
) -> Array:
    """The points of `x` that are likeliest to beat a minimiser. The other points' factors are practically 1."""
    mean, deviation = objective.predict(x)
    least, spread = objective.predict(minimisers)
    log_chance = log_ndtr((least - mean[:, None]) / np.hypot(spread, deviation[:, None])).max(axis=1)
    for model, limit in constraints:
        mean, deviation = model.predict(x)
        log_chance += log_ndtr((limit - mean) / deviation)
    return x[np.argsort(-log_chance, kind="stable")[:MAX_RIVALS]]


class Information(Differenced):
    """The logarithm of the information, from samples of x* and the `rivals` that must not beat them."""

    def __init__(
        self,
        objective: GaussianProcess,
        constraints: Sequence[tuple[GaussianProcess, float]],
        minimisers: Array,
        rivals: Array,
    ) -> None:
        self._models = [objective, *(model for model, _ in constraints)]
        self._limits = np.array([0.0, *(limit for _, limit in constraints)])[:, None]
        self._noise = np.array([model.noise + np.median(model.known) for model in self._models])[:, None]
        self._floor = ROUNDING * np.array([model.signal for model in self._models])[:, None]
        self._points = np.vstack([rivals, minimisers])
        self._reading = _reading(len(rivals), len(minimisers), len(self._models))

        means = np.array([model.predict_mean(self._points) for model in self._models]) - self._limits
        covariances = np.array([model.covariance(self._points, self._points) for model in self._models])
        mean = (self._reading @ means[..., None])[..., 0]
        covariance = self._reading @ covariances @ self._reading.swapaxes(-1, -2)
        deviation = np.sqrt(np.maximum(covariance.diagonal(axis1=-2, axis2=-1), 0.0) + self._floor)
        correlation = covariance / deviation[..., None] / deviation[..., None, :]
        correlation = np.where(np.eye(len(rivals) + 1, dtype=bool), 1.0, np.clip(correlation, -1.0, 1.0))
        self._reading /= deviation[..., None]

        is_other_point = (rivals != minimisers[:, None]).any(axis=2)
        self._conditioned = propagate(mean / deviation, correlation, is_other_point)

        # f(x*) once conditioned: its covariances with u, its mean and its variance.
        shift, shrink = (part[:, 0] for part in self._conditioned)
        scale = deviation[:, 0, -1:]
        self._least_with_u = scale * correlation[:, 0, -1]
        self._least_mean = mean[:, 0, -1:] + (self._least_with_u * shift).sum(axis=1, keepdims=True)
        explained = np.einsum("mi,mij,mj->m", self._least_with_u, shrink, self._least_with_u)
        self._least_variance, self._least_scale = scale**2 - explained[:, None], scale

    def variances(self, x: Array) -> tuple[Array, Array]:
        """Each model's variance at `x`, (models, points), and the same given each x*, (samples, models, points)."""
        mean, deviation = np.stack([model.predict(x) for model in self._models], axis=1)
        before = deviation**2
        with_u = self._reading @ np.array([model.covariance(self._points, x) for model in self._models])
        shift, shrink = self._conditioned
        shrunk = shrink @ with_u
        mean = mean - self._limits + (shift[..., None, :] @ with_u)[..., 0, :]
        after = np.maximum(before - (with_u * shrunk).sum(axis=2), LEAST_VARIANCE * before)

        # The last factor says that x itself does not beat x*. It reads the lead f(x) - f(x*) in the place of f(x).
        with_least = self._least_scale * with_u[:, 0, -1] - (self._least_with_u[:, None] @ shrunk[:, 0])[:, 0]
        with_lead = after[:, 0] - with_least
        lead_variance = np.maximum(with_lead - with_least + self._least_variance, 0.0) + self._floor[0]
        mean[:, 0] -= self._least_mean
        _, matched = unless_all_negative(mean, np.concatenate([lead_variance[:, None], after[:, 1:]], axis=1))
        through_lead = np.minimum(with_lead**2 / lead_variance, after[:, 0])
        matched[:, 0] = after[:, 0] - through_lead * (1 - matched[:, 0] / lead_variance)
        return before, matched

    def gain(self, x: Array) -> Array:
        """The information in nats, summed over the objective and the constraints."""
        before, after = self.variances(x)
        return np.asarray(np.log((before + self._noise) / (after + self._noise)).mean(axis=0).sum(axis=0) / 2)

    def __call__(self, x: Array) -> Array:
        return np.log(np.maximum(self.gain(x), LEAST_INFORMATION))


def _reading(rivals: int, samples: int, models: int) -> Array:
    """The matrices that give u[m, k] from model k's values at the rivals and then the minimisers."""
    reading = np.tile(np.eye(rivals + 1, rivals + samples), (samples, models, 1, 1))
    reading[..., -1, :] = 0.0
    for m in range(samples):
        reading[m, :, -1, rivals + m] = 1.0
        reading[m, 0, :-1, rivals + m] = -1.0
    return reading
