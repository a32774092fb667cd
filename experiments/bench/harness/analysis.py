"""What a race's results add up to: regret, ranks, data profiles and time a step."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import rankdata

from thalweg.experiments.bench.harness.race import Heat
from thalweg.experiments.bench.harness.suites import Suite, yahpo_minimum
from thalweg.searchers.space.parameters import Array

TIE = 1e-8  # regrets below this are equal
# So that one problem solved exactly cannot carry a geometric mean.
LEAST_RATIO = 1e-4


class Standings:
    """`regret` is indexed by searcher, problem, seed and evaluation. It is infinite until a point is feasible."""

    def __init__(self, suite: Suite, results: Iterable[tuple[Heat, dict[str, Any]]], data_dir: Path) -> None:
        runs: dict[Any, Any] = {(heat.searcher, heat.problem, heat.seed): result for heat, result in results}
        self.suite = suite
        self.searchers, self.problems, self.seeds = (list(dict.fromkeys(key[k] for key in runs)) for k in range(3))
        self.runs = [[[runs[s, p, seed] for seed in self.seeds] for p in self.problems] for s in self.searchers]
        curves = np.nan_to_num(self._field("curve"), nan=np.inf, posinf=np.inf)
        self.minima = self._field("minimum")[0]
        for k, problem in enumerate(self.problems):
            if np.isnan(self.minima[k]).any():
                self.minima[k] = min(yahpo_minimum(data_dir, *problem.rsplit("_", 1)), curves[:, k].min())
        self.regret = np.maximum(curves - self.minima[:, :, None], TIE)
        self.dims = self._field("dim")[0, :, 0]
        self.budget = self.regret.shape[-1]

    def _field(self, key: str, reduce: Any = lambda value: value) -> Array:
        return np.array(
            [[[reduce(run.get(key)) for run in seeds] for seeds in problems] for problems in self.runs], float
        )

    def mean_ranks(self) -> Array:
        """By searcher and evaluation. Searchers are ranked on each problem and seed."""
        return np.asarray(rankdata(self.regret, axis=0).mean(axis=(1, 2)))

    def relative_regret(self, evaluations: int) -> Array:
        """The geometric mean over problems of each searcher's average regret over random search's."""
        averages = self.suite.average(self.regret[..., evaluations - 1], axis=2)
        baseline = averages[self.searchers.index("random")]
        usable = np.isfinite(baseline)
        return np.exp(np.log(np.clip(averages[:, usable] / baseline[usable], LEAST_RATIO, 1e4)).mean(axis=1))

    def data_profile(self, tolerance: float, alphas: Array) -> Array:
        """snowpac-thesis eq. 6.2: the share of runs solved in alpha (n + 1) evaluations, by searcher and alpha."""
        solved = self.regret <= tolerance
        needed = np.where(solved.any(axis=-1), solved.argmax(axis=-1) + 1, np.inf) / (self.dims[:, None] + 1)
        return np.asarray((needed[..., None] <= alphas).mean(axis=(1, 2)))

    def milliseconds(self) -> Array:
        return 1000 * self._field("seconds", np.mean).mean(axis=(1, 2))

    def _converged(self) -> Array:
        """Any of boom-report 4.2's three tests: relative error, absolute error near zero, or mean distance."""
        regret, size = self.regret[..., -1], np.abs(self.minima)
        return np.where(size > 1e-6, regret <= 0.005 * size, regret < 1) | (self._field("distance") <= 1e-4)

    def table(self, name: str) -> list[list[str]]:
        half, whole, ranks = self.budget // 2, self.budget, self.mean_ranks()
        columns = {f"rank at {n}": [f"{rank:.2f}" for rank in ranks[:, n - 1]] for n in (half, whole)}
        if "random" in self.searchers and len(self.problems) > 1:
            marks = (max(whole // 4, 1), half, whole) if name == "tables" else (half, whole)
            columns |= {f"regret at {n}": [f"{r:.2g}" for r in self.relative_regret(n)] for n in marks}
        elif len(self.problems) == 1:
            columns["median regret"] = [f"{r:.2g}" for r in np.median(self.regret[:, 0, :, -1], axis=1)]
        shares = {f"solved to {t:g}": self.regret[..., -1] <= t for t in self.suite.tolerances}
        if name == "scale":
            shares = {"converged": self._converged(), "converged above 30": self._converged()[:, self.dims > 30]}
        if name == "failing":
            shares["failed, second half"] = self._field("failed", lambda rows: sum(row >= half for row in rows) / half)
        if name == "known":
            shares["infeasible"] = self._field("infeasible") / whole
        columns |= {title: [f"{part.mean():.0%}" for part in values] for title, values in shares.items() if values.size}
        if name == "noisy_spheres":
            means = {"winner's regret": self._field("winner") - self.minima, "its distance": self._field("distance")}
            columns |= {title: [f"{part.mean():.2g}" for part in values] for title, values in means.items()}
        columns["ms a step"] = [f"{ms:.3g}" for ms in self.milliseconds()]
        order = np.argsort(ranks[:, -1], kind="stable")
        return [
            ["searcher", *columns],
            *([self.searchers[k], *(cells[k] for cells in columns.values())] for k in order),
        ]
