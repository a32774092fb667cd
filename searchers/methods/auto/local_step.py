"""A trust-region step on a quadratic through the points around the best one."""

import numpy as np

from thalweg.searchers.methods.auto.settings import AutoSettings
from thalweg.searchers.models.quadratic import Interpolation, Quadratic
from thalweg.searchers.solvers.box import Box, with_boundary_path
from thalweg.searchers.space.constraints.region import Region
from thalweg.searchers.space.parameters import Array


def local_step(
    region: Region,
    x: Array,
    outputs: Array,
    lengths: Array,
    radius: float,
    settings: AutoSettings,
    rng: np.random.Generator,
) -> tuple[Array, float] | None:
    """Returns the next point and its step length on the continuous axes, or None if only categorical axes are active.

    `x[0]` is the best point. `outputs` has a column for the objective and one for each constraint. `lengths` are the
    GP's length scales, which widen the trust region along axes where the function changes slowly.
    """
    space, centre = region.space, x[0]
    free = np.flatnonzero(~space.categorical & space.active_axes(centre))
    if not (dim := len(free)):
        return None
    shape = np.sqrt(np.clip(lengths / np.exp(np.log(lengths[free]).mean()), 0.2, 5))
    box = Box(region, centre, radius * shape, free)
    gaps = (x - centre) / shape
    gaps[:, space.categorical] = (gaps[:, space.categorical] != 0) * 0.5 / lengths[space.categorical]
    distance = np.linalg.norm(gaps, axis=1)
    count = min(int(settings.oversampling * (dim + 1) * (dim + 2) / 2), settings.most_nodes)
    nodes = np.argsort(distance, kind="stable")[:count]
    reach = distance[nodes[min(dim + 1, len(nodes) - 1)]] + 1e-12
    # A quadratic's error on a smooth function grows with the cube of the distance, so each node gets that tolerance.
    interpolation = Interpolation(gaps[nodes][:, free] / reach, settings.node_slack * (distance[nodes] / reach) ** 6)
    ratio = box.radii / shape[free] / reach

    def model_of(values: Array) -> Quadratic:
        c, g, h = interpolation.model(values)
        return Quadratic(c, g * ratio, h * np.outer(ratio, ratio))

    rises = outputs[nodes, 0] - outputs[0, 0]
    limits = [with_boundary_path(model_of(column), settings.boundary_margin, box) for column in outputs[nodes, 1:].T]
    point = box.best_point(model_of(rises / (np.abs(rises).max() or 1.0)), rng, limits, max_nodes=2)
    return point, float(np.abs((point - centre) / shape)[~space.discrete].max(initial=0.0))
