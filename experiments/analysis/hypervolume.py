"""The front of a run with several objectives, and how its hypervolume grew."""

import functools
import math

import numpy as np

from thalweg.experiments.runs.record import Point, Record
from thalweg.searchers.methods.designs import sobol
from thalweg.searchers.solvers.fronts import hypervolume
from thalweg.searchers.space.parameters import Array

# An objective whose values are positive and span more than this factor is measured by its logarithm.
LOGARITHMIC_SPAN = 30
MARGIN = 0.1  # of each objective's range, by which the reference lies past its worst value
MOST_STEPS = 100
MOST_FOR_EXACT = {3: 60, 4: 15}  # trials on the front, by the number of objectives
SAMPLE = 2**14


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


def _covered_shares(unit: Array) -> Array:
    """After each point, the share of an even sample of the box that is dominated. It is off by about 0.001."""
    uncovered, shares = sobol(SAMPLE, unit.shape[1], np.random.default_rng(0)).T, []
    for point in unit:
        is_left = functools.reduce(np.logical_or, map(np.less, uncovered, point, strict=True))
        uncovered = uncovered if is_left.all() else uncovered[:, is_left]
        shares.append(1 - uncovered.shape[1] / SAMPLE)
    return np.array(shares)


def hypervolume_curve(record: Record, steps: int = MOST_STEPS) -> list[tuple[int, float]]:
    """After so many evaluations, the share that the front dominates of the box from the best values to the reference.

    The box is that of the whole run, so figures of different runs compare only as far as their boxes agree.
    """
    counts = [count for count, point in enumerate(record.finished, start=1) if point.feasible]
    if not counts:
        return []
    unit = _unit_scale(record, [record.finished[count - 1] for count in counts])
    ends = np.unique(np.linspace(len(counts), 1, steps).round().astype(int))
    if len(record.front) > MOST_FOR_EXACT.get(unit.shape[1], math.inf):
        shares = _covered_shares(unit)
        return [(counts[end - 1], float(shares[end - 1])) for end in ends]
    return [(counts[end - 1], hypervolume(unit[:end], np.ones(unit.shape[1]))) for end in ends]
