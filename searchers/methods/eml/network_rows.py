"""A network with one hidden layer, as variables and rows of a MILP (eml-thesis 2.3.1).

Beyond the symbols of `embedding`, for each hidden unit:

    a       its input, offset + x . slopes
    L, U    the least and the most that a can be
    y       its output, max(a, 0)
    z       a binary that is 1 while the unit is on
"""

from typing import NamedTuple

import numpy as np

from thalweg.searchers.methods.eml.inputs import Inputs
from thalweg.searchers.models.network import Network
from thalweg.searchers.solvers.milp import Program
from thalweg.searchers.space.parameters import Array

SIGMA_NODES = 7
LOG_SIGMA_BEND = -6, 0  # below this range sigma is practically zero, and above it sigma is capped
ROUNDING = 1e-7  # by which an output's bounds are widened, so that the incumbent stays within them


class Output(NamedTuple):
    """One of the network's outputs in the program: its variable, its bounds, and its value at the incumbent."""

    variable: int
    lowest: float
    highest: float
    start: float


def capped_sigma(log_sigma: Array) -> Array:
    """Caps sigma at 1, since the values are scaled to [0, 1]."""
    return np.exp(np.minimum(log_sigma, 0.0))


def add_network(network: Network, given: Inputs, tighten: bool) -> tuple[Output, Output]:
    """Adds the network, and returns mu (minimised) and log sigma. With `tighten`, L and U use the constraints."""
    program, inputs, features, low, high = given.program, given.variables, given.features, given.low, given.high
    slopes = network.hidden[given.columns]
    a_at_start = features @ network.hidden + network.hidden_bias
    offset = a_at_start - given.start @ slopes
    least, most = np.transpose([given.extent(weights) for weights in slopes.T]) + offset
    for j in np.flatnonzero((least < 0) & (most > 0) & tighten):
        least[j], most[j] = given.tight_extent(slopes[:, j]) + offset[j]

    # A unit that is always off drops out, and one that is always on is linear. Only the others need a binary.
    always_on = least >= 0
    switching = np.flatnonzero((least < 0) & (most > 0))
    units = [_add_relu(program, inputs, slopes[:, j], offset[j], least[j], most[j], a_at_start[j]) for j in switching]

    # So each output is constant + weights . terms, where the terms are x and the switching units' y.
    terms = [*inputs, *units]
    weights = np.vstack([slopes[:, always_on] @ network.output[always_on], network.output[switching]])
    constant = network.output_bias + offset[always_on] @ network.output[always_on]
    at_low_ends = np.append(low, np.zeros(len(units)))[:, None] * weights
    at_high_ends = np.append(high, most[switching])[:, None] * weights
    lowest = constant + np.minimum(at_low_ends, at_high_ends).sum(axis=0) - ROUNDING
    highest = constant + np.maximum(at_low_ends, at_high_ends).sum(axis=0) + ROUNDING
    start = network(features)

    def add_output(k: int, cost: float) -> Output:
        variable = program.variable(lowest[k], highest[k], start[k], cost)
        program.require([variable, *terms], [1, *-weights[:, k]], constant[k], constant[k])
        return Output(variable, lowest[k], highest[k], start[k])

    return add_output(0, cost=1.0), add_output(1, cost=0.0)


def _add_relu(
    program: Program, inputs: list[int], slopes: Array, offset: float, least: float, most: float, a_at_start: float
) -> int:
    """y, for a unit with L < 0 < U."""
    y = program.variable(0, most, max(a_at_start, 0.0))
    z = program.binary(a_at_start > 0)
    program.require([y, *inputs], [1, *-slopes], low=offset)  # y >= a
    program.require([y, z, *inputs], [1, -least, *-slopes], high=offset - least)  # y <= a - L (1 - z)
    program.require([y, z], [1, -most], high=0)  # y <= U z
    return y


def reward_sigma(program: Program, log_sigma: Output, weight: float) -> None:
    """Adds -lambda sigma to the cost, with exp piecewise linear. One variable per piece says how much of it is used."""
    # Nodes go where exp bends: loose bounds would otherwise spread them over values that never occur.
    bend_start, bend_end = np.clip(LOG_SIGMA_BEND, log_sigma.lowest, log_sigma.highest)
    nodes = np.unique([log_sigma.lowest, *np.linspace(bend_start, bend_end, SIGMA_NODES), log_sigma.highest])
    lengths, rises = np.diff(nodes), np.diff(capped_sigma(nodes))
    filled = np.clip((log_sigma.start - nodes[:-1]) / lengths, 0, 1)
    pieces = [program.variable(0, 1, share, -weight * rise) for share, rise in zip(filled, rises, strict=True)]
    program.require([log_sigma.variable, *pieces], [1, *-lengths], nodes[0], nodes[0])

    # The solver would otherwise fill the steepest piece first, so binaries force the pieces to fill in order.
    for k in range(len(pieces) - 1):
        is_full = program.binary(filled[k] >= 1)
        program.require([pieces[k], is_full], [1, -1], low=0)
        program.require([pieces[k + 1], is_full], [1, -1], high=0)
