"""The acquisition of eml-thesis eq. 3.15 as a MILP: minimise mu - lambda (sigma + dist / D).

The thesis prints it with the wrong sign. The symbols:

    x          the features that may move, which are the program's inputs
    mu, sigma  the network's two outputs: the predicted value, and its deviation, given as a logarithm
    dist       the L1 distance from x to the nearest sample
    D          the number of axes
    lambda     the `weight` of exploration
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from thalweg.searchers.methods.eml.inputs import Inputs
from thalweg.searchers.methods.eml.network_rows import add_network, capped_sigma, reward_sigma
from thalweg.searchers.models.network import Network
from thalweg.searchers.space import Space
from thalweg.searchers.space.parameters import Array


@dataclass(frozen=True)
class Acquisition:
    """What the MILP minimises, computed directly for points of the space. `samples` are features."""

    space: Space
    network: Network
    samples: Array
    weight: float
    distance_weight: float  # lambda / D, or 0 to leave dist out

    def __call__(self, points: Array) -> Array:
        features = self.space.features(points)
        mean, log_sigma = self.network(features).T
        distance = cdist(features, self.samples, "cityblock").min(axis=1)
        return mean - self.weight * capped_sigma(log_sigma) - self.distance_weight * distance

    def distances(self, point: Array) -> Array:
        """To each sample."""
        return np.abs(self.samples - self.space.features(point[None])).sum(axis=1)


class Embedding:
    """Writes an acquisition into the program of `inputs`. Only the samples in `used` count in dist."""

    def __init__(self, acquisition: Acquisition, inputs: Inputs, used: list[int], tighten: bool = False) -> None:
        self.inputs, self.program = inputs, inputs.program
        self._gaps: dict[tuple[int, float], int] = {}
        mean, log_sigma = add_network(acquisition.network, inputs, tighten)
        self.mean, self.log_sigma = mean.variable, log_sigma.variable
        if acquisition.weight > 0:
            reward_sigma(self.program, log_sigma, acquisition.weight)
        if acquisition.distance_weight:
            at_start = acquisition.distances(inputs.incumbent)[used].min()
            distance = self.program.variable(0, len(inputs.features), at_start, -acquisition.distance_weight)
            for sample in acquisition.samples[used]:
                self._keep_away(distance, sample)

    def _keep_away(self, distance: int, sample: Array) -> None:
        """dist <= |x - sample|_1 (eqs. 3.13 and 3.14), as dist - (the gaps that move) <= (the gaps that do not)."""
        inputs, space = self.inputs, self.inputs.space
        variables, weights = [distance], [1.0]
        bound = np.delete(np.abs(inputs.features - sample), inputs.columns).sum()
        for axis, (binaries, points) in inputs.switches.items():
            variables += binaries
            weights += list(-np.abs(space.features(points) - sample)[:, space.feature_axes == axis].sum(axis=1))
        for k, (x, at) in enumerate(zip(inputs.variables, sample[inputs.columns], strict=True)):
            if inputs.axes[k] in inputs.switches:
                continue
            if inputs.low[k] < at < inputs.high[k]:
                variables.append(self._gap(x, at, inputs.low[k], inputs.high[k]))
                weights.append(-1.0)
            else:  # x stays on one side of the sample, so the gap is side * (x - at)
                side = 1.0 if at <= inputs.low[k] else -1.0
                variables.append(x)
                weights.append(-side)
                bound -= side * at
        self.program.require(variables, weights, high=bound)

    def _gap(self, x: int, at: float, low: float, high: float) -> int:
        """A variable that is at most |x - at|. A binary selects the side of x, and relaxes the other row (big-M)."""
        program = self.program
        if (x, at) not in self._gaps:  # samples often share a coordinate
            gap = self._gaps[x, at] = program.variable(0, 1, abs(program.start[x] - at))
            below = program.binary(program.start[x] < at)
            lift_if_below, lift_if_above = 2 * (at - low), 2 * (high - at)
            program.require([gap, x, below], [1, -1, -lift_if_below], high=-at)  # gap <= x - at
            program.require([gap, x, below], [1, 1, lift_if_above], high=at + lift_if_above)  # gap <= at - x
        return self._gaps[x, at]
