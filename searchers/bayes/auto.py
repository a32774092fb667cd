"""The default searcher. Three kinds of step take turns on one Gaussian process.

wide    maximises expected improvement over the whole space, and finds other valleys and corners
near    does so in a box around the best point, expecting the worst of places that it has not seen
local   minimises a quadratic through the nearest points, which gives the last digits; under noise, a regression

docs/methods.md has the reasons. The constants were chosen by benchmark, on half of each suite.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from thalweg.searchers.bayes.acquisition import OnProcess, Pull, Term, log_expected_improvement, total
from thalweg.searchers.bayes.base import BayesSearcher
from thalweg.searchers.bayes.local_step import local_step
from thalweg.searchers.bayes.maximise import maximise
from thalweg.searchers.bayes.smoothed_step import smoothed_step
from thalweg.searchers.candidates import moving_axes
from thalweg.searchers.parameters import Array
from thalweg.searchers.snowpac.box import WARY_TRIALS
from thalweg.searchers.surrogates.gaussian_process import GaussianProcess, standardise

OFFSETS = (1e3, 3.0, 1.0, 0.3, 0.1, 0.03)  # of the output warp; the first leaves values as they are
LOCAL_EVERY = 3
# A search is stuck after 0.7 d results (4 at least) that gain less than this share of the values' spread.
LEAST_GAIN = 0.01
SPARSE_ABOVE = 10  # dimensions, beyond which most near steps move about four axes
RADIUS, BOX = 0.15, 0.6  # first half-widths of the local and the near step
# A start point is believed to within this share of each range, with a weight of PRIOR_WEIGHT / results.
PRIOR_WIDTH, PRIOR_WEIGHT = 0.25, 5.0


def warp(values: Array, offset: float) -> tuple[Array, Array]:
    """ln(y - min + offset (median - min)), standardised, and its derivative by y."""
    above = values - values.min()
    unit = float(np.median(above) or above.max() or 1.0)
    shifted = np.minimum(above, 1e30 * unit) / unit + offset
    y, _, spread = standardise(np.log(shifted))
    return y, 1 / (shifted * spread * unit)


def warp_likelihood(process: GaussianProcess, values: Array, offset: float) -> float:
    """The log likelihood of the raw values, at the best signal variance.

    The lowest point's slope is replaced by the median one. It grows without bound as the offset shrinks,
    whatever the data.
    """
    y, slope = warp(values, offset)
    jacobian = np.log(slope).sum() - math.log(slope.max() / np.median(slope))
    return float(jacobian - 0.5 * len(y) * math.log(process.given(y).misfit() + 1e-300))


class Auto(BayesSearcher):
    def __init__(self, space: Any, **common: Any) -> None:
        super().__init__(space, **common)
        self.state.update(best=None, stale=0, offset=1.0, radius=RADIUS, box=BOX, wary=0)
        self.state.update(local_in=LOCAL_EVERY, wide_in=0, wide_gap=1)  # the schedule
        start = self.space.start()
        self._guess = None if start is None else self.space.encode(start)
        self._guessed = np.array([axis.parameter.start is not None for axis in self.space.axes], dtype=bool)

    def _propose(self) -> Array:
        history, state = self.history, self.state
        for row in self._unheard():
            self._digest(row)
        if (rows := self._rows()) is None:
            return self._design_point()
        feasibility = self._feasibility(rows)
        rows = rows[np.isfinite(history.y[rows])]  # failures have a model of their own
        process = self._objective(rows)
        state["local_in"] -= 1
        if state["local_in"] <= 0 and (point := self._local_point(rows, process, feasibility)) is not None:
            return point
        return self._improvement_point(rows, process, feasibility)

    @property
    def _stuck(self) -> bool:
        return bool(self.state["stale"] > max(4, 0.7 * self.space.dim)) and not self.sees_noise

    def _design_point(self) -> Array:
        """Spread over the space, and drawn part of the way to the start point if there is one."""
        point = self._far_point()
        if self._guess is None:
            return point
        numeric = self._guessed & ~self.space.categorical
        return np.where(numeric, point + self.rng.uniform(0.2, 0.8) * (self._guess - point), point)

    def _digest(self, row: int) -> None:
        """Sizes and schedules the steps by how this one went."""
        history, state = self.history, self.state
        notes, x = history.trials[row].notes, history.x[row]
        won = bool(history.complete[row]) and (state["best"] is None or history.improves(row, state["best"]))
        median, upper = np.quantile(history.filled(np.array(history.told[-200:])), [0.5, 0.75])
        poor = not history.y[row] <= median
        gain = history.y[state["best"]] - history.y[row] if state["best"] is not None else math.inf
        progress = won and (gain > LEAST_GAIN * (upper - history.y[row]) or gain < 0)  # below 0: nearer feasible
        state["stale"] = 0 if progress else state["stale"] + 1
        if notes.get("step") == "local":
            state["local_in"] = 0 if won else state["local_in"]
            state["radius"] = min(max(state["radius"], 2 * notes["length"]), 0.5) if won else 0.6 * state["radius"]
        elif won and state["best"] is not None:
            moved = float(np.abs(x - history.x[state["best"]]).max())
            state["radius"] = max(state["radius"], min(moved / 2, RADIUS))
        if notes.get("step") == "wide":
            state["wide_gap"] = min(state["wide_gap"] + 1, 3) if poor else 1
        if notes.get("step") == "near":
            shrink = (0.7 if poor else 0.85) ** self.workers**-0.5
            state["box"] = min(1.5 * state["box"], 2 * BOX) if won else shrink * state["box"]
        if notes.get("step") in ("near", "local") and state["best"] is not None:
            onto_bound = (np.isin(x, (0.0, 1.0)) & (x != history.x[state["best"]])).any()
            state["wary"] = WARY_TRIALS if poor and onto_bound else max(state["wary"] - 1, 0)
        # A step that has shrunk to nothing starts over, which is this searcher's restart.
        state["box"] = state["box"] if state["box"] > BOX / 20 else BOX
        state["radius"] = state["radius"] if state["radius"] > 1e-7 else RADIUS
        state["best"] = row if won else state["best"]

    def _objective(self, rows: Array) -> GaussianProcess:
        x, values, state = self._features(rows), self.history.filled(rows), self.state
        if "objective" in state and self._due("objective"):
            process = GaussianProcess(x, np.zeros(len(x)), np.array(state["objective"]), self.space.feature_axes)
            state["offset"] = max(OFFSETS, key=lambda offset: warp_likelihood(process, values, offset))
        y, slope = warp(values, state["offset"])
        self.notes["offset"] = state["offset"]
        known = np.minimum(self.history.error[rows] / 2 * slope, 1e3) ** 2
        known += 0.1 * ~self.history.complete[rows]  # a stopped trial's value is a guess
        return self._process("objective", x, y, known)

    def _local_point(self, rows: Array, process: GaussianProcess, feasibility: list[Term]) -> Array | None:
        history, state = self.history, self.state
        state["local_in"] = 2 if self.sees_noise else LOCAL_EVERY * (1 + self._stuck)
        rows = rows[history.complete[rows]]
        if len(rows) <= self.space.dim + 2:
            return None
        if self.sees_noise:
            point = smoothed_step(self.region, history.x[rows], history.y[rows], self._pending_features(), self.rng)
            notes: dict[str, Any] = {"step": "smoothed"}
        else:
            # With several workers, up to three steps from one centre run at once, each shorter than the last.
            waiting = sum(history.trials[row].notes.get("centre") == rows[0] for row in history.pending)
            radius = state["radius"] * 0.4**waiting
            outputs = np.column_stack([history.y[rows], history.constraint_values(rows)])
            if waiting > 2 or not (
                step := local_step(
                    self.region, history.x[rows], outputs, process.lengths, radius, bool(state["wary"]), self.rng
                )
            ):
                return None
            point, notes = step[0], {"step": "local", "radius": radius, "length": step[1], "centre": int(rows[0])}
            feasibility = feasibility[history.measured :]  # its own models have dealt with the measured constraints
        if point in history or total(feasibility, self.space.features(point[None]))[0] < -1:
            state["radius"] *= 1.0 if history.pending else 0.6
            return None
        self.notes.update(notes)
        return point

    def _improvement_point(self, rows: Array, process: GaussianProcess, feasibility: list[Term]) -> Array:
        history, state, space = self.history, self.state, self.space
        leaders = history.x[rows[:5]]
        if self.sees_noise:
            order = np.lexsort((process.predict_mean(self._features(rows)), history.violation[rows]))
            leaders = history.x[rows[order[:5]]]
        # Without a start point, the best of a few points is not yet worth staying near.
        near = state["wide_in"] > 0 and (self._guess is not None or len(rows) > min(2 * space.dim, 20))
        state["wide_in"] = state["wide_in"] - 1 if near else state["wide_gap"] + self.sees_noise
        near = self.rng.random() < 0.15 if self._stuck else near
        self.notes["step"] = "near" if near else "wide"
        bounds = None
        if near:
            process = process.given(process.y, mean=float(process.y.max()))
            bounds = self._near_bounds(leaders[0], process.lengths)
        elif self._stuck:
            process = self._doubting(process, rows)
        process, best = self._believing(process, self._incumbent(process, rows))
        terms = feasibility + ([] if best is None else [OnProcess(process, log_expected_improvement(best))])
        if self._guess is not None:  # as in piBO (Hvarfner et al.), the prior's exponent fades
            precision = self._guessed[space.feature_axes] * PRIOR_WEIGHT / len(history.told) / PRIOR_WIDTH**2
            terms.append(Pull(space.features(self._guess[None])[0], precision))
        return self._first_new(maximise(terms, self.region, leaders, process.lengths, self.rng, bounds))

    def _doubting(self, process: GaussianProcess, rows: Array) -> GaussianProcess:
        """The model with its lengths capped. Fitted inside one valley, it is too sure that there is no other."""
        theta = process.theta.copy()
        theta[:-2] = np.minimum(theta[:-2], math.log(0.15 * math.sqrt(self.space.dim)))
        mean = float(np.median(process.y))
        return GaussianProcess(self._features(rows), process.y, theta, self.space.feature_axes, mean=mean)

    def _near_bounds(self, centre: Array, lengths: Array) -> tuple[Array, Array]:
        space = self.space
        half = np.maximum(self.state["box"] * lengths / np.exp(np.log(lengths).mean()), space.spacing(centre))
        half[space.categorical | ~space.active_axes(centre)] = 1.0
        if space.dim > SPARSE_ABOVE and self.rng.random() < 2 / 3:
            # Among many axes, a model of few results is wrong about some, and one wrong move spoils a whole step.
            half *= moving_axes(1, space.dim, 4 / space.dim, self.rng)[0]
        share = np.where(space.discrete | (not self.state["wary"]), 1.0, 0.5)  # of the way to a bound
        return centre - np.minimum(half, share * centre), centre + np.minimum(half, share * (1 - centre))
