"""Detects a plateau, and tries to escape it in a wider box. The thesis has no such step.

The thesis shrinks the box after every poor step. That is right in a valley, where a step fails because it overshoots.
On a plateau the model's slopes are mostly noise, and a smaller box holds even less information.

The first sign is a start design whose values barely differ. The rest of the design is then taken in a box twice as
wide. The surer sign is r: an overshoot loses about as much as was predicted, or more,
while on a plateau the value hardly changes. That, or a box of exactly equal values, begins an escape.

An escape has two stages. *Axis steps* follow the steepest slopes one at a time, so that a spurious slope cannot cancel
a real one. If they stop gaining with the centre still on the plateau, *probes* move all axes at random, in a box that
doubles each time.
"""

from typing import NamedTuple, cast

import numpy as np

from thalweg.searchers.history import History
from thalweg.searchers.methods.snowpac.nodes import Nodes
from thalweg.searchers.methods.snowpac.radius import ETA_0, TrustRegion
from thalweg.searchers.methods.snowpac.state import Escape, RunState, TrialNotes, WideNotes
from thalweg.searchers.models.quadratic import Interpolation
from thalweg.searchers.solvers.box import WARY_TRIALS
from thalweg.searchers.space.parameters import Array

# These are heuristics, checked on synthetic plateaus and on the `thesis` suite.
LEVEL_DESIGN, LEAST_DESIGN = 0.01, 4  # the share by which values may differ, and how many of them it takes
FLAT_RATIO = -0.5  # an r between this and ETA_0 is the sign of a plateau
LEAST_RADIUS = 0.5  # as a share of the first; in a smaller box, flat values mean that the run is converging
WIDENING = 2.0
LEVEL_RESULTS = 5  # results used to estimate a plateau's level and scatter
WALLS_TO_END = 2  # probes in a row above the plateau, which show that it is the floor of a valley


class WideStep(NamedTuple):
    """A point in the widened box, and the notes needed to assess its result."""

    point: Array
    notes: WideNotes


