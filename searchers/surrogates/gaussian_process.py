"""The one Gaussian process: Matern 5/2 with a length for each axis and a constant mean.

x      (n, f) features; feature j belongs to axis `axes[j]`
y      (n,) outputs, which callers standardise
theta  (d + 2,) logarithms of the d lengths, the signal variance and the noise variance
known  (n,) noise variances known for single points, added to the fitted one
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from thalweg.searchers.parameters import Array

SQRT5 = math.sqrt(5.0)


def standardise(y: Array) -> tuple[Array, float, float]:
    """`y` with mean 0 and deviation 1, then its mean and deviation. A constant has deviation 1."""
    centre, spread = float(y.mean()), float(y.std())
    spread = spread if spread > 1e-14 * abs(centre) and spread > 1e-150 else 1.0
    return (y - centre) / spread, centre, spread


def _distances(a: Array, b: Array) -> Array:
    """sqrt(5) times the distances between rows."""
    squares = a @ (-10.0 * b.T)
    squares += 5.0 * (a * a).sum(axis=1)[:, None]
    squares += 5.0 * (b * b).sum(axis=1)
    return np.sqrt(np.maximum(squares, 0.0, out=squares), out=squares)


def _matern(r: Array) -> Array:
    """(1 + r + r^2/3) exp(-r). Overwrites r: this is the searchers' hottest line."""
    kernel = r * (1 / 3)
    kernel += 1.0
    kernel *= r
    kernel += 1.0
    kernel *= np.exp(np.negative(r, out=r), out=r)
    return kernel


def _slope(r: Array) -> Array:
    """Minus twice the kernel's derivative by the squared distance."""
    return (5 / 3) * (1.0 + r) * np.exp(-r)


def cholesky(matrix: Array) -> Array:
    """The lower factor, with as much added to the diagonal as rounding makes necessary."""
    factor, failed = lapack.dpotrf(matrix, lower=True)
    jitter = 1e-12 * max(float(np.abs(matrix.diagonal()).max()), 1e-3)
    while failed and math.isfinite(jitter):
        jitter *= 30
        factor, failed = lapack.dpotrf(matrix + jitter * np.eye(len(matrix)), lower=True)
    return factor


def _inverse_factor(matrix: Array) -> Array:
    return lapack.dtrtri(cholesky(matrix), lower=True)[0]


