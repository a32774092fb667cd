"""Peers that only the benchmarks use, each set as its documentation advises. Some seed NumPy's global generator."""

import contextlib
import functools
import io
import tempfile
import types
import warnings
from typing import Any

import numpy as np
import scipy.linalg
from scipy.optimize import NonlinearConstraint

from thalweg.experiments.bench.harness.through_optuna import ThroughOptuna
from thalweg.searchers.base import Searcher
from thalweg.searchers.peers.loop import Lattice, LoopSearcher, Objective, Solver
from thalweg.searchers.peers.optuna_samplers import OptunaSearcher
from thalweg.searchers.script import Script, ScriptedSearcher
from thalweg.searchers.space.parameters import Array

# COBYQA may converge from outside its constraints, where no point counts here. So it is asked to stay this far inside.
COBYQA_MARGIN = 1e-6


class OptunaGP(OptunaSearcher):
    """Optuna's GPSampler. With `deterministic` it fits no noise."""

    def __init__(self, space: Any, *, deterministic: bool = False, **common: Any) -> None:
        super().__init__(space, **common)
        self.deterministic = deterministic

    def _sampler(self, seed: int, **constraints: Any) -> Any:
        return self._optuna.samplers.GPSampler(seed=seed, deterministic_objective=self.deterministic, **constraints)


class PySot(LoopSearcher):
    """DYCORS with a cubic RBF and a symmetric Latin hypercube of 2(d + 1) points."""

    starts_itself = True

    def _solver(self, start: Array, seed: int, measured: int) -> Solver:
        from poap.controller import SerialController
        from pySOT import experimental_design, optimization_problems, strategy, surrogate

        lattice, dim, budget = Lattice(self.space), self.space.dim, self.budget
        problem = optimization_problems.Sphere(dim)
        problem.lb, problem.ub = np.zeros(dim), lattice.high
        problem.int_var, problem.cont_var = np.flatnonzero(lattice.integer), np.flatnonzero(~lattice.integer)

        def solve(objective: Objective) -> None:
            np.random.seed(seed)
            controller = SerialController(lambda z: objective(lattice.to_unit(z))[0])
            controller.strategy = strategy.DYCORSStrategy(
                max_evals=budget,
                opt_prob=problem,
                exp_design=experimental_design.SymmetricLatinHypercube(dim, 2 * (dim + 1)),
                surrogate=surrogate.RBFInterpolant(dim, problem.lb, problem.ub),
            )
            controller.run()

        return solve


class Cobyqa(LoopSearcher):
    """Discrete axes are rounded. Its first radius is a quarter of the box: the advised tenth solves fewer problems."""

    def _solver(self, start: Array, seed: int, measured: int) -> Solver:
        import cobyqa

        bounds, options = [(0.0, 1.0)] * len(start), {"radius_init": 0.25, "radius_final": 1e-7}

        def solve(objective: Objective) -> None:
            # It asks for the value and the constraints separately.
            answer = functools.lru_cache(maxsize=1)(lambda point: objective(np.array(point)))
            limits = [NonlinearConstraint(lambda x: answer(tuple(x))[1], -np.inf, -COBYQA_MARGIN)] if measured else []
            cobyqa.minimize(lambda x: answer(tuple(x))[0], start, bounds=bounds, constraints=limits, options=options)

        return solve


class DifferentialEvolution(LoopSearcher):
    """SciPy's, with a population of about 50: its default of 15 d would spend the budget on one generation."""

    starts_itself = True

    def _solver(self, start: Array, seed: int, measured: int) -> Solver:
        from scipy.optimize import differential_evolution

        bounds, first = [(0, 1)] * len(start), np.random.default_rng(seed).random((50, len(start)))
        return lambda objective: differential_evolution(
            lambda x: objective(x)[0], bounds, init=first, seed=seed, polish=False, tol=1e-9
        )


def _solve(a: Array, b: Array, sym_pos: bool = False, lower: bool = False) -> Array:
    return scipy.linalg.solve(a, b, assume_a="pos" if sym_pos else "gen", lower=lower)


class ProsrsPackage(ScriptedSearcher):
    def _script(self, start: Array, rng: np.random.Generator) -> Script:
        import prosrs

        # The package uses two names that NumPy and SciPy have since dropped.
        vars(np).setdefault("float_", np.float64)
        prosrs.optimizer.surrogate.linalg = types.SimpleNamespace(solve=_solve)
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem = prosrs.Problem([(0.0, 1.0)] * self.space.dim, lambda x: 0.0)
            with contextlib.redirect_stdout(io.StringIO()):
                optimiser = prosrs.Optimizer(problem, self.workers, n_iter=10**4, seed=self.seed + 1, out_dir=folder)
            while True:
                points = optimiser.propose(verbose=False)
                outcomes = yield points
                optimiser.t_eval = 0.0  # set by the package's own evaluation, which is not used here
                optimiser.update(points, np.array([outcome.value for outcome in outcomes]), verbose=False)


RIVALS: dict[str, type[Searcher]] = {
    "optuna_gp": OptunaGP,
    "optuna_sampler": ThroughOptuna,
    "pysot": PySot,
    "cobyqa": Cobyqa,
    "differential_evolution": DifferentialEvolution,
    "prosrs_package": ProsrsPackage,
}
