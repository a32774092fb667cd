"""BOOM (boom-report 3.4): block-coordinate search on small surrogates, with momentum between epochs."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from thalweg.errors import InputError, unknown
from thalweg.searchers.base import ModelSearcher
from thalweg.searchers.models.algebraic import best_subset
from thalweg.searchers.models.perceptron import fit_perceptron
from thalweg.searchers.models.rbf import CubicInterpolant, distances
from thalweg.searchers.script import Outcome, Script, ScriptedSearcher
from thalweg.searchers.solvers.candidates import pick
from thalweg.searchers.space.designs import DESIGNS
from thalweg.searchers.space.parameters import Array

# Table 4.2, with its gaps filled. Each row is (most variables, samples per block, variables per block).
BLOCKS = ((2, 20, 1), (6, 20, 2), (15, 25, 3), (30, 30, 4), (100, 30, 6), (math.inf, 50, 12))
LEAST_PROGRESS = 1e-3
SURROGATES = ("algebraic", "rbf", "mlp")
OPTIMISERS = ("L-BFGS-B", "SLSQP", "TNC")
MODEL_REACH = 2.0  # how far from the point a model's minimum may lie, in half-widths of the sampled box
DESCENT_STEPS, DESCENT_RATE = 4, 0.25  # on the perceptron (section 3.2.2)
CANDIDATES = 200
RBF_WEIGHTS = (0.0, 1 / 3, 2 / 3)  # W_R of algorithm 1. Its last weight, 1, is the model's minimum.
ERROR_WEIGHTS = (0.3, 0.8, 1.0)  # of a large expected error against distance, for a round's points
TOLERATED_ERROR = 0.01  # as a share of the range of the block's values

type Step = Generator[Array, list[Outcome]]


def scaling_factor(old: float, new: float) -> float:
    """How a block's box shrinks when its value improves. Zero counts as a change of sign."""
    if not 0 < old * new < math.inf:
        return 0.5
    return min(max((new / old) ** (0.5 if old > 0 else -0.5), 0.5), 2.0)


class Surrogate(NamedTuple):
    """A block's surrogate. It takes one step or several, and predicts values scaled to [0, 1] over its data."""

    predict: Callable[[Array], Any]
    gradient: Callable[[Array], Array] | None


def _descended(model: Surrogate, step: Array, bounds: Array) -> Array:
    assert model.gradient is not None
    for _ in range(DESCENT_STEPS):
        step = np.clip(step - DESCENT_RATE * model.gradient(step), *bounds)
    return step


@dataclass
class Block:
    """The results that one call of NEW POINT has gathered. A step is a move along `axes`, in units of `half`."""

    centre: Array
    axes: Array
    half: Array  # the half-widths of the box that was sampled last
    points: Array
    outcomes: list[Outcome]

    def steps_of(self, points: Array) -> Array:
        return (points - self.centre)[:, self.axes] / self.half

    def at(self, steps: Array) -> Array:
        """The coordinates along `axes` that the steps lead to."""
        return self.centre[self.axes] + self.half * steps

    def bounds(self, reach: float) -> Array:
        """The least and the largest step along each axis, a row each, within `reach` and inside the space."""
        room = np.array([-self.centre[self.axes], 1 - self.centre[self.axes]])
        return np.clip(room / self.half, -reach, reach)

    @property
    def values(self) -> Array:
        return np.array([outcome.value for outcome in self.outcomes])

    def data(self) -> tuple[Array, Array]:
        """The steps that gave a value, and those values scaled to [0, 1]."""
        values = self.values
        ran = np.isfinite(values)
        return self.steps_of(self.points[ran]), (values[ran] - values[ran].min()) / np.ptp(values[ran])

    @property
    def can_be_modelled(self) -> bool:
        values = self.values[np.isfinite(self.values)]
        return len(values) > 3 and bool(np.ptp(values) > 0)


