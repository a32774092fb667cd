"""The front of a run with several objectives, and how its hypervolume grew."""

from __future__ import annotations

import numpy as np

from thalweg.experiments.runs.record import Point, Record
from thalweg.searchers.solvers.fronts import hypervolume
from thalweg.searchers.space.parameters import Array

# An objective whose values are positive and span more than this factor is measured by its logarithm.
LOGARITHMIC_SPAN = 30
MARGIN = 0.1  # of each objective's range, by which the reference lies past its worst value
MOST_STEPS = 100


def is_logarithmic(values: Array) -> bool:
    return bool(len(values) and values.min() > 0 and values.max() > LOGARITHMIC_SPAN * values.min())


def _unit_scale(record: Record, points: list[Point]) -> Array:
    """A row a point, with each objective from 0 at its best value to 1 at the reference."""
    columns = []
    values_by_objective = np.clip([point.values for point in points], -1e150, 1e150).T
    for values, sign, worst in zip(values_by_objective, record.objectives.signs, record.objectives.worst, strict=True):
        if is_logarithmic(values) and (worst is None or worst > 0):
            values, worst = np.log(values), None if worst is None else np.log(worst)
        heights = sign * values - (sign * values).min()
        reach = (1 + MARGIN) * heights.max() or 1.0 if worst is None else sign * worst - (sign * values).min()
        columns.append(heights / reach if reach > 0 else np.ones(len(points)))
    return np.column_stack(columns)


def hypervolume_curve(record: Record, steps: int = MOST_STEPS) -> list[tuple[int, float]]:
    """After so many evaluations, the share that the front dominates of the box from the best values to the reference.

    The box is that of the whole run, so figures of different runs compare only as far as their boxes agree.
    """
    counts = [count for count, point in enumerate(record.finished, start=1) if point.feasible]
    if not counts:
        return []
    unit = _unit_scale(record, [record.finished[count - 1] for count in counts])
    ends = np.unique(np.linspace(len(counts), 1, steps).round().astype(int))
    return [(counts[end - 1], hypervolume(unit[:end], np.ones(unit.shape[1]))) for end in ends]