class Plateau:
    """Keeps `state["escape"]`, which is set while a run is looking for a way off a plateau."""

    def __init__(self, state: RunState, history: History, trust_region: TrustRegion) -> None:
        self._state, self._history, self._trust_region = state, history, trust_region
        self._dim = history.x.shape[1]

    def watch_design(self, rows: Array) -> None:
        """Widens rho, once, if most results of an unfinished design are nearly the same.

        Those results say nothing of their axes, so they stop being nodes when the rest of the design is in. By then
        the centre may have left the plateau, and the axes are tried again from there.
        """
        state = self._state
        if len(rows) > self._dim:
            state["dropped"] += state["level_rows"]
            state["level_rows"] = []
        elif len(rows) >= LEAST_DESIGN and state["radius"] == self._trust_region.first:
            values = self._history.y[rows]
            level = np.median(values)
            if np.median(np.abs(values - level)) <= LEVEL_DESIGN * abs(level):
                state["radius"], state["level_rows"] = self._wide_radius(), rows.tolist()

    def is_flat(self, nodes: Nodes) -> bool:
        """Whether the centre and the n nodes nearest to it give exactly the same results, in a box still wide."""
        nearest = nodes.outputs[: self._dim + 1]
        return len(nearest) > self._dim and bool((nearest == nearest[0]).all()) and self._box_is_wide()

    def begin_escape(self) -> None:
        """Starts an escape. The run cannot start another unless this one improves on the centre."""
        self._state["escape"] = Escape(radius=self._wide_radius(), slopes=None, misses=0, level=None, probes=0, walls=0)
        self._state["may_escape"] = False

    def learn_from(self, row: int) -> bool:
        """Takes in a result. True if it lies so far below the plateau that a new run should start from it."""
        notes, escape = self._history.trials[row].notes, self._state["escape"]
        step = notes.get("step")
        if escape is None:
            if step == "trial" and self._state["may_escape"]:
                self._judge_trial(row, cast(TrialNotes, notes))
        elif step == "axis":
            self._judge_axis_step(row, cast(WideNotes, notes), escape)
        elif step == "probe":
            return self._judge_probe(row, cast(WideNotes, notes), escape)
        return False

    def next_point(self, nodes: Nodes, rng: np.random.Generator) -> WideStep | None:
        """The escape's next step, or None if there is no escape or it has just ended."""
        escape = self._state["escape"]
        if escape is None:
            return None
        if escape["slopes"] is None:
            escape["slopes"] = self._downhill_axes(nodes, escape["radius"])
        base = float(nodes.outputs[0, 0])
        box = self._trust_region.box(nodes.centre, escape["radius"])
        # Off the plateau the slopes are real rather than noise, so more misses are allowed.
        on_plateau = self._centre_is_on_plateau(nodes)
        patience = max(2, self._dim // (4 if on_plateau else 2))
        while escape["slopes"] and escape["misses"] < patience:
            axis, direction = escape["slopes"].pop(0)
            step = direction * np.eye(self._dim)[[axis]]
            point = box.region.admit(box.short_of_bounds().points(step), rng)[0]
            if point not in self._history:
                return WideStep(point, WideNotes(step="axis", base=base, radius=escape["radius"]))

        if escape["level"] is None:
            if not on_plateau:
                self._state["escape"] = None
                return None
            escape["level"] = float(np.median(self._run_values()[-LEVEL_RESULTS:]))
        notes = WideNotes(step="probe", base=base, radius=escape["radius"])
        escape["radius"] = min(WIDENING * escape["radius"], self._trust_region.largest)
        step = rng.uniform(box.low, box.high, (1, self._dim))
        return WideStep(box.region.admit(box.points(step), rng)[0], notes)

    def _run_values(self) -> Array:
        values = self._history.y[self._state["first"] :]
        return values[np.isfinite(values)]

    def _centre_is_on_plateau(self, nodes: Nodes) -> bool:
        """Whether the centre is itself on the plateau: level with its neighbours, or with the run's first results."""
        centre_value = nodes.outputs[0, 0]
        neighbours = nodes.outputs[: self._dim + 1, 0]
        earliest = self._run_values()[:LEVEL_RESULTS]
        noise_limit = earliest.min() - 2 * np.ptp(earliest)  # noise alone seldom reaches below this
        return bool(np.median(neighbours) == centre_value or centre_value >= noise_limit)

    def _wide_radius(self) -> float:
        widened = min(WIDENING * self._trust_region.first, self._trust_region.largest)
        return max(widened, self._state["radius"])

    def _box_is_wide(self) -> bool:
        return self._state["radius"] >= LEAST_RADIUS * self._trust_region.first

    def _value(self, row: int) -> float:
        """The objective, or infinity if the trial failed, was stopped or broke a constraint."""
        violation, value = self._history.standing(row)
        return np.inf if violation > 0 else value

    def _judge_trial(self, row: int, notes: TrialNotes) -> None:
        if self._history.violation[notes["centre"]] > 0:
            return
        ratio = (notes["base"] - self._value(row)) / notes["predicted"]
        if FLAT_RATIO < ratio < ETA_0 and notes["length"] > 0.5 and self._box_is_wide():
            self.begin_escape()
            if notes["onto_bound"]:  # a plateau caps the loss, which hides how bad the bound is
                self._state["wary"] = WARY_TRIALS

    def _downhill_axes(self, nodes: Nodes, radius: float) -> list[list[int]]:
        """Each axis with the direction in which the model falls, those with the most to gain first."""
        box = self._trust_region.box(nodes.centre)
        nodes = nodes.usable_in(box, self._history)
        rises = nodes.outputs[:, 0] - nodes.outputs[0, 0]
        slopes = Interpolation(box.local(self._history.x[nodes.rows])).model(rises).g / box.radii
        wide = self._trust_region.box(nodes.centre, radius).short_of_bounds()
        gains = -slopes * np.where(slopes > 0, wide.low, wide.high) * wide.radii
        best_first = np.argsort(-gains, kind="stable")
        return [[int(axis), -int(np.sign(slopes[axis]))] for axis in best_first if gains[axis] > 0]

    def _judge_axis_step(self, row: int, notes: WideNotes, escape: Escape) -> None:
        if self._value(row) < notes["base"]:
            escape["misses"] = 0
            self._state["may_escape"] = True
        else:
            escape["misses"] += 1

    def _judge_probe(self, row: int, notes: WideNotes, escape: Escape) -> bool:
        if escape["level"] is None:
            return False  # it was asked in an earlier escape
        # The centre is the lowest result on the plateau, so its distance below the level estimates the scatter.
        scatter = max(escape["level"] - notes["base"], 0.0)
        value = self._value(row)
        if value < notes["base"] - scatter:
            return True
        escape["walls"] = escape["walls"] + 1 if value > escape["level"] + scatter else 0
        escape["probes"] += value != notes["base"]  # exactly level probes do not count: no other step is better
        if escape["walls"] >= WALLS_TO_END or escape["probes"] > 2 * self._dim:
            self._state["escape"] = None
        return False
