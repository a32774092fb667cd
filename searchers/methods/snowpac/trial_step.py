"""The subproblem: minimise m(s) in the box, subject to m_c(s) + eps_b |s|^2 <= 0 (snowpac-thesis eq. 2.4)."""

from typing import NamedTuple

import numpy as np

from thalweg.searchers.methods.snowpac.nodes import Nodes
from thalweg.searchers.methods.snowpac.radius import EPSILON_B
from thalweg.searchers.methods.snowpac.state import RunState, TrialNotes
from thalweg.searchers.models.quadratic import Interpolation
from thalweg.searchers.solvers.box import Box, lands_on_bound, with_boundary_path
from thalweg.searchers.space.parameters import Array

EPSILON_C = 1e-6  # table 2.1: the centre is critical if the model promises a smaller share of gain than this
SIDE_LENGTHS = 0.3, 0.9  # the range of a side step, as a share of the full one


class TrialStep(NamedTuple):
    """A point that the models expect to be better than the centre, and what they expect of it."""

    point: Array
    notes: TrialNotes


def solve(
    box: Box, nodes: Nodes, interpolation: Interpolation, state: RunState, side: bool, rng: np.random.Generator
) -> TrialStep | None:
    """The step to the model's minimum, or None if the centre is critical.

    A `side` step is for a spare worker while a trial step is running. It is shorter, and leaves the radius alone.
    """
    rises = nodes.outputs[:, 0] - nodes.outputs[0, 0]
    unit = float(np.abs(rises).max()) or 1.0  # the solver's tolerances are absolute
    model = interpolation.model(rises / unit)
    constraint_models = [interpolation.model(column) for column in nodes.outputs[:, 1:].T]
    margins = state["margins"] or [EPSILON_B] * len(constraint_models)
    limits = [with_boundary_path(m_c, eps_b, box) for m_c, eps_b in zip(constraint_models, margins, strict=False)]

    allowed = box.short_of_bounds() if state["wary"] else box
    point = allowed.best_point(model, rng, limits)
    if side:
        point = box.points(box.local(point[None]) * rng.uniform(*SIDE_LENGTHS))[0]
    step = box.local(point)

    violation = float(np.maximum(nodes.outputs[0, 1:], 0).sum())
    if violation > 0:
        predicted = violation - sum(max(float(m_c(step)), 0.0) for m_c in constraint_models)
        criticality = predicted / violation
    else:
        criticality = float(model.c - model(step))
        predicted = criticality * unit
    if criticality <= EPSILON_C:
        return None
    notes = TrialNotes(
        step="side" if side else "trial",
        centre=nodes.centre,
        base=float(nodes.outputs[0, 0]),
        predicted=predicted,
        onto_bound=lands_on_bound(point, step),
        length=float(np.abs(step).max()),
    )
    return TrialStep(point, notes)
