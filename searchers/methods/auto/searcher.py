"""The default searcher. After an initial design, it alternates three kinds of step on one Gaussian process (GP).

wide    maximises expected improvement (EI) over the whole space, to find other basins and optima in corners
near    maximises EI around the best point, with the worst observed value as the GP's prior mean
local   minimises a quadratic through the nearest points, for final precision; under noise, an RBF regression

`rows` are the history rows that the GP is fitted to, best first. docs/methods/auto.md explains the design.
"""

import math
from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from thalweg.searchers.bayesian import BayesSearcher
from thalweg.searchers.history import Trial
from thalweg.searchers.methods.auto import cost, design
from thalweg.searchers.methods.auto.local_step import local_step
from thalweg.searchers.methods.auto.objective import objective_prior, refit_assuming_noise, warped_results
from thalweg.searchers.methods.auto.schedule import REFINING, Schedule, ScheduleState, first_schedule
from thalweg.searchers.methods.auto.settings import AutoSettings
from thalweg.searchers.methods.auto.smoothed_step import smoothed_step
from thalweg.searchers.methods.auto.transfer import TransferSettings, Trust
from thalweg.searchers.models.gaussian_process import GaussianProcess, Prior, standardise
from thalweg.searchers.models.related import RelatedModels
from thalweg.searchers.models.trends import choice_trend
from thalweg.searchers.models.warping import OFFSETS, warp_likelihood
from thalweg.searchers.solvers.acquisition import OnProcess, Pull, Term, log_expected_improvement, total
from thalweg.searchers.solvers.maximise import maximise
from thalweg.searchers.space.parameters import Array

type Bounds = tuple[Array, Array]


class AutoState(ScheduleState):
    offset: float  # of the warp
    review_at: int  # the number of results at which `refit_assuming_noise` next runs


def _explores(trial: Trial) -> bool:
    return trial.notes.get("step") not in REFINING


def _relative(lengths: Array) -> Array:
    """Each length over their geometric mean."""
    return lengths / math.exp(np.log(lengths).mean())