class Boom(ScriptedSearcher, ModelSearcher):
    """Improves a few variables at a time on a surrogate, and adds a momentum step after each pass over them all.

    `samples` points of `block` variables are evaluated side by side, up to `attempts` times for each block.
    Up to `error_rounds` rounds of further points then look for where the surrogate is most wrong.
    """

    handles = frozenset()
    repairs = True
    patience = 30

    def __init__(
        self,
        space: Any,
        *,
        surrogate: str = "algebraic",
        sampler: str = "sobol",
        optimiser: str = "L-BFGS-B",
        samples: int | None = None,
        block: int | None = None,
        attempts: int = 3,
        momentum: float = 0.9,
        starts: int = 5,
        error_rounds: int = 0,
        **common: Any,
    ) -> None:
        super().__init__(space, **common)
        for kind, name, valid in (
            ("surrogate", surrogate, SURROGATES),
            ("sampler", sampler, DESIGNS),
            ("optimiser", optimiser.upper(), OPTIMISERS),
        ):
            if name not in valid:
                raise unknown(kind, name, valid)
        _, usual_samples, usual_block = next(row for row in BLOCKS if self.space.dim <= row[0])
        self._samples, self._block = samples or usual_samples, block or usual_block
        if self._samples < 4 or min(self._block, attempts, starts) < 1 or error_rounds < 0:
            raise InputError("boom needs samples >= 4, error_rounds >= 0, and block, attempts and starts >= 1.")
        self._surrogate, self._sampler, self._optimiser = surrogate, DESIGNS[sampler], optimiser
        self._attempts, self._momentum, self._starts = attempts, momentum, starts
        self._error_rounds = error_rounds

    def _script(self, start: Array, rng: np.random.Generator) -> Script:
        """Algorithm 2."""
        starts = [start, *self.space.snap(self._sampler(self._starts, self.space.dim, rng))[1:]]
        self.script_notes["step"] = "design"
        outcomes = yield starts
        for k in sorted(range(len(starts)), key=outcomes.__getitem__):
            x, here = starts[k], outcomes[k]
            move, scale = np.zeros(len(x)), np.ones(len(x))
            while True:
                before, was = x, here.value
                order = np.argsort(-np.abs(move), kind="stable")
                for first in range(0, len(x), self._block):
                    axes = order[first : first + self._block]
                    pushed = self._with(x, axes, (x + self._momentum * move)[axes][None])[0]
                    self.script_notes["step"] = "momentum"
                    (there,) = yield [pushed]
                    if there < here:  # the report takes the step unchecked
                        x, here = pushed, there
                    x, here = yield from self._new_point(x, here, axes, scale, rng)
                move = x - before
                if not (here.value < was and (math.isinf(was) or was - here.value > LEAST_PROGRESS * abs(was))):
                    break

    def _with(self, x: Array, axes: Array, values: Array) -> Array:
        points = np.tile(x, (len(values), 1))
        points[:, axes] = values
        return self.space.snap(points)

    def _new_point(self, x: Array, here: Outcome, axes: Array, scale: Array, rng: np.random.Generator) -> Script:
        """The report's NEW POINT. Returns the better point and its outcome, and narrows `scale` in place."""
        block = Block(x, axes, scale[axes] / 2, x[None], [here])
        for _ in range(self._attempts):
            block.half = np.maximum(scale[axes] / 2, self.space.spacing(x)[axes])
            self.script_notes["scale"] = float(scale[axes].mean())
            low, high = np.maximum(x[axes] - block.half, 0.0), np.minimum(x[axes] + block.half, 1.0)
            samples = low + (high - low) * self._sampler(self._samples, len(axes), rng)
            yield from self._evaluate(block, samples, "sample", rng)
            if block.can_be_modelled:
                yield from self._sample_errors(block, rng)
                if self._surrogate == "rbf":
                    yield from self._score_candidates(block, rng)
                yield from self._evaluate(block, block.at(self._model_minimum(block, rng)[None]), "model", rng)
            best = min(range(len(block.outcomes)), key=block.outcomes.__getitem__)
            point, there = block.points[best], block.outcomes[best]
            if there < here:
                # The report's factor depends on the whole objective, to which a block may contribute little, so the box
                # also shrinks after a short step.
                needed = 8 * np.abs(point - x)[axes].max()
                scale[axes] = np.clip(scale[axes] * scaling_factor(here.value, there.value), 1e-8, 1)
                scale[axes] = np.clip(needed, scale[axes] / 4, scale[axes])
                return point, there
            scale[axes] = np.maximum(scale[axes] / 2, 1e-8)
        return x, here

    def _evaluate(self, block: Block, coordinates: Array, note: str, rng: np.random.Generator) -> Step:
        points = self.region.admit(self._with(block.centre, block.axes, coordinates), rng)
        self.script_notes["step"] = note
        block.outcomes += yield points
        block.points = np.vstack([block.points, points])

    def _fit(self, steps: Array, y: Array, rng: np.random.Generator) -> Surrogate:
        if self._surrogate == "algebraic":
            quadratic = best_subset(steps, y)
            return Surrogate(quadratic.__call__, quadratic.gradient)
        if self._surrogate == "mlp":
            perceptron = fit_perceptron(steps, y, rng)
            return Surrogate(perceptron.__call__, perceptron.gradient)
        interpolant = CubicInterpolant(steps, y)
        return Surrogate(lambda s: interpolant(np.atleast_2d(s)).reshape(s.shape[:-1]), None)

    def _model_minimum(self, block: Block, rng: np.random.Generator) -> Array:
        steps, y = block.data()
        model, bounds = self._fit(steps, y, rng), block.bounds(MODEL_REACH)
        start = np.clip(steps[y.argmin()], *bounds)
        if self._surrogate == "mlp":
            return _descended(model, start, bounds)
        found = minimize(model.predict, start, jac=model.gradient, bounds=bounds.T, method=self._optimiser, tol=1e-12)
        return np.nan_to_num(found.x)

    def _candidates_in(self, block: Block, rng: np.random.Generator) -> tuple[Array, Array]:
        """Random steps in the sampled box, and each one's distance from the nearest that was tried."""
        low, high = block.bounds(1.0)
        steps = rng.uniform(low, high, (CANDIDATES, len(block.axes)))
        return steps, distances(steps, block.steps_of(block.points)).min(axis=1)

    def _score_candidates(self, block: Block, rng: np.random.Generator) -> Step:
        """Algorithm 1: the weight moves from the distance score V_D to the model's score V_R, a point for each."""
        candidates, nearest = self._candidates_in(block, rng)
        predicted = self._fit(*block.data(), rng).predict(candidates)
        chosen = pick(candidates, predicted, nearest, RBF_WEIGHTS, 0.0)
        yield from self._evaluate(block, block.at(candidates[chosen]), "scored", rng)

    def _sample_errors(self, block: Block, rng: np.random.Generator) -> Step:
        """Error-maximisation sampling (section 3.2.3), until a round's errors are all within `TOLERATED_ERROR`.

        The largest error is itself located with a surrogate: an RBF through the errors seen so far.
        """
        for _ in range(self._error_rounds):
            steps, y = block.data()
            model = self._fit(steps, y, rng)
            candidates, nearest = self._candidates_in(block, rng)
            expected = np.abs(CubicInterpolant(steps, y - model.predict(steps))(candidates))
            chosen = pick(candidates, -expected, nearest, ERROR_WEIGHTS, 0.0)
            yield from self._evaluate(block, block.at(candidates[chosen]), "error", rng)

            values, count = block.values, len(chosen)
            earlier = values[:-count][np.isfinite(values[:-count])]
            found = (values[-count:] - earlier.min()) / np.ptp(earlier)
            errors = np.abs(model.predict(block.steps_of(block.points[-count:])) - found)
            if not (errors[np.isfinite(errors)] > TOLERATED_ERROR).any():
                return
