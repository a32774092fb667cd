"""Where paused trials would have ended, going by their ranks alone. So reports may be in any unit."""

import math
from collections.abc import Container, Mapping, Sequence

import numpy as np
from scipy.special import ndtr

from thalweg.searchers.history import Forecast
from thalweg.searchers.models.related import normal_scores
from thalweg.searchers.stopping.auto.rungs import Rung
from thalweg.searchers.stopping.auto.settings import HalvingSettings


def forecasts_of(
    rungs: Sequence[Rung], finals: Mapping[int, float], stopped: Container[int], settings: HalvingSettings
) -> dict[int, Forecast]:
    """From the highest rung down, each takes the end of the trial that had its place among those that went on.

    One that is behind all of those is put behind the worst of their ends, in the order of the rung.
    """
    ends, doubts = dict(finals), dict[int, float]()
    best, worst = min(ends.values()), max(ends.values())
    span = max(worst - best, 1e-3 * abs(worst), 1e-9)
    for rung in reversed(rungs):
        if not (went_on := [number for number in rung.levels if number in ends]):
            continue
        levels, their_ends = np.sort([(rung.levels[number], ends[number]) for number in went_on], axis=0).T
        here = sorted((n for n in rung.levels if n in stopped and n not in ends), key=rung.levels.__getitem__)
        own = np.array([rung.levels[number] for number in here])
        among = np.interp(own, levels, their_ends)
        behind = their_ends[-1] + span * np.arange(1, len(here) + 1) / len(went_on)
        ends.update(zip(here, np.where(own <= levels[-1], among, behind).tolist(), strict=True))
        disagreement = 1 / max(rung.agreement_with(finals), 0.1) ** 2 - 1
        doubts |= dict.fromkeys(here, math.sqrt(settings.least_doubt + settings.doubt_by_disagreement * disagreement))
    values = np.array(list(ends.values()))
    scores, deviations = normal_scores(values), np.array([doubts.get(number, 0.0) for number in ends])
    ordered, places = np.sort(values), (np.arange(len(values)) + 0.5) / len(values)
    low, high = (np.interp(ndtr(scores + sign * deviations), places, ordered) for sign in (-1, 1))
    rows = zip(ends, np.minimum(low, values).tolist(), values.tolist(), np.maximum(high, values).tolist(), strict=True)
    return {number: Forecast(*row) for number, *row in rows if number in doubts}
