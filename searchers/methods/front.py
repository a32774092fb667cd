"""`auto` with several objectives: expected hypervolume improvement on a Gaussian process for each.

outputs    (n, m) the objectives' values, signed so that lower is better
scaled     the same on each objective's own scale, where hypervolume is measured
reference  (m,) the corner, on those scales, past which a result adds nothing

docs/methods/fronts.md has the reasons.
"""

from typing import Any, NamedTuple

import numpy as np

from thalweg.searchers.bayesian import MAX_POINTS, BayesSearcher
from thalweg.searchers.models.gaussian_process import STRETCH_UP_TO, GaussianProcess, Prior
from thalweg.searchers.models.scales import Scale, likeliest_scale
from thalweg.searchers.models.trends import choice_trend
from thalweg.searchers.solvers.acquisition import Term
from thalweg.searchers.solvers.fronts import crowding, front_ranks, nondominated
from thalweg.searchers.solvers.hypervolume_improvement import HypervolumeImprovement
from thalweg.searchers.solvers.maximise import maximise
from thalweg.searchers.space.parameters import Array

MARGIN = 0.1  # of the front's extent, by which the farthest reference lies past its ends
LEAST_EXTENT = 1.0  # in deviations of the results, so that a front of one point can grow
# The boxes that a front leaves open multiply with each objective, so a large front is thinned to this many points.
LARGEST_FRONT = {2: 200, 3: 60, 4: 25}
TIES_FOR_A_FLOOR, TRUST_IN_FLOORS = 2, 0.8  # the second is a share of the steps
# In this share of the steps the models expect the worst of unseen places, or their doubt would draw trials to corners.
WARY_SHARE = 0.8


class Model(NamedTuple):
    """Of one objective."""

    scale: Scale
    process: GaussianProcess


class FrontSearch(BayesSearcher):
    """Asks for the point that is expected to add the most volume to what the front dominates."""

    handles = BayesSearcher.handles | {"several objectives"}

    def __init__(self, space: Any, **common: Any) -> None:
        super().__init__(space, **common)
        self._trend = choice_trend(self.space)
        self.state["logarithmic"] = [True] * len(self.objectives)

    def _propose(self) -> Array:
        history = self.history
        if len(history) < self._design_size or history.complete.sum() < 3:
            return self._far_point_near_guess()
        rows = self._rows_to_model()
        terms: list[Term] = self._feasibility(rows)
        rows = rows[history.complete[rows]]
        wary = self.rng.random() < WARY_SHARE
        models = [self._model(objective, rows, wary) for objective in range(len(self.objectives))]
        feasible = rows[history.violation[rows] == 0]
        leaders = rows[np.argsort(history.violation[rows], kind="stable")[:5]]
        self.notes["step"] = "front" if len(feasible) else "feasibility"
        if len(feasible):
            # The models' values at the results, which are the results themselves where there is no noise.
            scaled = np.column_stack([model.process.predict_mean(self._features(feasible)) for model in models])
            on_front = nondominated(scaled)
            leaders = self.rng.permutation(feasible[on_front])
            terms.append(self._improvement(models, scaled[on_front]))
        lengths = np.min([model.process.lengths for model in models], axis=0)
        return self._first_new(maximise(terms, self.region, history.x[leaders], lengths, self.rng))

    def _rows_to_model(self) -> Array:
        """All finished rows or, of too many, those on the best fronts, the latest, and an even choice of the rest."""
        history = self.history
        rows = history.finished()
        if len(rows) <= MAX_POINTS:
            return rows
        ran = rows[history.complete[rows]]
        order = np.lexsort((front_ranks(history.outputs[ran], up_to=MAX_POINTS), history.violation[ran]))
        best = ran[order[: MAX_POINTS // 2]]
        others = np.setdiff1d(rows, best)
        older, latest = np.split(others, [len(others) - MAX_POINTS // 4])
        spread = older[np.linspace(0, len(older) - 1, MAX_POINTS // 4).astype(int)]
        return np.concatenate([best, spread, latest])

    def _prior(self, name: str) -> Prior:
        prior = Prior.default(self.space.dim, self.sees_noise)
        if not name.startswith("objective"):
            return prior
        # Long lengths let a size, which is nearly linear in its logarithm, be known everywhere after a few results.
        prior = prior.longer(2.0, 0.2)
        return prior.stretching() if self.space.dim <= STRETCH_UP_TO else prior

    def _model(self, objective: int, rows: Array, wary: bool) -> Model:
        values = self.history.outputs[rows, objective]
        scale = Scale(values, self.state["logarithmic"][objective])
        process = self._process(f"objective{objective}", self._features(rows), scale(values), trend=self._trend)
        scale = likeliest_scale(process, values)
        self.state["logarithmic"][objective] = scale.logarithmic
        y = scale(values)
        return Model(scale, process.given(y, float(y.max()) if wary else None))

    def _improvement(self, models: list[Model], front: Array) -> HypervolumeImprovement:
        processes = [model.process for model in models]
        reference = self._reference(models, front)
        if self.history.pending:  # they are believed to give their predicted values
            x = self._pending_features()
            believed = [process.predict_mean(x) for process in processes]
            processes = [process.extended(x, y) for process, y in zip(processes, believed, strict=True)]
            front = np.vstack([front, np.column_stack(believed)])
        front = front[nondominated(front) & (front < reference).all(axis=1)]
        if len(front) > (most := LARGEST_FRONT[len(models)]):
            front = front[np.argsort(-crowding(front), kind="stable")[:most]]
        return HypervolumeImprovement(processes, front, reference, self._floors(models))

    def _floors(self, models: list[Model]) -> Array:
        """A lowest value that several results share, such as the smallest model's size, is likely the least there is.

        A Gaussian process always allows for lower ones, and would spend its trials on looking for them.
        """
        floors = np.full(len(models), -np.inf)
        if self.rng.random() < TRUST_IN_FLOORS:
            for objective, model in enumerate(models):
                y = model.process.y
                if np.isclose(y, y.min(), rtol=0, atol=1e-9).sum() >= TIES_FOR_A_FLOOR and y.min() < y.max():
                    floors[objective] = y.min()
        return floors

    def _reference(self, models: list[Model], front: Array) -> Array:
        """The user's worst values of interest. Where there are none, it is drawn anew for each step.

        It then lies between a typical result of the design and a little past the front's ends. So the whole front is
        searched, and its middle more often than the ends, where one objective is given up for the other.
        """
        results = self.history.outputs[self.history.complete]
        design = self._on_scales(models, results[: self._design_size])
        typical = np.median(design, axis=0)
        far = np.vstack([front, design]).max(axis=0) + MARGIN * np.maximum(np.ptp(front, axis=0), LEAST_EXTENT)
        worst = self.objectives.signed_worst
        if (given := np.isfinite(worst)).any():
            limits = self._on_scales(models, np.where(given, worst, results[0])[None])[0]
            reference = np.where(given, limits, far)
        else:
            reference = typical + np.sqrt(self.rng.random()) * (far - typical)
        if not (front < reference).all(axis=1).any():  # it is approached from the point that misses it by the least
            nearest = np.maximum(front - reference, 0).sum(axis=1).argmin()
            reference = np.maximum(reference, front[nearest])
        return reference

    @staticmethod
    def _on_scales(models: list[Model], outputs: Array) -> Array:
        return np.column_stack([model.scale(values) for model, values in zip(models, outputs.T, strict=True)])
