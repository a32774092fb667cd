"""The ways of eml-thesis 3.4 to find first points under known constraints. Each gives one point."""

from collections.abc import Callable

import numpy as np

from thalweg.searchers.methods.eml.inputs import Inputs
from thalweg.searchers.methods.eml.known import add_known, add_parabola
from thalweg.searchers.space.constraints.region import Region
from thalweg.searchers.space.parameters import Array

MAX_NODES = 200
REJECTION_DRAWS, REJECTION_BATCH = 20_000, 200
RESTRICTIONS = 4  # that are tried for one point, each half as tight as the last


def _rejection(region: Region, earlier: Array, rng: np.random.Generator) -> Array:
    """The first allowed point among uniform draws. Falls back on a random walk if the region is too small to hit."""
    for _ in range(REJECTION_DRAWS // REJECTION_BATCH):
        points = region.space.sample(REJECTION_BATCH, rng)
        if (allowed := region.contains(points)).any():
            return np.asarray(points[allowed.argmax()])
    return np.asarray(region.sample(1, rng)[0])


def _linear(region: Region, earlier: Array, rng: np.random.Generator, restriction: float = 0.0) -> Array:
    """The least of a random linear objective, which lies on the boundary."""
    origin, weights = region.sample(1, rng)[0], rng.standard_normal(len(region.space.feature_axes))
    for halvings in range(RESTRICTIONS if restriction else 1):
        inputs = Inputs(region.space, origin, np.arange(region.space.dim))
        rows, program = add_known(region.trees, inputs), inputs.program
        least = [program.extent(row.variables, row.weights)[0] if restriction else np.inf for row in rows]
        for row, lowest in zip(rows, least, strict=True):
            if -np.inf < lowest < row.top - 1e-4:  # an equality has no room
                program.require(
                    row.variables, row.weights, high=row.top - restriction / 2**halvings * (row.top - lowest)
                )
        program.minimise(inputs.variables, weights)
        if (solution := program.solve(MAX_NODES)) is not None:
            return inputs.point(solution)
    return np.asarray(origin)


def _quadratic(region: Region, earlier: Array, rng: np.random.Generator) -> Array:
    """The allowed point that is nearest to a random one."""
    space = region.space
    inputs = Inputs(space, region.sample(1, rng)[0], np.arange(space.dim))
    add_known(region.trees, inputs)
    # |x - target|^2 is |x - start|^2 + 2 (start - target) . x, and a constant.
    squares = [add_parabola(1.0, direction, inputs)[0] for direction in np.eye(len(inputs.variables))]
    slope = 2 * (inputs.start - space.features(space.sample(1, rng))[0])
    inputs.program.minimise([*squares, *inputs.variables], np.append(np.ones(len(squares)), slope))
    solution = inputs.program.solve(MAX_NODES)
    return inputs.incumbent if solution is None else inputs.point(solution)


def _interpolation(region: Region, earlier: Array, rng: np.random.Generator) -> Array:
    """Every second point is on the boundary, and the others lie between two of those."""
    if len(earlier) % 2 or len(earlier) < 2:
        return _linear(region, earlier, rng)
    first, second = rng.choice(np.vstack([earlier[:1], earlier[1::2]]), 2, replace=False)
    return np.asarray(first + rng.random() * (second - first))


def _restricted(region: Region, earlier: Array, rng: np.random.Generator) -> Array:
    """`_linear` with each inequality tightened by a random fraction of its largest slack.

    The thesis scales the right-hand side, which does nothing to one of 0 and loosens a negative one.
    """
    return _linear(region, earlier, rng, restriction=rng.random())


STARTS: dict[str, Callable[[Region, Array, np.random.Generator], Array]] = {
    "rejection": _rejection,
    "linear": _linear,
    "quadratic": _quadratic,
    "interpolation": _interpolation,
    "restricted": _restricted,
}
