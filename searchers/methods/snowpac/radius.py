"""How results change the radius and the constraints' margins (snowpac-thesis eqs. 2.4, 3.16 and 4.9)."""

from typing import cast

import numpy as np

from thalweg.searchers.history import History
from thalweg.searchers.methods.snowpac.state import RunState, TrialNotes
from thalweg.searchers.solvers.box import WARY_TRIALS, Box
from thalweg.searchers.space.constraints.region import Region
from thalweg.searchers.space.parameters import Array

# Table 2.1. Factors of rho:
GAMMA = 0.8  # after a poor step
GAMMA_INC = 1.4  # after a good step
OMEGA = 0.6  # when the centre is critical
THETA = 0.5  # after a step whose evaluation failed
# Below the first of these values of r a step is poor, and from the second on it is good.
ETA_0, ETA_1 = 0.1, 0.7

# The first and the largest eps_b, for constraints scaled to unit slope in the unit cube. Chosen by benchmark.
EPSILON_B, MAX_EPSILON_B = 1.0, 1e3


class TrustRegion:
    """Makes the box around a centre, and updates the radius in `state` from each result.

    Axis i reaches rho * scale[i] in the unit cube. A run has converged once rho is below `smallest`.
    """

    def __init__(
        self,
        state: RunState,
        history: History,
        region: Region,
        scale: Array,
        first: float,
        min_share: float,
        workers: int,
    ) -> None:
        self._state, self._history, self._region = state, history, region
        self._scale, self._workers = scale, workers
        self._dim = region.space.dim
        self.first = first
        self.smallest = min_share * min(first, 1 / scale.max(initial=1e-300))

    @property
    def largest(self) -> float:
        """The radius at which the box spans every axis from any centre."""
        return max(self.first, 1 / float(self._scale.min()))

    def box(self, row: int, radius: float | None = None) -> Box:
        """The box around a result, of radius rho unless another is given."""
        return Box(self._region, self._history.x[row], (radius or self._state["radius"]) * self._scale)

    def noise_floor(self, error: float) -> float:
        """The least radius for nodes whose values have at most this error (eq. 3.16).

        lambda_t is set so that a quadratic as steep as the start design stays above the error.
        """
        if not error:
            return 0.0
        design = self._history.y[self._state["first"] :][: 2 * self._dim + 1]
        design = design[np.isfinite(design)]
        spread = float(np.ptp(design)) if len(design) else 0.0
        return self.first * min(error / (spread + 1e-300), 1.0) ** 0.5

    def shrink_at_critical_centre(self, floor: float) -> None:
        """The criticality step: the model predicts no descent, so shrink the box and recheck the geometry."""
        self._state["radius"] = max(OMEGA * self._state["radius"], floor)
        self._state["repairs"] = 1

    def learn_from(self, row: int) -> None:
        state, notes = self._state, self._history.trials[row].notes
        step = notes.get("step")
        if step in ("axis", "probe"):
            return  # taken in the widened box, so it says nothing of rho
        state["untried"] = 0 if step in ("trial", "side") else state["untried"] + 1
        failed = not np.isfinite(self._history.y[row])
        if step == "trial":
            self._judge_trial(row, cast(TrialNotes, notes), failed)
            return
        # Shrink the box if a geometry point fails, or if geometry points never lead to a trial step.
        leads_nowhere = state["untried"] > 3 * (self._dim + self._workers)
        geometry_failed = failed and step == "geometry" and not self._history.pending
        if leads_nowhere or geometry_failed:
            state["radius"] *= GAMMA

    def _judge_trial(self, row: int, notes: TrialNotes, failed: bool) -> None:
        history, state = self._history, self._state
        centre_violation, violation = history.violation[notes["centre"]], history.violation[row]
        restoring = centre_violation > 0  # the step aimed at feasibility, not a lower objective
        if history.measured and not failed:
            self._adapt_margins(row, notes["length"])
        if failed or (violation > 0 and not restoring):
            state["radius"] *= THETA if failed else GAMMA
            state["repairs"] = 1
            return
        gain = centre_violation - violation if restoring else notes["base"] - history.y[row]
        self._follow_ratio(gain / notes["predicted"], notes)

    def _follow_ratio(self, ratio: float, notes: TrialNotes) -> None:
        """Eq. 4.9."""
        state = self._state
        poor_at_bound = ratio < -1 and notes["onto_bound"]
        state["wary"] = WARY_TRIALS if poor_at_bound else max(state["wary"] - 1, 0)
        if ratio >= ETA_1:
            # Growth needs a step that used the box, or short exact steps would inflate it without end.
            factor = GAMMA_INC if notes["length"] > 0.5 else 1.0
            state["radius"] = min(factor * state["radius"], self.largest)
        elif 0 < ratio < ETA_0:
            state["radius"] *= GAMMA
        elif ratio <= 0:
            state["repairs"] = 1
            if self._is_well_sampled(notes["centre"]):  # otherwise the cause is too few nodes, not the radius
                state["radius"] *= GAMMA

    def _is_well_sampled(self, centre: int) -> bool:
        """Whether the box holds more than 2n + 1 results, or as many as a quadratic has coefficients."""
        points = self._history.x[self._history.finished(self._state["first"])]
        inside = int((self.box(centre).distance(points) <= 1 + 1e-9).sum())
        coefficients = (self._dim + 1) * (self._dim + 2) // 2
        return inside > 2 * self._dim + 1 or inside >= coefficients

    def _adapt_margins(self, row: int, length: float) -> None:
        """eps_b doubles for a constraint that was broken. While none is, all narrow as the steps get short."""
        broken = self._history.constraint_values(np.array([row]))[0] > 0
        margins = np.array(self._state["margins"] or [EPSILON_B] * len(broken))
        if broken.any():
            margins = np.where(broken, np.clip(2 * margins, EPSILON_B, MAX_EPSILON_B), margins)
        else:
            margins = np.minimum(margins, EPSILON_B) * max(min(length, 1.0) ** 2, 0.5)
        self._state["margins"] = margins.tolist()
