"""Test functions with several objectives: ZDT (Zitzler et al., 2000) and DTLZ (Deb et al., 2005).

position  (m - 1,) coordinates in [0, 1] that say where along the front a point is
offset    the other coordinates, less their best values; a point is on the front when all are 0
"""

import numpy as np

from thalweg.trainables.problems.functions import Vector


def _zdt_distance(offset: Vector) -> float:
    """The paper has the best values on a bound. Here they are inside, so the distance is taken either way."""
    return float(1 + 9 * np.abs(offset).mean())


def zdt1(position: Vector, offset: Vector) -> Vector:
    """A convex front."""
    g = _zdt_distance(offset)
    return np.array([position[0], g * (1 - np.sqrt(position[0] / g))])


def zdt2(position: Vector, offset: Vector) -> Vector:
    """A concave front."""
    g = _zdt_distance(offset)
    return np.array([position[0], g * (1 - (position[0] / g) ** 2)])


def zdt3(position: Vector, offset: Vector) -> Vector:
    """A front in five pieces."""
    g, first = _zdt_distance(offset), position[0]
    return np.array([first, g * (1 - np.sqrt(first / g)) - first * np.sin(10 * np.pi * first)])


def dtlz2(position: Vector, offset: Vector) -> Vector:
    """The unit sphere, in one more objective than `position` has coordinates."""
    angles = position * np.pi / 2
    cosines = np.cumprod(np.append(1.0, np.cos(angles)))
    on_sphere = (cosines * np.append(np.sin(angles), 1.0))[::-1]
    return np.asarray((1 + offset @ offset) * on_sphere)


def near_axes_or_diagonal(values: Vector) -> float:
    """The constraint of C2-DTLZ2 (Jain and Deb, 2014): at most 0 within a radius of the front's ends or middle."""
    count = len(values)
    centres = np.vstack([np.eye(count), np.full(count, count**-0.5)])
    radius = 0.2 if count == 2 else 0.4
    return float(((values - centres) ** 2).sum(axis=1).min() - radius**2)
