"""Chooses the centre, and the results around it that the models are built on."""

from typing import NamedTuple

import numpy as np

from thalweg.searchers.history import History
from thalweg.searchers.methods.snowpac import geometry
from thalweg.searchers.methods.snowpac.blending import blend
from thalweg.searchers.methods.snowpac.radius import TrustRegion
from thalweg.searchers.methods.snowpac.state import RunState
from thalweg.searchers.solvers.box import Box
from thalweg.searchers.space.parameters import Array

MAX_NODES = 120  # or 3n, if that is more
FAR = 10.0  # radii beyond which a result is no node; chosen by benchmark


class Nodes(NamedTuple):
    """The results that the models are built on, with the centre first."""

    rows: Array
    outputs: Array  # a column for the objective, then one for each measured constraint
    error: float  # the largest of the objective's errors inside the box (eq. 3.16)

    @property
    def centre(self) -> int:
        return int(self.rows[0])

    def usable_in(self, box: Box, history: History) -> Nodes:
        """The nodes that are near enough to the box and independent for a quadratic."""
        steps = box.local(history.x[self.rows])
        near = np.flatnonzero(np.abs(steps).max(axis=1) <= FAR)
        kept = near[geometry.independent(steps[near])]
        return Nodes(self.rows[kept], self.outputs[kept], self.error)


class NodeChooser:
    """Ranks a run's results, and keeps the centre, the dropped nodes and the blending's fit in `state`."""

    def __init__(self, state: RunState, history: History, trust_region: TrustRegion, blends: bool) -> None:
        self._state, self._history, self._trust_region = state, history, trust_region
        self._blends = blends

    def choose(self, rows: Array, noisy: bool, refit: bool) -> Nodes:
        """The best of `rows`, then its neighbours, nearest first. `refit` renews the blending's hyperparameters."""
        history, state = self._history, self._state
        dim = history.x.shape[1]
        # Under noise the lowest value may be luck, so the search stays where the last estimate put it.
        around = state["centre"] if noisy and state["centre"] is not None else history.ranked(rows)[0]
        nearest_first = np.argsort(self._distances(around, rows), kind="stable")
        rows = rows[nearest_first[: max(MAX_NODES, 3 * dim)]]

        outputs = np.column_stack([history.filled(rows), history.constraint_values(rows)])
        errors = history.error[rows]
        if noisy and self._blends and len(rows) > dim + 1:
            outputs, errors = self._blended(rows, outputs, refit)

        violations = np.maximum(outputs[:, 1:], 0).sum(axis=1)
        best = np.lexsort((outputs[:, 0], violations, ~history.complete[rows]))[0]
        centre = state["centre"] = int(rows[best])
        state["dropped"] = [row for row in state["dropped"] if row in rows and row != centre]

        distances = self._distances(centre, rows)
        distances[best] = -1  # ahead of any repeat of the same point
        order = np.argsort(distances, kind="stable")
        order = order[~np.isin(rows[order], state["dropped"])]
        inside = self._trust_region.box(centre).distance(history.x[rows[order]]) <= 1 + 1e-9
        return Nodes(rows[order], outputs[order], float(errors[order][inside].max()))

    def _distances(self, centre: int, rows: Array) -> Array:
        steps = self._trust_region.box(centre).local(self._history.x[rows])
        return np.linalg.norm(steps, axis=1)

    def _blended(self, rows: Array, raw: Array, refit: bool) -> tuple[Array, Array]:
        """Every output blended with a process of its own, and the objective's errors after blending."""
        thetas, x = self._state["thetas"], self._history.x[rows]
        outputs, errors = np.empty_like(raw), np.empty_like(raw)
        for k, column in enumerate(raw.T):
            theta = np.array(thetas[str(k)]) if str(k) in thetas else None
            known_error = self._history.error[rows] if k == 0 else np.zeros(len(rows))  # constraints have none
            outputs[:, k], errors[:, k], theta = blend(x, column, known_error, theta, refit)
            thetas[str(k)] = theta.tolist()
        return outputs, errors[:, 0]
