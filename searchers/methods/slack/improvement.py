"""The expected improvement of a normal variable plus a sum of squared normal variables.

    Y        Y_0 + sum_j Y_j^2, with independent Y_0 ~ N(m, v) and Y_j ~ N(a_j, b_j)
    t        the value to improve on
    g(z)     z t + ln E exp(-z Y) - 2 ln z

E max(t - Y, 0) is the integral of exp(g) / (2 pi i) along any upward path that passes to the right of zero. The
paper integrates a distribution function instead, which underflows far from the best point and needs a second rule
there. A path through the saddle point of g keeps the relative error small however unlikely an improvement is.
"""

import math

import numpy as np

from thalweg.searchers.space.parameters import Array

LOG_SADDLE_RANGE = -40.0, 60.0
HALVINGS, NEWTON_STEPS = 8, 3

# The path is a hyperbola, in units of the saddle's width. It leans left, where exp(g) decays without oscillating.
_SPACING, _LEAN = 0.25, 0.5
_NODES = _SPACING * (np.arange(20) + 0.5)
_PATH = 1j * np.sinh(_NODES) + _LEAN * (1 - np.cosh(_NODES))
_WEIGHTS = _SPACING * (1j * np.cosh(_NODES) - _LEAN * np.sinh(_NODES)) / math.pi  # the lower half mirrors the upper


def log_improvement(t: float, m: Array, v: Array, a: Array, b: Array) -> Array:
    """ln E max(t - Y, 0) at each point. `a` and `b` have a row for each squared variable and a column a point."""
    gap, squares = t - m, a * a
    z = _saddle(gap, v, squares, b)
    shrink = 1 / (1 + 2 * b * z)
    height = z * gap + v * z * z / 2 + (np.log(shrink) / 2 - squares * z * shrink).sum(axis=0) - 2 * np.log(z)
    width = _curvature(z, v, squares, b) ** -0.5

    # g(z + step) - g(z), with the terms that are linear in the step left out: at the saddle they cancel.
    step = _PATH[:, None] * width
    relative = step / z
    fall = v * step * step / 2 + 2 * (relative - np.log(1 + relative))
    for square, variance, factor in zip(squares, b, shrink, strict=True):
        scaled = 2 * variance * factor * step
        fall += (scaled - np.log(1 + scaled)) / 2 + square * factor**2 * step * scaled / (1 + scaled)
    return np.asarray(height + np.log(width * (_WEIGHTS @ np.exp(fall)).imag))


def _slope(z: Array, gap: Array, v: Array, squares: Array, b: Array) -> Array:
    shrink = 1 / (1 + 2 * b * z)
    return gap + v * z - ((b + squares * shrink) * shrink).sum(axis=0) - 2 / z


def _curvature(z: Array, v: Array, squares: Array, b: Array) -> Array:
    shrink = 1 / (1 + 2 * b * z)
    return v + (2 * b * shrink**2 * (b + 2 * squares * shrink)).sum(axis=0) + 2 / z**2


def _saddle(gap: Array, v: Array, squares: Array, b: Array) -> Array:
    """The z > 0 at which g is least. Its slope rises and is concave, so Newton's steps from below never overshoot."""
    lowest, highest = LOG_SADDLE_RANGE
    z = np.full(len(gap), math.exp(lowest))
    for halving in range(1, HALVINGS + 1):
        further = z * math.exp((highest - lowest) / 2**halving)
        z = np.where(_slope(further, gap, v, squares, b) < 0, further, z)
    for _ in range(NEWTON_STEPS):
        z -= np.minimum(_slope(z, gap, v, squares, b), 0.0) / _curvature(z, v, squares, b)
    return z
