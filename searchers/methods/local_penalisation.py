"""GP-LP (González et al., 2016): each pending point lowers the acquisition in a ball that cannot hold the minimum."""

from typing import Any

import numpy as np

from thalweg.errors import unknown
from thalweg.searchers.bayesian import BayesSearcher
from thalweg.searchers.models.gaussian_process import GaussianProcess
from thalweg.searchers.solvers import acquisition as rules
from thalweg.searchers.solvers.maximise import maximise
from thalweg.searchers.space.parameters import Array


class Penalty:
    """The log probability that x is outside the ball of every pending point x_j.

    That is sum_j ln Phi((L |x - x_j| - (mu_j - y_min)) / sigma_j), where L is the Lipschitz constant.
    """

    def __init__(self, process: GaussianProcess, pending: Array, lipschitz: float, best: float) -> None:
        self._pending, self._lipschitz = pending, lipschitz
        mean, self._deviation = process.predict(pending)
        self._excess = np.abs(mean - best)  # a point predicted below the best must still repel

    def __call__(self, x: Array) -> Array:
        return self.with_gradient(x)[0]

    def with_gradient(self, x: Array) -> tuple[Array, Array]:
        gaps = x[:, None] - self._pending
        distance = np.linalg.norm(gaps, axis=2) + 1e-12
        value, slope, _ = rules.log_probability_below(0.0)(self._excess - self._lipschitz * distance, self._deviation)
        return value.sum(axis=1), np.einsum("ij,ijk->ik", -self._lipschitz * slope / distance, gaps)


class LocalPenalisation(BayesSearcher):
    """Bayesian optimisation for many workers, which keeps new points away from those that are running."""

    def __init__(self, space: Any, *, acquisition: str = "ei", **common: Any) -> None:
        super().__init__(space, **common)
        if acquisition not in ("ei", "lcb"):
            raise unknown("acquisition", acquisition, ("ei", "lcb"))
        self._acquisition = acquisition

    def _propose(self) -> Array:
        if (rows := self._rows()) is None:
            return self._far_point()
        x = self._features(rows)
        process = self._process("objective", x, *self._standardised(rows))
        terms, best = self._feasibility(rows), self._incumbent(process, rows)
        if best is not None:
            ei = self._acquisition == "ei"
            rule = rules.log_expected_improvement(best) if ei else rules.confidence_bound(2.0, logarithm=True)
            terms.append(rules.OnProcess(process, rule))
        if self.history.pending:
            probes = np.vstack([x, self.space.features(self.space.sample(500, self.rng))])
            lipschitz = float(np.linalg.norm(process.predict_with_gradients(probes)[2], axis=1).max())
            lowest = float(process.y.min()) if best is None else best
            terms.append(Penalty(process, self._pending_features(), lipschitz if lipschitz > 1e-7 else 10.0, lowest))
        return self._first_new(maximise(terms, self.region, self.history.x[rows[:5]], process.lengths, self.rng))
