"""The base of the Gaussian-process (GP) searchers: data selection, fitting, and constraint and failure models."""

from collections.abc import Sequence
from typing import Any, TypedDict, cast

import numpy as np

from thalweg.errors import InputError
from thalweg.searchers.base import ModelSearcher
from thalweg.searchers.models.gaussian_process import GaussianProcess, Prior, refit, standardise
from thalweg.searchers.models.warping import tame_constraint
from thalweg.searchers.solvers.acquisition import OnProcess, Term, log_probability_below
from thalweg.searchers.space.parameters import Array

# A model sees at most this many results, which bounds the cost of a step.
MAX_POINTS = 200
MAX_PENDING = 128
# The failure model is a GP on labels +1 (failed) and -1. A failure adds no data to the objective's GP, so the
# acquisition would keep choosing the same region. The threshold and the exponent are therefore both conservative.
FAILURE_LEVEL, FAILURE_EXPONENT = -0.4, 10.0
FIRST_STEPS, LATER_STEPS = 15, 2  # Newton steps of a model's first fit and of each later one


class Fit(TypedDict):
    """A model's hyperparameters, from which its next fit starts."""

    theta: list[float]
    results: int  # the number of finished trials at the time of the fit


class BayesState(TypedDict):
    fits: dict[str, Fit]  # by the model's name


