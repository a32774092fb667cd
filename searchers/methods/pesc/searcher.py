"""PESC (Hernandez-Lobato et al., 2015; eml-thesis 2.5), with the objective and constraints measured together."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from thalweg.errors import InputError
from thalweg.searchers.bayesian import BayesSearcher
from thalweg.searchers.methods.pesc.information import Information, closest_rivals, sample_minimisers
from thalweg.searchers.methods.pesc.recommendation import best_first, polished
from thalweg.searchers.models.gaussian_process import GaussianProcess
from thalweg.searchers.solvers.maximise import maximise
from thalweg.searchers.solvers.mutation import mutate
from thalweg.searchers.space.parameters import Array

MAX_SAMPLES = 200
# The candidates for the minimum: all over the space, around the best results, and close to the recommended point.
WIDE, NEAR, CLOSE = 80, 100, 100
CLOSE_SHARE = 0.1  # of the usual step


class Pesc(BayesSearcher):
    """Asks where a result tells most about the place of the constrained minimum, of which it draws `samples`.

    Such points are seldom good themselves, and only a trial can win. So every `recommend_every`-th trial is the
    point that the models recommend; 0 never tries it.
    """

    def __init__(self, space: Any, *, samples: int = 10, recommend_every: int = 5, **common: Any) -> None:
        super().__init__(space, **common)
        if not 1 <= samples <= MAX_SAMPLES:
            raise InputError(f"pesc's samples must be from 1 to {MAX_SAMPLES}, not {samples}.")
        if recommend_every < 0:
            raise InputError(f"pesc's recommend_every must be 0, for never, or more, not {recommend_every}.")
        self._samples, self._recommend_every = samples, recommend_every

    def _propose(self) -> Array:
        if (rows := self._rows()) is None:
            return self._far_point()
        space = self.space
        objective = self._process("objective", self._features(rows), *self._standardised(rows))
        models = self._constraint_models(rows)
        widths = np.minimum(objective.lengths, 1.0)
        candidates = self._candidates_best_first(objective, models, self.history.x[rows[:5]], widths)
        is_due = self._recommend_every and (len(self.trials) + 1) % self._recommend_every == 0
        if is_due and not self._is_being_tried(candidates[0]):
            self.notes["step"] = "recommendation"
            return candidates[0]

        objective = self._with_pending(objective)
        constraints = [(self._with_pending(model), limit) for model, limit in models]
        close = mutate(space, candidates[:1], CLOSE, CLOSE_SHARE * widths, self.rng)
        candidates = np.unique(np.vstack([candidates, self.region.admit(close, self.rng)]), axis=0)
        places = sample_minimisers(objective, constraints, space.features(candidates), self._samples, self.rng)
        if not len(places):  # no draw has a feasible point, so there is no minimum to learn about
            self.notes["step"] = "feasibility"
            terms = self._feasibility_of(constraints)
            return self._first_new(maximise(terms, self.region, self.history.x[rows[:5]], widths, self.rng))

        self.notes["step"] = "search"
        minimisers = space.features(candidates[places])
        known = np.unique(np.vstack([self._features(rows), self._pending_features()]), axis=0)
        rivals = closest_rivals(objective, constraints, known, minimisers)
        terms = [Information(objective, constraints, minimisers, rivals), *self._not_failing(models)]
        return self._first_new(maximise(terms, self.region, candidates[places], widths, self.rng))

    def _candidates_best_first(
        self,
        objective: GaussianProcess,
        constraints: Sequence[tuple[GaussianProcess, float]],
        leaders: Array,
        widths: Array,
    ) -> Array:
        """Points at which the minimum may lie. The first is the recommended one."""
        space, region, rng = self.space, self.region, self.rng
        near = region.admit(mutate(space, leaders, NEAR, widths, rng), rng)
        points = np.vstack([region.admit(leaders, rng), near, region.sample(WIDE, rng)])
        start = points[best_first(objective, constraints, space.features(points))[0]]
        points = np.vstack([points, region.admit(polished(objective, constraints, space, start)[None], rng)])
        return points[best_first(objective, constraints, space.features(points))]

    def _is_being_tried(self, point: Array) -> bool:
        """Whether `point` was already suggested, or a recommendation newer than every finished trial is running."""
        history = self.history
        newest = max(history.told)
        running = (history.trials[row] for row in history.pending if row > newest)
        return (point in history and not self.noisy) or any(t.notes.get("step") == "recommendation" for t in running)
