"""Tests whether a search was still improving when it ended. A single lucky late trial does not count."""

import numpy as np
from scipy.special import ndtr

from thalweg.experiments.analysis.advice.evidence import MIN_TRIALS, OPENING, gain_of
from thalweg.experiments.analysis.hypervolume import hypervolume_curve
from thalweg.experiments.runs.record import Record
from thalweg.searchers.history import LARGEST
from thalweg.searchers.space.parameters import Array

LAST_PART = 0.3  # of the trials
# The required gains in that part and in its second half, as fractions of the search's total gain.
LEAST_GAIN, LEAST_LATE_GAIN = 0.005, 0.001
LEAST_GROWTH, LEAST_LATE_GROWTH = 0.05, 0.02  # the same for a front's hypervolume
LEAP = 0.1  # a gain that counts even if the second half added nothing
CHANCE = 0.02  # the significance level of the test for improvement
MANY_RECORDS = 5


def late_improvement(record: Record) -> str | None:
    """Describes the gain of the last trials, or returns None if it was not significant."""
    return _of_front(record) if record.objectives.several else _of_value(record)


def _of_value(record: Record) -> str | None:
    points = [point for point in record.finished if point.feasible]
    if len(points) < MIN_TRIALS:
        return None
    values = np.clip([record.signed(point) for point in points], -LARGEST, LARGEST)
    last = round(LAST_PART * len(values))
    if not (_kept_falling(values, last) or _leapt(values, last)):
        return None
    trials = len(record.finished) - record.finished.index(points[-last])
    start, end = _told_apart(record.sign * values[:-last].min(), record.sign * values.min())
    return f"the last {trials} trials took the best value from {start} to {end}"


def _late_share(values: Array, last: int) -> float:
    """The gain of the `last` trials, as a fraction of the search's total gain."""
    # If most of the first trials diverged, their median is meaningless, so cap the gain using the best of them.
    gain = min(gain_of(values), 3 * (values[:OPENING].min() - values.min()))
    return float((values[:-last].min() - values.min()) / gain) if gain else 0.0


def _kept_falling(values: Array, last: int) -> bool:
    if _late_share(values, last) <= LEAST_GAIN or _late_share(values, (last + 1) // 2) <= LEAST_LATE_GAIN:
        return False
    records = np.count_nonzero(np.diff(np.minimum.accumulate(values)[-last - 1 :]))
    return bool(records >= MANY_RECORDS or _are_lower(values[-last:], values[-2 * last : -last]))


def _leapt(values: Array, last: int) -> bool:
    """Whether a much better region was found too late for the search to exploit it."""
    holds_the_best = np.sort(values[-last:])[2] < values[:-last].min()
    return bool(holds_the_best and _late_share(values, last) > LEAP and _are_lower(values[-last:], values[:-last]))


def _are_lower(later: Array, earlier: Array) -> bool:
    """A one-sided Mann-Whitney U test. SciPy's version takes half a second to import."""
    pairs, ranked = len(later) * len(earlier), np.sort(earlier)
    losses = (np.searchsorted(ranked, later, "left") + np.searchsorted(ranked, later, "right")).sum() / 2
    deviation = np.sqrt(pairs * (len(later) + len(earlier) + 1) / 12)
    return bool(ndtr((losses + 0.5 - pairs / 2) / deviation) < CHANCE)


def _told_apart(one: float, other: float) -> tuple[str, str]:
    texts = ((f"{one:.{digits}g}", f"{other:.{digits}g}") for digits in range(4, 18))
    return next(pair for pair in texts if pair[0] != pair[1])


def _of_front(record: Record) -> str | None:
    steps = 20
    curve = hypervolume_curve(record, steps + 1)
    if len(curve) <= steps:
        return None
    last = round(LAST_PART * steps)
    (count, before), (_, midway), (_, volume) = curve[-last - 1], curve[-last // 2 - 1], curve[-1]
    if volume - before <= LEAST_GROWTH * volume or volume - midway <= LEAST_LATE_GROWTH * volume:
        return None
    return (
        f"the last {len(record.finished) - count} trials brought {1 - before / volume:.0%} of the front's hypervolume"
    )
