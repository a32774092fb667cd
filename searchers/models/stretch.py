"""Input warping: a map of [0, 1] onto itself that can magnify either end.

A momentum matters by its distance from 1, and a weight decay by its order of magnitude, whatever scale they were
declared on. The usual warp is Kumaraswamy's distribution function. Ours is a mixture of the identity and a logarithm
from each end, because its slope stays finite on the bounds, where best points often are.

x        (n, f) features
weights  (2, f) of the lower and the upper logarithm, against 1 for the identity
"""

import math

import numpy as np

from thalweg.searchers.space.parameters import Array

KNEE = 0.025  # nearer an end than this, its logarithm is about linear


def _ends(x: Array) -> Array:
    """The distances to both ends, with the knee added."""
    return np.maximum(np.array([x, 1 - x]), 0.0) + KNEE


def _logarithms(x: Array) -> tuple[Array, Array]:
    lower, upper = np.log(_ends(x) / KNEE) / math.log1p(1 / KNEE)
    return lower, 1 - upper


def stretch(x: Array, weights: Array) -> Array:
    lower, upper = _logarithms(x)
    return (x + weights[0] * lower + weights[1] * upper) / (1 + weights[0] + weights[1])


def stretch_slope(x: Array, weights: Array) -> Array:
    """The derivative by x."""
    lower, upper = 1 / (_ends(x) * math.log1p(1 / KNEE))
    return (1 + weights[0] * lower + weights[1] * upper) / (1 + weights[0] + weights[1])


def stretch_by_weights(x: Array, weights: Array) -> Array:
    """The derivatives by the logarithms of both weights, as (2, n, f)."""
    shares = weights / (1 + weights[0] + weights[1])
    return (np.array(_logarithms(x)) - stretch(x, weights)) * shares[:, None]
