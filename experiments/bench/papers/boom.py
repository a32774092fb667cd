"""The claims of the BOOM report (Mair, 2019). It does not list its 475 problems, so the `scale` suite stands in."""

import functools
from collections.abc import Sequence

import numpy as np

from thalweg.experiments.bench.harness.suites import SUITES
from thalweg.experiments.bench.papers import scipy_methods
from thalweg.experiments.bench.papers.claim import Claim, Finding, listed
from thalweg.experiments.bench.papers.lab import Lab
from thalweg.searchers.space.parameters import Array

TITLE = "BOOM report"

BUDGET = 2500
# Each has a minimum of 0, so a run has converged once its value is below 1 (section 4.2.2).
KINDS = {
    "ellipsoid": "convex smooth",
    "absolute_sum": "convex non-smooth",
    "levy": "non-convex smooth",
    "alpine": "non-convex non-smooth",
}
DIMS = (2, 10, 30, 50, 100, 300)


def _problems(*dims: int) -> list[str]:
    return [f"{function}{dim}" for function in KINDS for dim in dims]


def _regrets(lab: Lab, entrant: str, problems: Sequence[str]) -> Array:
    return lab.race("scale", [entrant], seeds=1, budget=BUDGET, problems=problems).regret[0, :, 0, -1]


def _directs_regrets(lab: Lab, suite: str, problems: Sequence[str], budget: int) -> Array:
    regrets = []
    for name in problems:
        problem = SUITES[suite].problems[name](0, lab.data_dir)
        run = functools.partial(scipy_methods.on_problem, "direct", problem.space, problem.function, budget, 0)
        regrets.append(lab.kept(f"{suite}-{name}-{budget}", "direct", run) - problem.minimum)
    return np.array(regrets)


def _evaluations_needed(lab: Lab, entrants: Sequence[str]) -> Array:
    """To converge, as a geometric mean. A run that does not converge counts with its whole budget."""
    standings = lab.race("scale", entrants, seeds=3, budget=800, problems=_problems(10))
    needed = (standings.regret >= 1).sum(axis=-1).clip(min=1)
    return np.exp(np.log(needed).mean(axis=(1, 2)))


def _solved(lab: Lab) -> Finding:
    solved = (_regrets(lab, "boom", _problems(*DIMS)) < 1).reshape(len(KINDS), -1)
    return Finding(
        f"{solved.mean():.0%}: {listed(KINDS.values(), solved.mean(axis=1), '.0%')}", bool(solved.mean() >= 0.5)
    )


def _non_smooth(lab: Lab) -> Finding:
    problems = [f"absolute_sum{dim}" for dim in DIMS]
    ours, theirs = _regrets(lab, "boom", problems), _directs_regrets(lab, "scale", problems, BUDGET)
    solved = np.sum([ours < 1, theirs < 1], axis=1)
    figure = f"Solved: {listed(('boom', 'DIRECT'), solved, 'd')}. boom ends lower on {np.sum(ours < theirs)} of 6"
    return Finding(figure, solved[0] > solved[1])


def _hidden_constraints(lab: Lab) -> Finding:
    standings = lab.race("failing", ["boom"], seeds=1, budget=1000)
    wins = int(np.sum(_directs_regrets(lab, "failing", standings.problems, 1000) < standings.regret[0, :, 0, -1]))
    return Finding(f"DIRECT ends lower on {wins} of 6", wins > 3)


def _samplers(lab: Lab) -> Finding:
    names = ("sobol", "lhs", "hammersley", "random")
    needed = _evaluations_needed(lab, ["boom", *(f"boom:sampler={name}" for name in names[1:])])
    return Finding(f"Evaluations: {listed(names, needed, '.0f')}", needed[-1] >= 1.5 * needed[0])


def _surrogates(lab: Lab) -> Finding:
    names, problems = ("algebraic", "rbf", "mlp"), _problems(10, 100)
    regrets = np.array(
        [_regrets(lab, "boom" if name == "algebraic" else f"boom:surrogate={name}", problems) for name in names]
    )
    solved, wins = np.sum(regrets < 1, axis=1), np.sum(regrets == regrets.min(axis=0), axis=1)
    figure = f"Solved: {listed(names, solved, 'd')}. Lowest: {listed(names, wins, 'd')}"
    return Finding(figure, solved[0] > solved[1:].max())


def _error_sampling(lab: Lab) -> Finding:
    without, with_it = _evaluations_needed(lab, ["boom", "boom:error_rounds=2"])
    return Finding(f"{with_it:.0f} evaluations with it, and {without:.0f} without", with_it < without)


def _momentum(lab: Lab) -> Finding:
    problems = [name for name in SUITES["wide"].problems if name.endswith("19")]
    regrets = lab.race("wide", ["boom", "boom:momentum=0"], seeds=3, budget=1000, problems=problems).regret[..., -1]
    wins, losses = int(np.sum(regrets[0] < regrets[1])), int(np.sum(regrets[0] > regrets[1]))
    return Finding(f"With momentum, {wins} of 12 runs end lower and {losses} higher", wins > 0 and wins >= 2 * losses)


CLAIMS = (
    Claim(
        "solved",
        "BOOM solves over half of the problems in 2,500 evaluations",
        "58%: convex smooth 45%, convex non-smooth 52%, non-convex smooth 67%, non-convex non-smooth 35% (section 4.5)",
        "A function of each kind in 2, 10, 30, 50, 100 and 300 variables, 1 seed",
        "At least 50%",
        _solved,
    ),
    Claim(
        "non_smooth",
        "It is the best solver on convex non-smooth problems",
        "It solves 52%, and the next best solvers 43% (figure 4.4)",
        "One function in those 6 sizes, 1 seed, against SciPy's DIRECT",
        "It solves more",
        _non_smooth,
    ),
    Claim(
        "hidden_constraints",
        "DIRECT does better under hidden constraints",
        "950 to 970 against BOOM's 1,170.8, on a chemical process (section 4.6)",
        "6 functions that fail on a third of the space, 1,000 evaluations, 1 seed",
        "DIRECT ends lower on more than half",
        _hidden_constraints,
    ),
    Claim(
        "samplers",
        "Quasi-random samples converge sooner than random ones",
        "In about half the evaluations (section 3.1)",
        "4 functions of 10 variables, up to 800 evaluations, 3 seeds",
        "Random samples need 1.5 times Sobol's evaluations",
        _samplers,
    ),
    Claim(
        "surrogates",
        "The algebraic model is the best surrogate",
        "The MLP is poor, and the RBF stalls above 50 variables (section 3.2.4)",
        "4 functions in 10 and 100 variables, 2,500 evaluations, 1 seed",
        "It solves more than either",
        _surrogates,
    ),
    Claim(
        "error_sampling",
        "Error-maximisation sampling saves evaluations",
        "No figure (section 3.2.3)",
        "4 functions of 10 variables, up to 800 evaluations, 3 seeds; 2 rounds",
        "It converges sooner with it",
        _error_sampling,
    ),
    Claim(
        "momentum",
        "Momentum speeds up convergence",
        "No figure (chapter 1)",
        "4 functions of 19 variables, 1,000 evaluations, 3 seeds",
        "It wins twice as often as it loses",
        _momentum,
    ),
)
