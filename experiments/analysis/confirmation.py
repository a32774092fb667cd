"""Whether the winner is better or was lucky, from its trainings on new seeds."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from thalweg.experiments.runs.record import Point, Record

LEVEL = 0.95


@dataclass(frozen=True)
class Confirmation:
    """What `confirm=N` found. The winner was chosen before these trainings, so their mean is not flattered by that.

    Attributes:
        trial: The winner's number.
        seeds: On how many new seeds it was trained to its end.
        value: Its mean on those, or None if all failed.
        baseline: The number of the start point's trial, or of the first trial if there is no start point.
        gain: By how much the winner beats that one on the same seeds. It is positive where the winner is better,
            and None if there are fewer than two such pairs.
        interval: The 95 % interval of the gain.
        rivals: The mean of each other trial that was trained again, by its number.
        text: All this in a few sentences.
    """

    trial: int
    seeds: int
    value: float | None
    baseline: int
    gain: float | None
    interval: tuple[float, float] | None
    rivals: dict[int, float]
    text: str


def _values(point: Point) -> dict[int, float]:
    return {index: each["value"] for index, each in point.confirmations.items() if each["value"] is not None}


def _gain(winner: Point, other: Point, sign: float) -> tuple[float, tuple[float, float]] | None:
    """The mean of the paired differences, and its interval by Student's t."""
    own, others = _values(winner), _values(other)
    gains = np.array([sign * (others[index] - own[index]) for index in sorted(own.keys() & others.keys())])
    if len(gains) < 2:
        return None
    mean = float(gains.mean())
    margin = float(stdtrit(len(gains) - 1, (1 + LEVEL) / 2) * gains.std(ddof=1) / math.sqrt(len(gains)))
    return mean, (mean - margin, mean + margin)


def _on_gain(gain: tuple[float, tuple[float, float]] | None, name: str) -> str:
    if gain is None:
        return f"Too few trainings ended to compare it with {name}."
    mean, (low, high) = gain
    if low > 0:
        return f"It is better than {name} by {mean:.3g} (95 % interval {low:.3g} to {high:.3g})."
    if high < 0:
        return f"It is worse than {name} by {-mean:.3g} (95 % interval {-high:.3g} to {-low:.3g})."
    return f"Its gain over {name} may be luck: {mean:.3g}, with a 95 % interval of {low:.3g} to {high:.3g}."


def _cautions(winner: Point, rivals: list[Point], sign: float) -> list[str]:
    results, cautions = winner.confirmations.values(), []
    if failed := [each for each in results if each["value"] is None]:
        cautions.append(
            f"{len(failed)} of its trainings failed and are left out, one with: {failed[0]['message']:.200}"
        )
    if broken := sum(each["value"] is not None and not each["feasible"] for each in results):
        cautions.append(f"{broken} of them broke a measured constraint.")
    if len(values := _values(winner)) > 1 and set(values.values()) == {winner.value}:
        cautions.append("Every seed gave the same value. If the training is random, seed it with tw.trial_seed().")
    for rival in rivals:
        if (gain := _gain(winner, rival, sign)) and gain[1][1] < 0:
            cautions.append(f"Trial {rival.number} did clearly better on these seeds, by {-gain[0]:.3g}.")
    return cautions


def confirmation_of(record: Record) -> Confirmation | None:
    if record.winner is None or (winner := record.best) is None or not winner.confirmations:
        return None
    baseline, values = record.baseline or winner, list(_values(winner).values())
    rivals = [point for point in record.points if point is not winner and _values(point) and not point.outside]
    mean, gain = float(np.mean(values)) if values else None, _gain(winner, baseline, record.sign)
    name = "the start point" if baseline.is_start else "the first trial"
    sentences = [f"It is {name}, so the search gained nothing." if baseline is winner else _on_gain(gain, name)]
    if mean is not None:
        sentences.insert(
            0, f"On {len(values)} new seeds the winner scores {mean:.5g}, against {winner.value:.5g} before."
        )
    sentences += _cautions(winner, [rival for rival in rivals if rival is not baseline], record.sign)
    means = {rival.number: float(np.mean(list(_values(rival).values()))) for rival in rivals}
    estimate, interval = gain or (None, None)
    return Confirmation(
        winner.number, len(values), mean, baseline.number, estimate, interval, means, " ".join(sentences)
    )
