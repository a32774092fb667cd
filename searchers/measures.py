"""Robustness measures of a sample, with their confidence bounds (snowpac-thesis 3.1)."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from thalweg.errors import InputError, unknown
from thalweg.searchers.space.parameters import Array
from thalweg.values import as_number

MEASURES = ("mean", "variance", "mean_variance", "chance", "cvar")


@dataclass(frozen=True)
class Measure:
    """A statistic of repeated samples.

    `level` is beta of the chance constraint and of CVaR. `mix` is the weight of the mean in "mean_variance".
    """

    name: str = "mean"
    level: float = 0.9
    mix: float = 0.5
    threshold: float = 0.0  # "chance" counts the samples at or above this

    def __post_init__(self) -> None:
        if self.name not in MEASURES:
            raise unknown("measure", self.name, MEASURES)
        for name in ("level", "mix", "threshold"):
            number = as_number(getattr(self, name))
            if number is None:
                raise InputError(f"measure_{name} must be a number, not {getattr(self, name)!r:.80}.")
            object.__setattr__(self, name, number)
        if not (0 < self.level < 1 and 0 <= self.mix <= 1):
            raise InputError("measure_level must be between 0 and 1, and measure_mix from 0 to 1.")

    def check_use(self, repeats: int, mode: str) -> None:
        if not (isinstance(repeats, numbers.Integral) and repeats >= 1):
            raise InputError(f"repeats must be a whole number of at least 1, not {repeats!r}.")
        if repeats == 1 and self.name != "mean":
            raise InputError(f"measure={self.name} needs several samples of each point. Add repeats=N.")
        if mode == "max" and self.name in ("variance", "chance"):
            raise InputError(f"measure={self.name} is always minimised. Use mode=min.")

    def _integrand(self, b: Array) -> Array:
        """Table 3.1. The variance is scaled to be unbiased."""
        squares = (b - b.mean()) ** 2 * len(b) / max(len(b) - 1, 1)
        if self.name == "chance":
            return (b >= self.threshold) - (1 - self.level)
        if self.name == "cvar":
            t = np.quantile(b, self.level, method="inverted_cdf")
            return t + np.maximum(b - t, 0.0) / (1 - self.level)
        share = {"mean": 1.0, "variance": 0.0, "mean_variance": self.mix}[self.name]
        return share * b + (1 - share) * squares

    def __call__(self, samples: Sequence[float]) -> tuple[float, float]:
        """The estimate, and the half-width of its 95 % interval.

        Eq. 3.6, with Student's quantile in place of the thesis's 2, which is too small for few samples.
        """
        terms = self._integrand(np.array(samples, dtype=float))
        # With less than one sample in the tail, CVaR is the sample maximum and its terms are all equal. It is still
        # uncertain, so use the spread of the samples.
        spread = np.array(samples) if self.name == "cvar" and not np.ptp(terms) else terms
        count = len(terms)
        error = stdtrit(count - 1, 0.975) * spread.std(ddof=1) / count**0.5 if count > 1 else 0.0
        return float(terms.mean()), float(error)
