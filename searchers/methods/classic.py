"""Textbook Bayesian optimisation (eml-thesis 2.2), with constrained expected improvement (2.5)."""

from typing import Any

import numpy as np

from thalweg.errors import unknown
from thalweg.searchers.bayesian import BayesSearcher
from thalweg.searchers.solvers import acquisition as rules
from thalweg.searchers.solvers.maximise import maximise
from thalweg.searchers.solvers.mutation import mutate
from thalweg.searchers.solvers.thompson import MAX_CANDIDATES, thompson_order
from thalweg.searchers.space.parameters import Array

ACQUISITIONS = ("ei", "pi", "lcb", "thompson")


class ClassicGP(BayesSearcher):
    """Maximises one `acquisition` on a Gaussian process, over the whole space.

    `margin` is the least improvement that PI counts, and `weight` the deviations in LCB, both standardised.
    """

    def __init__(
        self, space: Any, *, acquisition: str = "ei", margin: float = 0.01, weight: float = 2.0, **common: Any
    ) -> None:
        super().__init__(space, **common)
        if acquisition not in ACQUISITIONS:
            raise unknown("acquisition", acquisition, ACQUISITIONS)
        self._acquisition, self._margin, self._weight = acquisition, margin, weight

    def _propose(self) -> Array:
        if (rows := self._rows()) is None:
            return self._far_point()
        process = self._process("objective", self._features(rows), *self._standardised(rows))
        leaders = self.history.x[rows[:5]]
        if self._acquisition == "thompson":  # each draw differs, so pending trials need no special handling
            near = mutate(self.space, leaders, MAX_CANDIDATES // 2, np.minimum(process.lengths, 1), self.rng)
            points = self.region.admit(np.vstack([self.region.sample(len(near), self.rng), near]), self.rng)
            order = thompson_order(process, self._constraint_models(rows), self.space.features(points), self.rng)
            return self._first_new(points[order])
        process, best = self._kriging_believer(process, self._incumbent(process, rows))
        terms = self._feasibility(rows)
        if best is not None:  # without a feasible point, only feasibility is maximised
            rule = {
                "ei": rules.log_expected_improvement(best),
                "pi": rules.log_probability_below(best - self._margin),
                "lcb": rules.confidence_bound(self._weight, logarithm=bool(terms)),
            }[self._acquisition]
            terms.append(rules.OnProcess(process, rule))
        return self._first_new(maximise(terms, self.region, leaders, process.lengths, self.rng))
