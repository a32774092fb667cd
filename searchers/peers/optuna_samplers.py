"""Optuna's samplers, with the settings that its documentation advises for the space."""

import math
import warnings
from typing import Any

import numpy as np

from thalweg.searchers.base import ModelSearcher
from thalweg.searchers.space.parameters import Array, Int, Range


class OptunaSearcher(ModelSearcher):
    """Keeps an in-memory study in step with the history."""

    def __init__(self, space: Any, **common: Any) -> None:
        import optuna

        super().__init__(space, **common)
        self._optuna = optuna
        self._study: Any = None
        self._open: dict[int, Any] = {}  # Optuna's trials by row
        self._passed_on = 0
        self._distributions = [self._distribution(axis) for axis in range(self.space.dim)]

    def _sampler(self, seed: int, **constraints: Any) -> Any:
        raise NotImplementedError

    def _distribution(self, axis: int) -> Any:
        p, kinds = self.space.scalar(axis), self._optuna.distributions
        if self.space.categorical[axis]:
            return kinds.CategoricalDistribution(range(p.levels))
        if not isinstance(p, Range):  # an ordered choice, by its levels
            return kinds.IntDistribution(0, p.levels - 1)
        if isinstance(p, Int) and not (p.log and p.spacing > 1):
            return kinds.IntDistribution(int(p.low), p.level(p.levels - 1), log=p.log, step=int(p.spacing))
        step = None if p.log else p.step
        return kinds.FloatDistribution(p.low, p.level(p.levels - 1) if step else p.high, log=p.log, step=step)

    def _values_of(self, x: Array) -> dict[str, Any]:
        values = {}
        for axis in np.flatnonzero(self.space.active_axes(x)):
            p = self.space.scalar(axis)
            values[str(axis)] = p.from_unit(x[axis]) if isinstance(p, Range) else int(p.level_at(x[axis]))
        return values

    def _shown_value(self, row: int) -> float:
        """Optuna's samplers ignore failed trials, so they are shown the worst value instead."""
        if self.history.trials[row].status == "complete":
            return float(self.history.y[row])
        rows = self.history.finished()
        return float(self.history.filled(rows)[np.searchsorted(rows, row)])

    def _pass_on(self, row: int) -> None:
        optuna, trial = self._optuna, self.history.trials[row]
        asked = self._open.pop(row, None)
        if asked is None or trial.notes.get("replaced"):
            if asked is not None:
                self._study.tell(asked, state=optuna.trial.TrialState.FAIL)
            values = self._values_of(self.history.x[row])
            self._study.enqueue_trial(values)
            asked = self._study.ask({name: self._distributions[int(name)] for name in values})
        asked.set_user_attr("constraints", self.history.constraint_values(np.array([row]))[0].tolist())
        self._study.tell(asked, self._shown_value(row))

    def _open_study(self) -> None:
        measured = {"constraints_func": lambda trial: trial.user_attrs.get("constraints", [])}
        self._constrained = self.history.measured > 0
        sampler = self._sampler(int(self.rng.integers(2**31)), **(measured if self._constrained else {}))
        self._study = self._optuna.create_study(sampler=sampler)
        self._open, self._passed_on = {}, 0

    def _propose(self) -> Array:
        logging = self._optuna.logging
        verbosity = logging.get_verbosity()
        logging.set_verbosity(logging.ERROR)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return self._next_point()
        finally:
            logging.set_verbosity(verbosity)

    def _next_point(self) -> Array:
        # Only a result shows that there are constraints, and a sampler must be told so from the start.
        if self._study is None or self._constrained != (self.history.measured > 0):
            self._open_study()
        for row in self.history.told[self._passed_on :]:
            self._pass_on(row)
        self._passed_on = len(self.history.told)
        asked = self._open[len(self.history)] = self._study.ask()
        x, left = np.full(self.space.dim, 0.5), np.ones(self.space.dim, dtype=bool)
        roots = np.array([not axis.parameter.when for axis in self.space.axes])
        ready = roots
        while ready.any():
            for axis in np.flatnonzero(ready).tolist():
                x[axis] = self._suggest(asked, axis)
            left &= ~ready
            waiting = {axis.name for axis, unset in zip(self.space.axes, left, strict=True) if unset}
            parents_set = [not waiting.intersection(axis.parameter.when or ()) for axis in self.space.axes]
            ready = left & np.array(parents_set) & self.space.active_axes(x)
        return x

    def _suggest(self, asked: Any, axis: int) -> float:
        p, d, name = self.space.scalar(axis), self._distributions[axis], str(axis)
        if self.space.categorical[axis]:
            return float(p.unit_of(asked.suggest_categorical(name, d.choices)))
        if not isinstance(p, Range):
            return float(p.unit_of(asked.suggest_int(name, d.low, d.high)))
        whole = isinstance(d, self._optuna.distributions.IntDistribution)
        suggest = asked.suggest_int if whole else asked.suggest_float
        return p.to_unit(suggest(name, d.low, d.high, log=d.log, step=d.step))


class Tpe(OptunaSearcher):
    def _sampler(self, seed: int, **constraints: Any) -> Any:
        # The first two are defaults from Optuna 5 on. Without `group`, conditional parameters are drawn one by one.
        advised = {"multivariate": True, "constant_liar": True, "group": self.space.conditional}
        return self._optuna.samplers.TPESampler(seed=seed, **advised, **constraints)


class CmaEs(OptunaSearcher):
    """Meets measured constraints by the death penalty, as in the EML thesis: an infeasible point ranks last."""

    handles = frozenset({"measured constraints"})

    def _shown_value(self, row: int) -> float:
        return math.inf if self.history.standing(row)[0] > 0 else super()._shown_value(row)

    def _sampler(self, seed: int, **constraints: Any) -> Any:
        # The margin keeps an integer from freezing at one value (Hamano et al., 2022).
        with_margin = bool((self.space.discrete & ~self.space.categorical).any())
        return self._optuna.samplers.CmaEsSampler(seed=seed, with_margin=with_margin, warn_independent_sampling=False)
