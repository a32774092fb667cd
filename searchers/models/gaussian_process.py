"""The one Gaussian process: Matern 5/2 with a length for each axis and a constant mean.

x      (n, f) features; feature j belongs to axis `axes[j]`
y      (n,) outputs, which callers standardise
theta  (d + 2,) logarithms of the d lengths, the signal variance and the noise variance; or (3 d + 2,), with those
       of the d lower and d upper `stretch` weights after the lengths
known  (n,) noise variances known for single points, added to the fitted one
trend  (f, k) columns along which the function may also slope: it adds (x trend)(x' trend)' to the kernel
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from thalweg.searchers.models.stretch import stretch, stretch_by_weights, stretch_slope
from thalweg.searchers.space.parameters import Array

SIGNAL, NOISE = -2, -1  # their places in theta
STRETCH_UP_TO = 12  # dimensions; above this, a few hundred results cannot fit two more hyperparameters per axis
SQRT5 = math.sqrt(5.0)
LEAST_RISE = 0.05  # a fit ends when a step promises less log posterior than this
LONGEST_STEP = 1.5  # in any entry of theta


def standardise(y: Array) -> tuple[Array, float, float]:
    """`y` with mean 0 and deviation 1, then its mean and deviation. A constant has deviation 1."""
    centre, spread = float(y.mean()), float(y.std())
    spread = spread if spread > 1e-14 * abs(centre) and spread > 1e-150 else 1.0
    return (y - centre) / spread, centre, spread


def _distances(a: Array, b: Array) -> Array:
    """sqrt(5) times the distances between rows, of two matrices or of two stacks of them."""
    squares = a @ (-10.0 * b.mT)
    squares += 5.0 * (a * a).sum(axis=-1)[..., None]
    squares += 5.0 * (b * b).sum(axis=-1)[..., None, :]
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
        self,
        x: Array,
        y: Array,
        theta: Array,
        axes: Array,
        known: Array | float = 0.0,
        mean: float | None = None,
        trend: Array | None = None,
    ) -> None:
        self.x, self.theta, self.axes, self.known, self.trend = x, theta, axes, known, trend
        dim, scales = axes[-1] + 1, np.exp(theta)
        self.lengths, self.signal, self.noise = scales[:dim], float(scales[SIGNAL]), float(scales[NOISE])
        self._stretch = scales[dim:SIGNAL].reshape(2, dim)[:, axes] if len(theta) > dim + 2 else None
        self._feature_lengths = self.lengths[axes]
        stretched = self._stretched(x)
        self._origin = stretched.mean(axis=0)  # distances between close points lose fewer digits around their centre
        self._z = (stretched - self._origin) / self._feature_lengths
        self._r = _distances(self._z, self._z)
        self._kernel = self.signal * _matern(self._r.copy())
        noisy = self._kernel.copy()
        if trend is not None:
            self._trend_origin = x.mean(axis=0)
            self._along_trend = self._trended(x)
            noisy += self._along_trend @ self._along_trend.T
        noisy.flat[:: len(x) + 1] += self.noise + known
        self._whiten = _inverse_factor(noisy)  # W, with K^-1 = W'W
        self._condition(y, mean)

    def _stretched(self, x: Array) -> Array:
        return x if self._stretch is None else stretch(x, self._stretch)

    def _scaled(self, x: Array) -> Array:
        return (self._stretched(x) - self._origin) / self._feature_lengths

    def _trended(self, x: Array) -> Array:
        assert self.trend is not None
        return (x - self._trend_origin) @ self.trend

    def _prior_variance(self, x: Array) -> Array | float:
        return self.signal if self.trend is None else self.signal + (self._trended(x) ** 2).sum(axis=1)

    def _condition(self, y: Array, mean: float | None) -> None:
        ones, white = self._whiten.sum(axis=1), self._whiten @ y
        self.y = y
        self.mean = float(ones @ white / (ones @ ones)) if mean is None else mean
        self._white = white - self.mean * ones
        self._alpha = self._white @ self._whiten

    def _cross(self, x: Array) -> Array:
        cross = _matern(_distances(self._scaled(x), self._z))
        cross *= self.signal
        if self.trend is not None:
            cross += self._trended(x) @ self._along_trend.T
        return cross

    def log_likelihood(self) -> float:
        """snowpac-thesis eq. 3.11."""
        fit = -0.5 * self.misfit()
        return float(fit + np.log(self._whiten.diagonal()).sum() - 0.5 * len(self.y) * math.log(2 * math.pi))

    def log_likelihood_gradient(self) -> Array:
        return self.score()[0]

    def score(self) -> tuple[Array, Array]:
        """The log likelihood's gradient by theta, and its average information (Gilmour et al., 1995).

        The second stands in for the Hessian, and needs only K' alpha for each derivative K' of the kernel matrix.
        """
        z, alpha, inverse = self._z, self._alpha[:, None], self._whiten.T @ self._whiten
        u = -z[None]  # the derivatives of z, by kind of hyperparameter
        if self._stretch is not None:
            u = np.concatenate([u, stretch_by_weights(self.x, self._stretch) / self._feature_lengths])
        # K'[i, k] = -slope[i, k] (z[i] - z[k]) (u[i] - u[k]), multiplied out so that no (n, n, f) array is needed.
        slope = self.signal * _slope(self._r)
        radial, zu = inverse * slope, z * u
        moved = z * (slope @ (alpha * u)) + u * (slope @ (alpha * z)) - zu * (slope @ alpha) - slope @ (alpha * zu)
        traces = 2 * ((u * (radial @ z)).sum(axis=1) - radial.sum(axis=1) @ zu)
        firsts = np.searchsorted(self.axes, np.arange(len(self.lengths)))
        moved = np.hstack([*np.add.reduceat(moved, firsts, axis=2), self._kernel @ alpha, self.noise * alpha])
        variances = [np.vdot(inverse, self._kernel), self.noise * inverse.trace()]
        traces = np.append(np.add.reduceat(traces, firsts, axis=1), variances)
        white = self._whiten @ moved
        return 0.5 * (self._alpha @ moved - traces), 0.5 * white.T @ white

    def predict_mean(self, x: Array) -> Array:
        return self.mean + self._cross(x) @ self._alpha

    def predict(self, x: Array) -> tuple[Array, Array]:
        """Mean and deviation of the noise-free value (snowpac-thesis eq. 3.10 without its last term)."""
        cross = self._cross(x)
        white = cross @ self._whiten.T
        variance = self._prior_variance(x) - np.einsum("ij,ij->i", white, white)
        return self.mean + cross @ self._alpha, np.sqrt(np.maximum(variance, 1e-14 * self.signal))

    def predict_with_gradients(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """Mean, deviation and the gradients of both by the features."""
        z = self._scaled(x)
        r = _distances(z, self._z)
        slope = self.signal * _slope(r)
        cross = self.signal * _matern(r)
        if self.trend is not None:
            cross += self._trended(x) @ self._along_trend.T
        white = cross @ self._whiten.T
        variance = self._prior_variance(x) - np.einsum("ij,ij->i", white, white)
        deviation = np.sqrt(np.maximum(variance, 1e-14 * self.signal))
        rate = (1.0 if self._stretch is None else stretch_slope(x, self._stretch)) / self._feature_lengths

        def along(coefficients: Array) -> Array:
            """The gradient of the sum of `coefficients` times the covariances with the data."""
            weights = slope * coefficients
            gradient = (weights @ self._z - weights.sum(axis=1)[:, None] * z) * rate
            return gradient if self.trend is None else gradient + coefficients @ self._along_trend @ self.trend.T

        half_by_variance = -along(white @ self._whiten)
        if self.trend is not None:
            half_by_variance += self._trended(x) @ self.trend.T
        return self.mean + cross @ self._alpha, deviation, along(self._alpha), half_by_variance / deviation[:, None]

    def covariance(self, a: Array, b: Array) -> Array:
        """The posterior covariance of the noise-free values at each row of `a` with those at each row of `b`."""
        prior = self.signal * _matern(_distances(self._scaled(a), self._scaled(b)))
        if self.trend is not None:
            prior += self._trended(a) @ self._trended(b).T
        return prior - (self._cross(a) @ self._whiten.T) @ (self._whiten @ self._cross(b).T)

    def _covariance(self, x: Array) -> tuple[Array, Array]:
        """`covariance(x, x)` at half the work, and the whitened covariances with the data."""
        z = self._scaled(x)
        white = self._cross(x) @ self._whiten.T
        prior = self.signal * _matern(_distances(z, z))
        if self.trend is not None:
            prior += self._trended(x) @ self._trended(x).T
        return prior - white @ white.T, white

    def sample(self, x: Array, rng: np.random.Generator, draws: int = 1) -> Array:
        """Joint draws of the noise-free values at `x`, a column a draw."""
        spread = cholesky(self._covariance(x)[0] + 1e-10 * self.signal * np.eye(len(x)))
        return self.predict_mean(x)[:, None] + spread @ rng.standard_normal((len(x), draws))

    def extended(self, x: Array, y: Array) -> GaussianProcess:
        """The posterior after more results, by a block update of the factor. Valid for predictions only."""
        covariance, white = self._covariance(x)
        corner = _inverse_factor(covariance + (self.noise + 1e-10 * self.signal) * np.eye(len(x)))
        other = copy.copy(self)
        other._z = np.vstack([self._z, self._scaled(x)])
        if self.trend is not None:
            other._along_trend = np.vstack([self._along_trend, self._trended(x)])
        other._whiten = np.block([[self._whiten, np.zeros(white.T.shape)], [-corner @ white @ self._whiten, corner]])
        other._condition(np.append(self.y, y), self.mean)
        return other

    def given(self, y: Array, mean: float | None = None) -> GaussianProcess:
        """The posterior with outputs `y` and prior mean `mean`, reusing the Cholesky factor."""
        other = copy.copy(self)
        other._condition(y, mean)
        return other

    def at(self, theta: Array, mean: float | None = None) -> GaussianProcess:
        """The posterior on the same data with other hyperparameters."""
        return GaussianProcess(self.x, self.y, theta, self.axes, self.known, mean, self.trend)

    def misfit(self) -> float:
        """(y - mean)' K^-1 (y - mean)."""
        return float(self._white @ self._white)

    def misfits(self, outputs: Array) -> Array:
        """The misfit of each column of `outputs`, about its own best mean."""
        ones, white = self._whiten.sum(axis=1), self._whiten @ (outputs - outputs[0])
        white -= np.outer(ones, ones @ white / (ones @ ones))
        return np.asarray((white * white).sum(axis=0))

    def means_given(self, x: Array, outputs: Array) -> Array:
        """The posterior means at `x` had the data been each column of `outputs`."""
        return self.mean + self._cross(x) @ (self._whiten.T @ (self._whiten @ (outputs - self.mean)))


