"""SLACK (Picheny et al., 2016; eml-thesis 2.5)."""

import numpy as np

from thalweg.searchers.bayesian import BayesSearcher
from thalweg.searchers.methods.slack.lagrangian import LagrangianImprovement, lagrangian_after, predicted_constraints
from thalweg.searchers.solvers.maximise import maximise
from thalweg.searchers.space.parameters import Array


class Slack(BayesSearcher):
    """Maximises the expected improvement of an augmented Lagrangian, with a process for each of its parts.

    The models' units change with every result, so the multipliers are not stored: each step replays their updates.
    """

    def _propose(self) -> Array:
        if (rows := self._rows()) is None:
            return self._far_point()
        history = self.history
        objective = self._process("objective", self._features(rows), *self._standardised(rows))
        models = self._constraint_models(rows)
        constraints = models[: history.measured]

        results = self._results_in_order(rows)
        x = self._features(results)
        f, c = objective.predict_mean(x), predicted_constraints(constraints, x)
        lagrangian = lagrangian_after(f, c, self._design_size)
        values = lagrangian(f, c)
        best = float(values.min())
        if history.pending:
            x = self._pending_features()
            best = min(best, float(lagrangian(objective.predict_mean(x), predicted_constraints(constraints, x)).min()))
        constraints = [(self._with_pending(model), limit) for model, limit in constraints]
        improvement = LagrangianImprovement(lagrangian, self._with_pending(objective), constraints, best)

        self.notes.update(step="search", penalty=lagrangian.penalty)
        leaders = history.x[results[np.argsort(values, kind="stable")[:5]]]
        terms = [improvement, *self._not_failing(models)]
        return self._first_new(maximise(terms, self.region, leaders, objective.lengths, self.rng))

    def _results_in_order(self, rows: Array) -> Array:
        """Those of `rows` that ran to the end, or else those that were stopped, in the order that they were told."""
        history = self.history
        counted = history.complete[rows] if history.complete[rows].any() else np.isfinite(history.y[rows])
        told = np.array(history.told)
        return told[np.isin(told, rows[counted])]