class GaussianProcess:
    """The posterior for fixed hyperparameters. The mean is estimated by generalised least squares unless given."""

    def __init__(
        self, x: Array, y: Array, theta: Array, axes: Array, known: Array | float = 0.0, mean: float | None = None
    ) -> None:
        self.theta, self.axes = theta, axes
        self.lengths = np.exp(theta[:-2])
        self.signal, self.noise = math.exp(theta[-2]), math.exp(theta[-1])
        self._origin = x.mean(axis=0)  # distances between close points lose fewer digits around their centre
        self._z = self._scaled(x)
        self._r = _distances(self._z, self._z)
        self._kernel = self.signal * _matern(self._r.copy())
        noisy = self._kernel.copy()
        noisy.flat[:: len(x) + 1] += self.noise + known
        self._whiten = _inverse_factor(noisy)  # W, with K^-1 = W'W
        self._condition(y, mean)

    def _scaled(self, x: Array) -> Array:
        return (x - self._origin) / self.lengths[self.axes]

    def _condition(self, y: Array, mean: float | None) -> None:
        ones, white = self._whiten.sum(axis=1), self._whiten @ y
        self.y = y
        self.mean = float(ones @ white / (ones @ ones)) if mean is None else mean
        self._white = white - self.mean * ones
        self._alpha = self._white @ self._whiten

    def _cross(self, x: Array) -> Array:
        cross = _matern(_distances(self._scaled(x), self._z))
        cross *= self.signal
        return cross

    def log_likelihood(self) -> float:
        """snowpac-thesis eq. 3.11."""
        fit = -0.5 * self.misfit()
        return float(fit + np.log(self._whiten.diagonal()).sum() - 0.5 * len(self.y) * math.log(2 * math.pi))

    def log_likelihood_gradient(self) -> Array:
        weights = np.outer(self._alpha, self._alpha) - self._whiten.T @ self._whiten
        radial = weights * _slope(self._r)
        by_feature = radial.sum(axis=1) @ self._z**2 - (self._z * (radial @ self._z)).sum(axis=0)
        by_length = self.signal * np.bincount(self.axes, by_feature, len(self.lengths))
        return np.append(by_length, [0.5 * np.vdot(weights, self._kernel), 0.5 * self.noise * weights.trace()])

    def predict_mean(self, x: Array) -> Array:
        return self.mean + self._cross(x) @ self._alpha

    def predict(self, x: Array) -> tuple[Array, Array]:
        """Mean and deviation of the noise-free value (snowpac-thesis eq. 3.10 without its last term)."""
        cross = self._cross(x)
        white = cross @ self._whiten.T
        variance = self.signal - np.einsum("ij,ij->i", white, white)
        return self.mean + cross @ self._alpha, np.sqrt(np.maximum(variance, 1e-14 * self.signal))

    def predict_with_gradients(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """Mean, deviation and the gradients of both by the features."""
        z = self._scaled(x)
        r = _distances(z, self._z)
        slope = self.signal * _slope(r)
        cross = self.signal * _matern(r)
        white = cross @ self._whiten.T
        deviation = np.sqrt(np.maximum(self.signal - np.einsum("ij,ij->i", white, white), 1e-14 * self.signal))

        def along(coefficients: Array) -> Array:
            weights = slope * coefficients
            return (weights @ self._z - weights.sum(axis=1)[:, None] * z) / self.lengths[self.axes]

        by_deviation = -along(white @ self._whiten) / deviation[:, None]
        return self.mean + cross @ self._alpha, deviation, along(self._alpha), by_deviation

    def _covariance(self, x: Array) -> tuple[Array, Array]:
        z = self._scaled(x)
        white = self._cross(x) @ self._whiten.T
        return self.signal * _matern(_distances(z, z)) - white @ white.T, white

    def sample(self, x: Array, rng: np.random.Generator, draws: int = 1) -> Array:
        """Joint draws of the noise-free values at `x`, a column a draw."""
        spread = cholesky(self._covariance(x)[0] + 1e-10 * self.signal * np.eye(len(x)))
        return self.predict_mean(x)[:, None] + spread @ rng.standard_normal((len(x), draws))

    def extended(self, x: Array, y: Array) -> GaussianProcess:
        """The posterior after more results, by a block update of the factor. It serves predictions only."""
        covariance, white = self._covariance(x)
        corner = _inverse_factor(covariance + (self.noise + 1e-10 * self.signal) * np.eye(len(x)))
        other = copy.copy(self)
        other._z = np.vstack([self._z, self._scaled(x)])
        other._whiten = np.block([[self._whiten, np.zeros(white.T.shape)], [-corner @ white @ self._whiten, corner]])
        other._condition(np.append(self.y, y), self.mean)
        return other

    def given(self, y: Array, mean: float | None = None) -> GaussianProcess:
        """The posterior had the outputs been `y`, and the prior mean `mean`, on the same factor."""
        other = copy.copy(self)
        other._condition(y, mean)
        return other

    def misfit(self) -> float:
        """(y - mean)' K^-1 (y - mean)."""
        return float(self._white @ self._white)

    def means_given(self, x: Array, outputs: Array) -> Array:
        """The posterior means at `x` had the data been each column of `outputs`."""
        return self.mean + self._cross(x) @ (self._whiten.T @ (self._whiten @ (outputs - self.mean)))


@dataclass(frozen=True)
class Prior:
    """Independent normal priors on theta, within bounds."""

    centre: Array
    width: Array
    low: Array
    high: Array

    @classmethod
    def default(cls, dim: int, noisy: bool) -> Prior:
        """Lengths grow with sqrt(d), as distances in the cube do. The constants were chosen by benchmark."""

        def vector(length: float, signal: float, noise: float) -> Array:
            return np.append(np.full(dim, length), [signal, noise])

        return cls(
            centre=np.log(vector(0.3 * math.sqrt(dim), 1.0, 1e-2 if noisy else 1e-4)),
            width=vector(1.0, 1.5, 3.0),
            low=np.log(vector(0.005, 0.01, 1e-8)),
            high=np.log(vector(50.0, 1e3, 2.0)),
        )


def fit(
    x: Array,
    y: Array,
    axes: Array,
    prior: Prior,
    start: Array | None = None,
    known: Array | float = 0.0,
    evaluations: int = 30,
) -> tuple[Array, float]:
    """The most probable theta found from `start` in a bounded number of steps, and its log posterior."""

    def loss(theta: Array) -> tuple[float, Array]:
        process = GaussianProcess(x, y, theta, axes, known)
        pull = (theta - prior.centre) / prior.width
        return 0.5 * pull @ pull - process.log_likelihood(), pull / prior.width - process.log_likelihood_gradient()

    result = minimize(
        loss,
        prior.centre if start is None else np.clip(start, prior.low, prior.high),
        jac=True,
        method="L-BFGS-B",
        bounds=np.column_stack([prior.low, prior.high]),
        options={"maxfun": evaluations, "ftol": 1e-4, "maxls": 6},
    )
    return result.x, -float(result.fun)
