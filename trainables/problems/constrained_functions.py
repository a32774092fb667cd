"""Published problems with inequality constraints. Each gives its value and constraints that are met at <= 0.

`hsN` is problem N of Hock and Schittkowski's collection (Schittkowski's from 201 on); `gNN` is from CEC 2006.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from thalweg.trainables.problems.functions import Vector, ackley, mccormick

type Answer = tuple[float, list[float]]


class Constrained(NamedTuple):
    function: Callable[[Vector], Answer]
    low: tuple[float, ...]
    high: tuple[float, ...]
    minimum: float
    minimiser: tuple[float, ...]


def _hs21(x: Vector) -> Answer:
    return 0.01 * x[0] ** 2 + x[1] ** 2 - 100, [10 - 10 * x[0] + x[1]]


def _hs29(x: Vector) -> Answer:
    return -x.prod(), [x[0] ** 2 + 2 * x[1] ** 2 + 4 * x[2] ** 2 - 48]


def _hs35(x: Vector) -> Answer:
    a, b, c = x
    return 9 - 8 * a - 6 * b - 4 * c + 2 * a**2 + 2 * b**2 + c**2 + 2 * a * b + 2 * a * c, [a + b + 2 * c - 3]


def _hs43(x: Vector) -> Answer:
    a, b, c, d = x
    return a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d, [
        x @ x + a - b + c - d - 8,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
        2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5,
    ]


def _hs100(x: Vector) -> Answer:
    a, b, c, d, e, f, g = x
    value = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6 + 7 * f**2 + g**4
    return value - 4 * f * g - 10 * f - 8 * g, [
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]


def _hs227(x: Vector) -> Answer:
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2, [x[0] ** 2 - x[1], x[1] ** 2 - x[0]]


def _hs228(x: Vector) -> Answer:
    return x[0] ** 2 + x[1], [x[0] + x[1] - 1, x @ x - 9]


def _g24(x: Vector) -> Answer:
    a, b = x
    return -a - b, [-2 * a**4 + 8 * a**3 - 8 * a**2 + b - 2, -4 * a**4 + 32 * a**3 - 88 * a**2 + 96 * a + b - 36]


def _gramacy(x: Vector) -> Answer:
    a, b = x
    return a + b, [1.5 - a - 2 * b - 0.5 * np.sin(2 * np.pi * (a**2 - 2 * b)), x @ x - 1.5]


def _ackley(x: Vector) -> Answer:
    return ackley(x), [x.sum(), x @ x - 25]


def _mccormick(x: Vector) -> Answer:
    """On the half disc of eml-thesis appendix A."""
    return mccormick(x), [x @ x - 0.25, x[0] - x[1]]


_HS100_BEST = (2.330499, 1.951372, -0.4775414, 4.365726, -0.6244870, 1.038131, 1.594227)

# Problems published without bounds get a box around their solution.
PROBLEMS = {
    "hs21": Constrained(_hs21, (2, -50), (50, 50), -99.96, (2, 0)),
    "hs29": Constrained(_hs29, (0,) * 3, (7,) * 3, -16 * 2**0.5, (4, 2 * 2**0.5, 2)),
    "hs35": Constrained(_hs35, (0,) * 3, (3,) * 3, 1 / 9, (4 / 3, 7 / 9, 4 / 9)),
    "hs43": Constrained(_hs43, (-4,) * 4, (4,) * 4, -44.0, (0, 1, 2, -1)),
    "hs100": Constrained(_hs100, (-5,) * 7, (6,) * 7, 680.6300573, _HS100_BEST),
    "hs227": Constrained(_hs227, (-2, -2), (3, 3), 1.0, (1, 1)),
    "hs228": Constrained(_hs228, (-5, -5), (5, 5), -3.0, (0, -3)),
    "g24": Constrained(_g24, (0, 0), (3, 4), -5.50801327, (2.3295202, 3.17849307)),
    "gramacy": Constrained(_gramacy, (0, 0), (1, 1), 0.59978805, (0.19512269, 0.40466536)),
    "ackley10": Constrained(_ackley, (-5,) * 10, (10,) * 10, 0.0, (0,) * 10),
    "mccormick": Constrained(_mccormick, (-3, -2), (3, 2), -0.00319029, (-(0.125**0.5),) * 2),
}

# The same constraints as text, for a searcher that is told them in advance. Gramacy's has a sine, which text lacks.
KNOWN = {
    "hs21": ("10 * x0 - x1 >= 10",),
    "hs29": ("x0**2 + 2 * x1**2 + 4 * x2**2 <= 48",),
    "hs35": ("x0 + x1 + 2 * x2 <= 3",),
    "hs43": (
        "x0**2 + x1**2 + x2**2 + x3**2 + x0 - x1 + x2 - x3 <= 8",
        "x0**2 + 2 * x1**2 + x2**2 + 2 * x3**2 - x0 - x3 <= 10",
        "2 * x0**2 + x1**2 + x2**2 + 2 * x0 - x1 - x3 <= 5",
    ),
    "hs100": (
        "2 * x0**2 + 3 * x1**4 + x2 + 4 * x3**2 + 5 * x4 <= 127",
        "7 * x0 + 3 * x1 + 10 * x2**2 + x3 - x4 <= 282",
        "23 * x0 + x1**2 + 6 * x5**2 - 8 * x6 <= 196",
        "4 * x0**2 + x1**2 - 3 * x0 * x1 + 2 * x2**2 + 5 * x5 - 11 * x6 <= 0",
    ),
    "hs227": ("x0**2 <= x1", "x1**2 <= x0"),
    "hs228": ("x0 + x1 <= 1", "x0**2 + x1**2 <= 9"),
    "g24": (
        "x1 <= 2 * x0**4 - 8 * x0**3 + 8 * x0**2 + 2",
        "x1 <= 4 * x0**4 - 32 * x0**3 + 88 * x0**2 - 96 * x0 + 36",
    ),
    "mccormick": ("x0**2 + x1**2 <= 0.25", "x0 <= x1"),
}