class StackedMeans:
    """The posterior means of several processes without a trend, at once and in single precision.

    That is several times quicker than asking each. Rounding errors grow as the noise falls, so it suits noisy ones.
    Each process sees only the features that its row of `masks` has, and was fitted with the others at 0.
    """

    def __init__(self, processes: Sequence[GaussianProcess], masks: Array) -> None:
        most = max(len(process.x) for process in processes)
        self._z = np.zeros((len(processes), most, masks.shape[1]), np.float32)
        self._alpha = np.zeros((len(processes), most, 1), np.float32)  # 0 for the rows that pad a shorter process
        for k, process in enumerate(processes):
            self._z[k, : len(process.x)] = process._z * masks[k]
            self._alpha[k, : len(process.x), 0] = process.signal * process._alpha
        self._means = np.array([process.mean for process in processes])
        self._origins = np.array([process._origin for process in processes])[:, None]
        self._rates = (masks / [process._feature_lengths for process in processes])[:, None]
        stretches = [process._stretch for process in processes if process._stretch is not None]
        self._stretch = np.stack(stretches, axis=1)[:, :, None] if stretches else None

    def __call__(self, x: Array) -> Array:
        """A column for each process."""
        z = ((x if self._stretch is None else stretch(x, self._stretch)) - self._origins) * self._rates
        return self._means + (_matern(_distances(z.astype(np.float32), self._z)) @ self._alpha)[..., 0].T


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

    @classmethod
    def for_objective(cls, dim: int, noisy: bool = False) -> Prior:
        """Input warping absorbs the steepest part of an axis, so with it the length scales can be longer."""
        prior = cls.default(dim, noisy)
        return prior.longer(2.0, 0.2).stretching() if dim <= STRETCH_UP_TO else prior.longer(0.7)

    def longer(self, factor: float, loosening: float = 0.0) -> Prior:
        """Scales the centre of the lengths by `factor` and widens them by `loosening`. Call before `stretching`."""
        is_length = np.arange(len(self.centre)) < len(self.centre) - 2
        return Prior(
            self.centre + is_length * math.log(factor), self.width + is_length * loosening, self.low, self.high
        )

    def with_noise(self, variance: float) -> Prior:
        """With the noise variance centred on `variance`."""
        centre = self.centre.copy()
        centre[NOISE] = math.log(variance)
        return Prior(centre, self.width, self.low, self.high)

    def stretching(self) -> Prior:
        """Adds priors for the stretch weights, which keep them small unless the data support more."""
        places = np.full(2 * (len(self.centre) - 2), SIGNAL)
        return Prior(
            centre=np.insert(self.centre, places, math.log(0.15)),
            width=np.insert(self.width, places, 1.5),
            low=np.insert(self.low, places, math.log(1e-3)),
            high=np.insert(self.high, places, math.log(30.0)),
        )

    def log_posterior(self, process: GaussianProcess) -> float:
        pull = (process.theta - self.centre) / self.width
        return process.log_likelihood() - 0.5 * float(pull @ pull)


