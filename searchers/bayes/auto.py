"""The default searcher: expected improvement for where to look, a local quadratic model for precision."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from thalweg.searchers.bayes.acquisition import OnProcess, Pull, Term, log_expected_improvement, total
from thalweg.searchers.bayes.base import BayesSearcher
from thalweg.searchers.bayes.maximise import maximise
from thalweg.searchers.parameters import Array
from thalweg.searchers.snowpac.box import Box
from thalweg.searchers.surrogates.gaussian_process import GaussianProcess, Prior, standardise, fit
from thalweg.searchers.surrogates.quadratic import Interpolation
import os
K=lambda n,d: float(os.environ.get(n,d))

WARPS = (1e3, 3, 1.0, 0.3, 0.1, 0.03)[:int(K("NW",6))]


def warp(values: Array, offset: float) -> tuple[Array, Array]:
    """Standardised ln(y - min + offset (median - min)), and its derivative by y."""
    above = values - values.min()
    shifted = above / (np.median(above) or above.max() or 1.0) + offset
    y, _, spread = standardise(np.log(shifted))
    return y, 1 / (shifted * spread * (np.median(above) or above.max() or 1.0))


class Auto(BayesSearcher):
    def __init__(self, space: Any, **common: Any) -> None:
        super().__init__(space, **common)
        self.state.update(radius=0.15, warp=1.0, best=None, since_local=0, local_won=False, box=0.2, turn=0, misses=0)

    def _propose(self) -> Array:
        history, state = self.history, self.state
        for row in self._unheard():
            self._digest(row)
        rows = self._rows()
        if rows is None:
            return self._far_point()
        feasibility = self._feasibility(rows)
        if history.measured or True:
            rows = rows[np.isfinite(history.y[rows])]
        process = self._objective(rows)
        state["since_local"] += 1
        if (state["local_won"] or state["since_local"] >= K("EVERY",3) + min(state["misses"]*K("BACK",0), 6)) and len(rows) > self.space.dim + 2:
            state["local_won"] = False
            state["since_local"] = 0
            if (point := self._local_point(rows, process)) is not None and total(feasibility[history.measured:], self.space.features(point[None]))[0] > -1:
                return point
        state["turn"] += 1
        leaders = history.x[rows[:5]]
        if self.sees_noise:
            leaders = history.x[rows[np.lexsort((process.predict_mean(self._features(rows)), history.violation[rows]))[:5]]]
        bounds = None
        self.notes["step"] = "global"
        if K("TR",0) and state["turn"] % int(K("TR",0)) and len(rows) > K("TRN",2) * self.space.dim:
            self.notes["step"] = "near"
            shape = process.lengths / np.exp(np.log(process.lengths).mean())
            half = np.where(self.space.categorical, 1, np.maximum(state["box"] * shape, self.space.spacing(leaders[0])))
            bounds = np.maximum(leaders[0] - half, 0), np.minimum(leaders[0] + half, 1)
        process, best = self._believing(process, self._incumbent(process, rows))
        terms: list[Term] = list(feasibility)
        if best is not None:
            terms.append(OnProcess(process, log_expected_improvement(best)))
        return self._first_new(maximise(terms, self.region, leaders, process.lengths, self.rng, bounds))

    def _digest(self, row: int) -> None:
        history, state = self.history, self.state
        won = bool(history.complete[row]) and (state["best"] is None or history.improves(row, state["best"]))
        notes = history.trials[row].notes
        if notes.get("step") == "local":
            state["local_won"] = won and (history.y[state["best"]] - history.y[row]) > K("SIG",0) * (np.median(history.y[np.isfinite(history.y)]) - history.y[row])
            state["misses"] = 0 if won else state["misses"] + 1
            state["radius"] = min(max(state["radius"], 2 * notes["length"]), 0.5) if won else max(state["radius"] * K("SHR",0.6), 1e-6)
        elif won and state["best"] is not None:
            state["radius"] = max(state["radius"], min(float(np.abs(history.x[row] - history.x[state["best"]]).max()) / 2, 0.15))
        if notes.get("step") == "near":
            state["box"] = min(state["box"] * 1.5, 0.4) if won else state["box"] * K("BS",0.85)
            if state["box"] < 0.01: state["box"] = 0.2
        if won:
            state["best"] = row

    def _objective(self, rows: Array) -> GaussianProcess:
        x, values = self._features(rows), self.history.filled(rows)
        error = self.history.error[rows] / 2
        if "objective" in self.state and self._due("objective"):
            base = GaussianProcess(x, values * 0, np.array(self.state["objective"]), self.space.feature_axes)
            scores = []
            for offset in WARPS:
                y, slope = warp(values, offset)
                base._condition(y, None)
                # the best point's jacobian is left out
                scores.append(-0.5 * len(y) * math.log(base._white @ base._white + 1e-300) + np.log(slope).sum() - K("JAC",1)*(math.log(slope.max()) - math.log(np.median(slope))))
            self.state["warp"] = WARPS[int(np.argmax(scores))] if not K("WARP",0) else K("WARP",0)
        y, slope = warp(values, self.state["warp"])
        self.notes["warp"] = self.state["warp"]
        prior = Prior.default(self.space.dim, self.sees_noise)
        prior.centre[:-2] += math.log(K("LEN",1)); prior.width[:-2] = K("LW",1)
        prior.centre[-1] += math.log(K("NOI",1))
        mean = None if K("MEAN",-1) < 0 else float(np.quantile(y, K("MEAN",-1)))
        return self._process("objective", x, y, np.minimum(error * slope, 1e3) ** 2, prior, mean)

    def _local_point(self, rows: Array, process: GaussianProcess) -> Array | None:
        history, space = self.history, self.space
        centre = history.x[rows[0]]
        free = np.flatnonzero(~space.categorical & space.active_axes(centre))
        dim = len(free)
        if not dim or self.sees_noise:
            return None
        shape = np.clip(process.lengths / np.exp(np.log(process.lengths[free]).mean()), 0.2, 5) ** K("SHAPE",0.5)
        box = Box(self.region, centre, self.state["radius"] * shape, free)
        gaps = (history.x[rows] - centre) / shape
        gaps[:, space.categorical] = (gaps[:, space.categorical] != 0) * 0.5 / process.lengths[space.categorical]
        distance = np.linalg.norm(gaps, axis=1)
        order = np.argsort(distance, kind="stable")[: int(min(K("NN",1.2) * (dim + 1) * (dim + 2) // 2, 100))]
        reach = distance[order[min(dim + 1, len(order) - 1)]] + 1e-12
        steps = gaps[order][:, free] / reach
        values = history.filled(rows[order])
        values = (values - values[0]) / (np.abs(values - values[0]).max() or 1.0)
        interpolation = Interpolation(steps, K("SL",1e-3) * (distance[order] / reach) ** 6)
        ratio = box.radii / shape[free] / reach
        def scaled(m): return type(m)(m.c, m.g * ratio, m.h * np.outer(ratio, ratio))
        model = scaled(interpolation.model(values))
        limits = []
        for column in history.constraint_values(rows[order]).T:
            from thalweg.searchers.snowpac.searcher import _with_boundary_path
            limits.append(_with_boundary_path(scaled(interpolation.model(column)), 0.3, box))
        point = box.best_point(model, self.rng, limits, max_nodes=2)
        if point in history:
            self.state["radius"] = max(self.state["radius"] * 0.6, 1e-6)
            return None
        self.notes.update(step="local", length=float(np.abs((point - centre) / shape)[~space.discrete].max(initial=0)), radius=self.state["radius"])
        return point
