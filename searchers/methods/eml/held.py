"""The acquisition's program with the binaries of the network, sigma and dist held at their values at the incumbent.

A held (fixed) binary selects one linear piece of a concave term, and that piece is an upper bound on the term. A convex
term needs no binary. So this program's cost is an upper bound that is exact at the incumbent: its solution is never
worse, and may lie far away. It solves quickly, as only the integers of the space and the constraints remain.
"""

import numpy as np

from thalweg.searchers.methods.eml.embedding import Acquisition
from thalweg.searchers.methods.eml.inputs import Inputs
from thalweg.searchers.methods.eml.network_rows import capped_sigma


def add_held(acquisition: Acquisition, inputs: Inputs, rng: np.random.Generator, least_distance: float = 0.0) -> None:
    """Adds the acquisition to the program. A positive `least_distance` keeps the solution away from every sample."""
    _add_network(acquisition, inputs)
    if acquisition.distance_weight or least_distance:
        _add_distance(acquisition, inputs, least_distance, rng)


def _add_network(acquisition: Acquisition, inputs: Inputs) -> None:
    """mu - lambda sigma, with sigma the lesser of its tangent and its cap. The symbols are those of `network_rows`."""
    program, network, weight = inputs.program, acquisition.network, acquisition.weight
    slopes = network.hidden[inputs.columns]
    a_at_start = inputs.features @ network.hidden + network.hidden_bias
    y_at_start, offset = np.maximum(a_at_start, 0.0), a_at_start - inputs.start @ slopes
    mean, log_sigma = network(inputs.features)
    sigma = float(capped_sigma(log_sigma))

    # Each is a cost at the incumbent, and what a unit's output adds to it.
    by_mean, by_log_sigma = network.output.T
    on_tangent = mean - weight * sigma * (1 + max(log_sigma, 0.0)), by_mean - weight * sigma * by_log_sigma
    at_cap = mean - weight, by_mean

    convex = np.flatnonzero((on_tangent[1] > 0) | (at_cap[1] > 0))
    y = [program.variable(0, np.inf, y_at_start[j]) for j in convex]
    terms = np.column_stack([np.tile(inputs.variables, (len(y), 1)), y])
    program.require_each(terms, np.column_stack([slopes[:, convex].T, -np.ones(len(y))]), -offset[convex])  # y >= a

    cost = program.variable(-np.inf, np.inf, mean - weight * sigma, cost=1.0)
    for at_start, by_unit in (on_tangent, at_cap):
        by_y = np.maximum(by_unit[convex], 0.0)
        by_x = slopes @ (np.minimum(by_unit, 0.0) * (a_at_start > 0))
        top = by_y @ y_at_start[convex] + by_x @ inputs.start - at_start
        program.require([*y, *inputs.variables, cost], [*by_y, *by_x, -1], high=top)


def _add_distance(acquisition: Acquisition, inputs: Inputs, least: float, rng: np.random.Generator) -> None:
    """dist, for an x that stays on the incumbent's side of each sample. Ties choose a side at random."""
    steps = inputs.start - acquisition.samples[:, inputs.columns]
    room = np.where(rng.random(len(inputs.start)) * (inputs.high - inputs.low) < inputs.high - inputs.start, 1.0, -1.0)
    sides = np.where(np.abs(steps) > 1e-9, np.sign(steps), room)
    at_start = acquisition.distances(inputs.incumbent)
    lowest = least or -np.inf
    distance = inputs.program.variable(lowest, np.inf, max(at_start.min(), least), -acquisition.distance_weight)
    weights = np.column_stack([-sides, np.ones(len(sides))])
    inputs.program.require_each(np.array([*inputs.variables, distance]), weights, at_start - sides @ inputs.start)
