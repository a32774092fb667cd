"""Acquisition functions, all to be maximised, for an objective that is minimised (eml-thesis 2.2.2).

Each maps a posterior's mean and deviation to its value and its derivatives by both.
"""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from scipy.special import erfcx, log_ndtr

from thalweg.searchers.models.gaussian_process import GaussianProcess
from thalweg.searchers.space.parameters import Array

type Rule = Callable[[Array, Array], tuple[Array, Array, Array]]

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def _mills(u: Array) -> Array:
    """Phi(u) / phi(u), which neither underflows nor cancels far below zero."""
    return math.sqrt(math.pi / 2) * erfcx(-np.minimum(u, 30.0) / math.sqrt(2))


def log_expected_improvement(best: Array | float) -> Rule:
    """ln(s (u Phi(u) + phi(u))) with u = (best - m) / s. Unlike EI itself it has a slope far from the best."""

    def rule(mean: Array, deviation: Array) -> tuple[Array, Array, Array]:
        u = (best - mean) / deviation
        capped = np.minimum(u, 30.0)  # beyond this, improvement is certain and h(u) = u
        mills = _mills(capped)
        # h(u) = phi(u) (1 + u mills); the bracket cancels to 1 / u^2 in the far tail.
        bracket = np.where(u > -1e3, 1 + capped * mills, 1 / np.maximum(u * u, 1.0))
        excess = np.maximum(u / 30.0, 1.0)
        value = np.log(deviation * excess) + np.log(bracket) - 0.5 * capped**2 - _LOG_ROOT_TWO_PI
        return value, -mills / bracket / excess / deviation, 1 / bracket / deviation

    return rule


def log_probability_below(limit: float, power: float = 1.0) -> Rule:
    """The log probability of improvement, or of feasibility (eml-thesis 2.5), times `power`."""

    def rule(mean: Array, deviation: Array) -> tuple[Array, Array, Array]:
        u = (limit - mean) / deviation
        slope = -power / _mills(u) / deviation
        return power * log_ndtr(u), slope, slope * u

    return rule


def confidence_bound(weight: float, logarithm: bool = False) -> Rule:
    """The negated lower bound; with `logarithm`, the log of its softplus, so that penalties can be added."""

    def rule(mean: Array, deviation: Array) -> tuple[Array, Array, Array]:
        bound, slope = weight * deviation - mean, np.ones_like(mean)
        if logarithm:
            soft = np.logaddexp(0.0, np.maximum(bound, -500.0))
            bound, slope = np.log(soft), -np.expm1(-soft) / soft
        return bound, -slope, weight * slope

    return rule


class Term(Protocol):
    """A part of an acquisition, over features."""

    def __call__(self, x: Array) -> Array: ...

    def with_gradient(self, x: Array) -> tuple[Array, Array]: ...


class OnProcess:
    """A rule applied to a Gaussian process."""

    def __init__(self, process: GaussianProcess, rule: Rule) -> None:
        self.process, self.rule = process, rule

    def __call__(self, x: Array) -> Array:
        return self.rule(*self.process.predict(x))[0]

    def with_gradient(self, x: Array) -> tuple[Array, Array]:
        mean, deviation, mean_slope, deviation_slope = self.process.predict_with_gradients(x)
        value, by_mean, by_deviation = self.rule(mean, deviation)
        return value, by_mean[:, None] * mean_slope + by_deviation[:, None] * deviation_slope


class Pull:
    """The log of a normal prior around `centre`."""

    def __init__(self, centre: Array, precision: Array) -> None:
        self.centre, self.precision = centre, precision

    def __call__(self, x: Array) -> Array:
        return -0.5 * (x - self.centre) ** 2 @ self.precision

    def with_gradient(self, x: Array) -> tuple[Array, Array]:
        return self(x), (self.centre - x) * self.precision


def total(terms: Sequence[Term], x: Array) -> Array:
    return sum((term(x) for term in terms), np.zeros(len(x)))