class Auto(BayesSearcher):
    """Bayesian optimisation that needs no settings, and refines its best point as a local method would."""

    settings, transfer = AutoSettings(), TransferSettings()

    def __init__(self, space: Any, **common: Any) -> None:
        super().__init__(space, **common)
        self.state.update(
            AutoState(**first_schedule(self.settings), offset=1.0, review_at=self.settings.first_noisy_refit)
        )
        self._on_grid = bool((self.space.discrete & (self.space.levels <= self.settings.grid_levels)).all())
        self._trend = choice_trend(self.space)
        self._trust: Trust | None = None  # in the related runs, in this step

    def _candidates(self) -> Iterator[Array]:
        if self.related:
            self._trust = Trust.of(self.related, self.space, self.history, self.transfer)
            self.state["trust"] = {
                "runs": self.related.names,
                "agreements": self._trust.agreements.round(2).tolist(),
                "weights": self._trust.weights.round(2).tolist(),
            }
        return super()._candidates()

    @property
    def _followed(self) -> RelatedModels | None:
        return self._trust.followed if self._trust else None

    def _wants_related_winner(self) -> bool:
        """One winner and one ordinary point show whether the others are worth trying."""
        is_promising = not self._count_of("related") or bool(self._followed and self._count_of("design"))
        return is_promising and super()._wants_related_winner()

    def _design_is_over(self, since: int) -> bool:
        if not self.related or len(self.history) > 2 * self._design_size:
            return super()._design_is_over(since)
        return self._count_of("design") >= (self.transfer.ordinary_points if self._followed else self._design_size - 1)

    def _propose(self) -> Array:
        history, schedule = self.history, self._schedule
        for row in self._unheard():
            schedule.learn(row)
        if (rows := self._rows()) is None:
            return self._design_point()
        feasibility = self._feasibility(rows)
        rows = rows[np.isfinite(history.y[rows])]  # failures have a model of their own
        process = self._objective(rows)
        local = schedule.local_is_next(suspects_noise=process.noise > self.settings.evident_noise)
        if local and (point := self._local_point(rows, process, feasibility)) is not None:
            return point
        eligible = self._eligible_rows(rows, feasibility[: history.measured])
        return self._improvement_point(rows, eligible, process, feasibility + self._cost_terms(rows))

    def may_stop(self, trial: Trial) -> bool:
        # Refining steps are never stopped: near the best point, the fastest learners do not end best.
        return _explores(trial)

    @property
    def _memory(self) -> AutoState:
        return cast(AutoState, self.state)

    @property
    def _schedule(self) -> Schedule:
        return Schedule(self._memory, self.history, self.settings, self.sees_noise, self._on_grid)

    def _usual_design_size(self) -> int:
        return design.design_size(self.space)

    def _design_point(self) -> Array:
        """Far from earlier points. Prefers cheap points under a time budget, and moves towards a start point."""
        self.notes["step"] = "design"
        if self._guess is not None:
            return self._far_point_near_guess()
        points, squared_distances = design.design_points(self.region, self.history.x, self.settings, self.rng)
        cheapness = total(self._cost_terms(self.history.finished()[-design.LATEST :]), self.space.features(points))
        merits = np.log(squared_distances + 1e-12) + cheapness
        return self._first_new(points[np.argsort(-merits, kind="stable")])

    def _prior(self, name: str) -> Prior:
        if name == "objective":
            prior = objective_prior(self.space.dim, self.sees_noise, self.settings.expected_noise)
            return self._followed.informed(prior, self.transfer.prior_share) if self._followed else prior
        return cost.cost_prior(self.space.dim) if name == "seconds" else super()._prior(name)

    def _completed(self, name: str, process: GaussianProcess) -> GaussianProcess:
        return self._trust.added_to(process, self.transfer) if self._trust and name == "objective" else process

    def _objective(self, rows: Array) -> GaussianProcess:
        """Fits the GP to the warped values. Each call updates the hyperparameters if due, and then the warp."""
        history, state = self.history, self._memory
        y, known = warped_results(history, rows, state["offset"], self.settings)
        process = self._process("objective", self._features(rows), y, known, self._trend)
        if len(history.told) >= state["review_at"]:
            state["review_at"] = len(history.told) + len(history.told) // 2
            rival = refit_assuming_noise(process, self._prior("objective"), self.settings)
            process = self._store_fit("objective", rival)
        offset = float(OFFSETS[warp_likelihood(process, history.filled(rows), OFFSETS).argmax()])
        if offset != state["offset"]:
            state["offset"] = offset
            process = process.given(warped_results(history, rows, offset, self.settings)[0])
        self.notes.update(offset=offset, noise=float(f"{math.sqrt(process.noise):.2g}"))
        return process

    def _estimates(self, process: GaussianProcess, rows: Array) -> Array:
        """If the GP finds undeclared noise, ranks by mean - std, since the noise may be fine structure."""
        if self.sees_noise or process.noise <= self.settings.evident_noise:
            return super()._estimates(process, rows)
        mean, deviation = process.predict(self._features(rows))
        return mean - deviation

    def _cost_terms(self, rows: Array) -> list[Term]:
        """The acquisition's cost term, as a list that is empty if cost has no weight or too few trials were timed."""
        if not (weight := cost.cost_weight(self, self.settings)):
            return []
        timed, log_seconds = cost.timed_rows(self.history, rows, self.settings)
        if len(timed) < 2:
            return []
        y, _, spread = standardise(log_seconds)
        process = self._process("seconds", self._features(timed), y, trend=cost.cost_trend(self.space))
        return [OnProcess(process, cost.log_discount(weight * spread))]

    def _local_point(self, rows: Array, process: GaussianProcess, feasibility: list[Term]) -> Array | None:
        """Returns a local step, or None if there are too few results or the point is a duplicate or likely to fail."""
        history = self.history
        rows = rows[history.complete[rows]]
        if len(rows) <= self.space.dim + 2:
            return None
        if self.sees_noise:
            pending, count = self._pending_features(), self.settings.smoothed_candidates
            point = smoothed_step(self.region, history.x[rows], history.y[rows], pending, count, self.rng)
            notes: dict[str, Any] = {"step": "smoothed"}
        elif step := self._quadratic_step(rows, process.lengths):
            point, notes = step
            feasibility = feasibility[history.measured :]  # the quadratic step already models the measured constraints
        else:
            return None
        log_chance = total(feasibility, self.space.features(point[None]))[0]
        if point in history or log_chance < self.settings.least_log_chance:
            if not history.pending:
                self._schedule.shrink_radius()
            return None
        self.notes.update(notes)
        return point

    def _quadratic_step(self, rows: Array, lengths: Array) -> tuple[Array, dict[str, Any]] | None:
        """Returns a trust-region step and its notes. With several workers, a few from one centre may run at once."""
        history, state, centre = self.history, self._memory, int(rows[0])
        pending = sum(history.trials[row].notes.get("centre") == centre for row in history.pending)
        if pending > self.settings.most_pending_local:
            return None
        radius = state["radius"] * self.settings.pending_radius_factor**pending
        outputs = np.column_stack([history.y[rows], history.constraint_values(rows)])
        step = local_step(self.region, history.x[rows], outputs, lengths, radius, self.settings, self.rng)
        if step is None:
            return None
        point, length = step
        return point, {"step": "local", "radius": radius, "length": length, "centre": centre}

    def _eligible_rows(self, rows: Array, constraints: list[Term]) -> Array:
        """The rows that may be the incumbent. Under noise, these must meet their constraints with `safe_chance`.

        An incumbent that is feasible only by luck would draw the search across the boundary, and leave no good point
        that is safely feasible.
        """
        if not (self.sees_noise and constraints):
            return rows
        history = self.history
        confident = total(constraints, self._features(rows)) > math.log(self.settings.safe_chance)
        safe = confident & history.complete[rows] & (history.violation[rows] == 0)
        return rows[safe] if safe.any() else rows

    def _improvement_point(self, rows: Array, eligible: Array, process: GaussianProcess, terms: list[Term]) -> Array:
        """A near or a wide step, which maximises the log of expected improvement plus the other `terms`."""
        leaders = self._leaders(eligible, process)
        if self._schedule.near_is_next():
            self.notes["step"] = "near"
            process = process.given(process.y, mean=float(process.y.max()))
            bounds: Bounds | None = self._near_bounds(leaders[0], process.lengths)
        else:
            self.notes["step"] = "wide"
            process = self._wide_process(process, rows)
            bounds = self._wide_bounds(leaders[0])
            leaders = np.vstack([leaders, self._followed.winners]) if self._followed else leaders
        process, best = self._kriging_believer(process, self._incumbent(process, eligible))
        if best is not None:  # without a feasible point, only the other terms are maximised
            terms = [*terms, OnProcess(process, log_expected_improvement(best))]
        if self._guess is not None:
            terms = [*terms, self._start_prior(self._guess)]
        gradients_from = self.space.dim + 1 if self._followed else self.settings.gradients_from
        points = maximise(terms, self.region, leaders, process.lengths, self.rng, bounds, gradients_from)
        return self._first_new(points)

    def _leaders(self, rows: Array, process: GaussianProcess) -> Array:
        """The best few points, ranked by the GP if the values are noisy."""
        history = self.history
        if self.sees_noise or process.noise > self.settings.evident_noise:
            rows = rows[np.lexsort((self._estimates(process, rows), history.violation[rows], ~history.complete[rows]))]
        return history.x[rows[: self.settings.leaders]]

    def _start_prior(self, guess: Array) -> Term:
        """A prior around the start point, whose exponent decays as in piBO (Hvarfner et al., 2022)."""
        precision = self.settings.start_weight / len(self.history.told) / self.settings.start_width**2
        return Pull(self.space.features(guess[None])[0], precision * self._guessed[self.space.feature_axes])

    def _wide_process(self, process: GaussianProcess, rows: Array) -> GaussianProcess:
        """The GP for a wide step. Its prior mean is the median value of the exploring (not refining) trials."""
        explored = [_explores(self.history.trials[row]) for row in rows]
        mean = float(np.median(process.y[explored] if any(explored) else process.y))
        if not self._schedule.stuck or self.rng.random() < self.settings.sweep_share:
            return process.given(process.y, mean)
        # A GP fitted inside one basin is overconfident elsewhere, so shorten its length scales, the longest most.
        theta = process.theta.copy()
        theta[: self.space.dim] += np.log(
            self.settings.stuck_lengths / np.maximum(_relative(process.lengths), 1.0) ** 0.5
        )
        return process.at(theta, mean)

    def _wide_bounds(self, centre: Array) -> Bounds | None:
        """The bounds of a wide step, or None for the whole space."""
        space = self.space
        if self._schedule.stuck and self.rng.random() < self.settings.sweep_share:
            # A few axes may take any value, and the others stay at the best point.
            swept = self.rng.permutation(space.dim) < self.settings.swept_axes
            swept |= ~space.active_axes(centre)  # a swept categorical parameter may activate them
            return np.where(swept, 0.0, centre), np.where(swept, 1.0, centre)
        # With few results the GP's variance is highest in the corners, so EI would push every axis to a bound.
        progress = len(self.history.told) / max(self.settings.widening * space.dim, 1)
        if progress >= 1 or self._followed or self._on_grid or self.region.constrained:
            return None
        low, high = design.inner_bounds(space, self.settings.spread + progress * (1 - self.settings.spread))
        return np.minimum(low, centre), np.maximum(high, centre)

    def _near_bounds(self, centre: Array, lengths: Array) -> Bounds:
        space, settings = self.space, self.settings
        half = np.maximum(settings.box * _relative(lengths), space.spacing(centre))
        # On a grid, a box would soon hold only points that were tried.
        half[self._on_grid | space.categorical | ~space.active_axes(centre)] = 1.0
        return np.maximum(centre - half, 0.0), np.minimum(centre + half, 1.0)