def refit(process: GaussianProcess, prior: Prior, steps: int) -> GaussianProcess:
    """The posterior after Newton steps towards the most probable theta. From a recent fit, one or two are enough."""
    value = prior.log_posterior(process)
    for _ in range(steps):
        theta, (gradient, information) = process.theta, process.score()
        gradient += (prior.centre - theta) / prior.width**2
        information.flat[:: len(theta) + 1] += prior.width**-2
        free = np.where(gradient > 0, theta < prior.high, theta > prior.low)
        step = np.zeros(len(theta))
        if free.any():
            step[free] = lapack.dpotrs(cholesky(information[free][:, free]), gradient[free], lower=True)[0]
        if not gradient @ step > 2 * LEAST_RISE:
            break
        step /= max(np.abs(step).max() / LONGEST_STEP, 1.0)
        for share in (1.0, 0.3, 0.08):
            other = process.at(np.clip(theta + share * step, prior.low, prior.high))
            if (reached := prior.log_posterior(other)) > value:
                process, value = other, reached
                break
        else:
            break
    return process


def fit(
    x: Array,
    y: Array,
    axes: Array,
    prior: Prior,
    start: Array | None = None,
    known: Array | float = 0.0,
    evaluations: int = 30,
) -> tuple[Array, float]:
    """The most probable theta found from `start` in about so many evaluations, and its log posterior."""
    theta = prior.centre if start is None else np.clip(start, prior.low, prior.high)
    process = refit(GaussianProcess(x, y, theta, axes, known), prior, evaluations // 2)
    return process.theta, prior.log_posterior(process)
