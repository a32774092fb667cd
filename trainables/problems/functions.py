"""Published test functions of a vector. Formulas and minima are those of the papers that use them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

type Vector = NDArray[Any]


def _ranks(x: Vector) -> Vector:
    return np.arange(1, len(x) + 1)


def sphere(x: Vector) -> float:
    return float(x @ x)


def weighted_sphere(x: Vector) -> float:
    return float(_ranks(x) @ x**2)


def ellipsoid(x: Vector) -> float:
    return float(np.logspace(0, 3, len(x)) @ x**2)


def absolute_sum(x: Vector) -> float:
    return float(np.abs(x).sum())


def bohachevsky1(x: Vector) -> float:
    a, b = x
    return float(a**2 + 2 * b**2 - 0.3 * np.cos(3 * np.pi * a) - 0.4 * np.cos(4 * np.pi * b) + 0.7)


def bohachevsky2(x: Vector) -> float:
    a, b = x
    return float(a**2 + 2 * b**2 - 0.3 * np.cos(3 * np.pi * a) * np.cos(4 * np.pi * b) + 0.3)


def ackley(x: Vector) -> float:
    return float(20 + np.e - 20 * np.exp(-0.2 * np.sqrt(np.mean(x**2))) - np.exp(np.mean(np.cos(2 * np.pi * x))))


def griewank(x: Vector) -> float:
    return float(1 + x @ x / 4000 - np.prod(np.cos(x / np.sqrt(_ranks(x)))))


def alpine(x: Vector) -> float:
    return float(np.abs(x * np.sin(x) + 0.1 * x).sum())


def levy(x: Vector) -> float:
    w = 1 + (x - 1) / 4
    inner = (w[:-1] - 1) ** 2 @ (1 + 10 * np.sin(np.pi * w[:-1] + 1) ** 2)
    return float(np.sin(np.pi * w[0]) ** 2 + inner + (w[-1] - 1) ** 2 * (1 + np.sin(2 * np.pi * w[-1]) ** 2))


def sum_power(x: Vector) -> float:
    return float((np.abs(x) ** (_ranks(x) + 1)).sum())


def power_sum(x: Vector) -> float:
    return float(sum(((x**k).sum() - b) ** 2 for k, b in enumerate((8, 18, 44, 114), start=1)))


def schaffer(x: Vector) -> float:
    return float(0.5 + (np.sin(x[0] ** 2 - x[1] ** 2) ** 2 - 0.5) / (1 + 0.001 * (x @ x)) ** 2)


def drop_wave(x: Vector) -> float:
    return float(-(1 + np.cos(12 * np.linalg.norm(x))) / (0.5 * (x @ x) + 2))


def goldstein_price(x: Vector) -> float:
    a, b = x
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
    second = 30 + (2 * a - 3 * b) ** 2 * (18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2)
    return float(first * second)


def rastrigin(x: Vector) -> float:
    return float((10 + x**2 - 10 * np.cos(2 * np.pi * x)).sum())


def rosenbrock(x: Vector) -> float:
    return float((100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum())


_HARTMANN_A = np.array(
    [[10, 3, 17, 3.5, 1.7, 8], [0.05, 10, 17, 0.1, 8, 14], [3, 3.5, 1.7, 10, 17, 8], [17, 8, 0.05, 10, 0.1, 14]]
)
_HARTMANN_P = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


def hartmann6(x: Vector) -> float:
    return float(-np.array([1, 1.2, 3, 3.2]) @ np.exp(-(_HARTMANN_A * (x - _HARTMANN_P) ** 2).sum(axis=1)))


def camel6(x: Vector) -> float:
    a, b = x
    return float((4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2)


def mishra_bird(x: Vector) -> float:
    a, b = x
    return float(np.sin(b) * np.exp((1 - np.cos(a)) ** 2) + np.cos(a) * np.exp((1 - np.sin(b)) ** 2) + (a - b) ** 2)


def polynomial(x: Vector) -> float:
    u = 5 * x[0] - 1
    return float((0.1 * u**4 - 0.4 * u**3 + 0.5 * u) / 2)


def mccormick(x: Vector) -> float:
    a, b = x
    return float(np.sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1)