class BayesSearcher(ModelSearcher):
    """The base of searchers that propose from Gaussian processes.

    `design` is the number of space-filling points before the first model: by default 5 to 10.
    """

    def __init__(self, space: Any, *, design: int | None = None, **common: Any) -> None:
        super().__init__(space, **common)
        if design is not None and not (isinstance(design, int) and design >= 2):
            raise InputError(f"design must be a whole number of at least 2, not {design!r}.")
        self._design_size = design or self._usual_design_size()
        self.state.update(BayesState(fits={}))
        start = self.space.start()
        self._guess = None if start is None else self.space.encode(start)
        self._guessed = np.array([axis.parameter.start is not None for axis in self.space.axes], dtype=bool)

    def _far_point_near_guess(self) -> Array:
        """A space-filling point, moved part of the way towards the start point if there is one."""
        point = self._far_point()
        if self._guess is None:
            return point
        drawn = point + self.rng.uniform(0.2, 0.8) * (self._guess - point)
        return np.where(self._guessed & ~self.space.categorical, drawn, point)

    def _usual_design_size(self) -> int:
        return min(max(self.space.dim + 1, 5), 10)

    def _rows(self, since: int = 0) -> Array | None:
        """The results to model, best first, or None while the design is unfinished.

        Above `MAX_POINTS`, keeps the points nearest the best, the latest points, and an even sample of the rest.
        """
        history = self.history
        rows = history.finished(since)
        superseded = [row for row in rows[~history.complete[rows]] if history.whole_run_of(row) is not None]
        rows = rows[~np.isin(rows, superseded)] if superseded else rows
        if not self._design_is_over(since) or np.isfinite(history.y[rows]).sum() < 2:
            return None
        rows = history.ranked(rows)
        if len(rows) <= MAX_POINTS:
            return rows
        gaps = history.x[rows] - history.x[rows[0]]
        by_distance = np.argsort(np.einsum("ij,ij->i", gaps, gaps), kind="stable")
        near = MAX_POINTS // 2
        rest = rows[by_distance[near:]]
        latest = np.sort(rest)[-near // 2 :]  # without these, recent points would be suggested again
        others = np.sort(np.setdiff1d(rest, latest))
        spread = others[np.linspace(0, len(others) - 1, near // 2).astype(int)]
        return history.ranked(np.concatenate([rows[by_distance[:near]], latest, spread]))

    def _design_is_over(self, since: int) -> bool:
        return len(self.history) - since >= self._design_size

    def _features(self, rows: Any) -> Array:
        return self.space.features(self.history.x[rows])

    def _pending_features(self) -> Array:
        return self._features(list(self.history.pending)[-MAX_PENDING:])

    @property
    def _fits(self) -> dict[str, Fit]:
        return cast(BayesState, self.state)["fits"]

    def _last_fit(self, name: str) -> Fit | None:
        if name not in self._fits and name in self.state:  # older run folders hold each fit under two keys
            return Fit(theta=self.state[name], results=self.state.get(f"{name}_fitted", 0))
        return self._fits.get(name)

    def _is_due(self, fit: Fit) -> bool:
        """Whether to refit a model's hyperparameters. They change less and less as results accumulate."""
        told = len(self.history.told)
        return told - fit["results"] >= min(1 + told // 40, 10)

    def _prior(self, name: str) -> Prior:
        return Prior.default(self.space.dim, self.sees_noise)

    def _process(
        self, name: str, x: Array, y: Array, known: Array | float = 0.0, trend: Array | None = None
    ) -> GaussianProcess:
        """Returns a GP whose hyperparameters are stored under `name`, and refitted from those values when due."""
        prior, fit, axes = self._prior(name), self._last_fit(name), self.space.feature_axes
        if fit is None or len(fit["theta"]) != len(prior.centre):  # no fit yet, or one from an older release
            process = self._completed(name, GaussianProcess(x, y, prior.centre, axes, known, trend=trend))
            return self._store_fit(name, refit(process, prior, FIRST_STEPS))
        process = self._completed(name, GaussianProcess(x, y, np.array(fit["theta"]), axes, known, trend=trend))
        return self._store_fit(name, refit(process, prior, LATER_STEPS)) if self._is_due(fit) else process

    def _completed(self, name: str, process: GaussianProcess) -> GaussianProcess:
        """A subclass may add terms to a model before it is fitted."""
        return process

    def _store_fit(self, name: str, process: GaussianProcess) -> GaussianProcess:
        self._fits[name] = Fit(theta=process.theta.tolist(), results=len(self.history.told))
        return process

    def _standardised(self, rows: Array) -> tuple[Array, Array]:
        """Returns the standardised objective at `rows` and its known noise variances."""
        y, _, spread = standardise(self.history.filled(rows))
        deviations = self.history.error[rows] / 2
        for place, row in enumerate(rows):
            if (forecast := self.history.forecasts.get(row)) is not None:
                deviations[place] = (forecast.high - forecast.low) / 2
        return y, np.minimum(deviations / spread, 1e3) ** 2

    def _incumbent(self, process: GaussianProcess, rows: Array) -> float | None:
        """The lowest feasible value (the posterior mean if noisy), or None if no trial is feasible."""
        complete = self.history.complete[rows]
        counted = complete if complete.any() else np.isfinite(self.history.y[rows])  # fall back on stopped trials
        feasible = counted & (self.history.violation[rows] == 0)
        if not feasible.any():
            return None
        return float(self._estimates(process, rows)[feasible].min())

    def _estimates(self, process: GaussianProcess, rows: Array) -> Array:
        """The value of each of the GP's `rows`, on its scale: the posterior mean if noisy, otherwise as observed."""
        return process.predict_mean(self._features(rows)) if self.sees_noise else process.y[: len(rows)]

    def _constraint_models(self, rows: Array) -> list[tuple[GaussianProcess, float]]:
        """Returns (GP, upper limit) for each measured constraint, and then for failure if any trial has failed."""
        history, models = self.history, []
        ran = rows[np.isfinite(history.y[rows])]
        # Most stopped trials ended before they reported their constraints.
        measured = np.array([row for row in ran if history.complete[row] or history.trials[row].constraints], int)
        measured = measured if len(measured) else ran
        for k, values in enumerate(history.constraint_values(measured).T):
            y, limit = tame_constraint(values)
            models.append((self._process(f"constraint{k}", self._features(measured), y), limit))
        if len(ran) < len(rows):
            labels = np.where(np.isfinite(history.y[rows]), -1.0, 1.0)
            models.append((self._process("failure", self._features(rows), labels, known=0.05), FAILURE_LEVEL))
        return models

    def _feasibility(self, rows: Array) -> list[Term]:
        """The log probabilities of meeting each measured constraint and of not failing."""
        return self._feasibility_of(self._constraint_models(rows))

    def _feasibility_of(self, models: Sequence[tuple[GaussianProcess, float]]) -> list[Term]:
        powers = [1.0] * self.history.measured + [FAILURE_EXPONENT]
        return [OnProcess(m, log_probability_below(limit, p)) for (m, limit), p in zip(models, powers, strict=False)]

    def _not_failing(self, models: Sequence[tuple[GaussianProcess, float]]) -> list[Term]:
        """The log probability of not failing, as a list that is empty until a trial has failed."""
        return self._feasibility_of(models)[self.history.measured :]

    def _with_pending(self, process: GaussianProcess) -> GaussianProcess:
        """The posterior with each pending trial imputed at its predicted mean."""
        return self._kriging_believer(process, None)[0]

    def _kriging_believer(self, process: GaussianProcess, best: float | None) -> tuple[GaussianProcess, float | None]:
        """The posterior and the incumbent with each pending trial imputed at its predicted mean."""
        if not self.history.pending:
            return process, best
        x = self._pending_features()
        believed = process.predict_mean(x)
        if best is not None and not self.history.measured:
            best = min(best, float(believed.min()))
        return process.extended(x, believed), best
