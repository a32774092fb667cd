"""The claims of the EML thesis. Its results are mostly plots, so most figures here are its words about them."""

import dataclasses
import functools
import time
from collections.abc import Callable, Sequence

import numpy as np

from thalweg.experiments.bench.harness.race import make_searcher, run
from thalweg.experiments.bench.harness.suites import SUITES, Problem
from thalweg.experiments.bench.papers.bit_widths import BitWidths
from thalweg.experiments.bench.papers.claim import Claim, Finding
from thalweg.experiments.bench.papers.lab import Lab
from thalweg.searchers.space.parameters import Array, Float
from thalweg.trainables.problems import functions
from thalweg.trainables.problems.constrained_functions import KNOWN

TITLE = "EML thesis"

SEEDS = 5
WITHOUT_SOLVER = "eml:neighbourhoods=0"
RIVALS = [f"{name}:measured=true" for name in ("scbo", "pesc", "slack", "cobyla", "cmaes")]
TIE = 1e-4  # regrets below this are equal


def _on_ackley(lab: Lab, searchers: Sequence[str], budget: int = 0) -> Array:
    """The last regret of each searcher and seed."""
    return lab.race("known", searchers, seeds=SEEDS, budget=budget).regret[:, 0, :, -1]


def _regrets(lab: Lab, name: str, build: Callable[[int], Problem], searcher: str, budget: int) -> Array:
    def regret(seed: int) -> float:
        problem = build(seed)
        return float(
            run(make_searcher(searcher, problem, budget=budget, seed=seed), problem)["winner"] - problem.minimum
        )

    return np.array(
        [lab.kept(f"eml/{name}-{budget}-{seed}", searcher, functools.partial(regret, seed)) for seed in range(SEEDS)]
    )


def _in_a_box(function: Callable[[Array], float], low: Array, high: Array, minimum: float, seed: int) -> Problem:
    """Each seed trims up to a twentieth from each side, which moves the minimum within the box."""
    trim = np.random.default_rng(seed).uniform(0, 0.05, (2, len(low))) * (high - low)
    space = {f"x{k}": Float(*ends) for k, ends in enumerate(zip(low + trim[0], high - trim[1], strict=True))}
    return Problem(space, lambda params: function(np.array(list(params.values()))), minimum)


def _told_in_advance(lab: Lab, name: str, seed: int) -> Problem:
    return dataclasses.replace(SUITES["constrained"].problems[name](seed, lab.data_dir), known=KNOWN[name])


def _functions(lab: Lab) -> Finding:
    polynomial = functools.partial(_in_a_box, functions.polynomial, np.zeros(1), np.ones(1), -0.618588)
    mccormick = functools.partial(_in_a_box, functions.mccormick, np.array([-3, -2]), np.array([3, 2]), -1.913223)
    first = np.median(_regrets(lab, "polynomial", polynomial, "eml", 30))
    second = np.median(_regrets(lab, "mccormick_box", mccormick, "eml", 50))
    return Finding(f"median regrets {first:.1g} and {second:.2g}", bool(max(first, second) <= 0.01))


def _feasible(lab: Lab) -> Finding:
    runs = lab.race("known", ["eml"], seeds=SEEDS).runs[0][0]
    broken = sum(result["infeasible"] for result in runs)
    return Finding(f"{broken} of {sum(len(result['curve']) for result in runs):,} points break one", not broken)


def _ackley(lab: Lab) -> Finding:
    ours, *theirs = np.median(_on_ackley(lab, ["eml", *RIVALS]), axis=1)
    best = RIVALS[int(np.argmin(theirs))].partition(":")[0]
    return Finding(f"median {ours:.2g}; the best of the others, `{best}`, {min(theirs):.2g}", ours < min(theirs))


def _solver(lab: Lab) -> Finding:
    pairs = [_on_ackley(lab, ["eml", WITHOUT_SOLVER])]
    for name in KNOWN:
        build = functools.partial(_told_in_advance, lab, name)
        pairs.append(np.array([_regrets(lab, name, build, searcher, 30) for searcher in ("eml", WITHOUT_SOLVER)]))
    ours, without = np.maximum(np.hstack(pairs), TIE)
    wins, losses = (ours < without).sum(), (ours > without).sum()
    return Finding(f"{wins} runs won, {losses} lost, {len(ours) - wins - losses} tied", wins > losses)


def _neighbourhoods(lab: Lab) -> Finding:
    ours, whole = np.median(_on_ackley(lab, ["eml", "eml:free=0"], budget=50), axis=1)
    return Finding(f"median {ours:.2g} against {whole:.2g} with all axes free", ours < whole)


def _policy(lab: Lab) -> Finding:
    decaying, fixed = _on_ackley(lab, ["eml", "eml:weight=1"], budget=50)
    wins = (decaying < fixed).sum()
    return Finding(f"median {np.median(decaying):.2g} against {np.median(fixed):.2g}; {wins} runs won", wins < SEEDS)


def _incremental(lab: Lab) -> Finding:
    def seconds(searcher: str, seed: int) -> float:
        problem = SUITES["known"].problems["ackley10"](seed, lab.data_dir)
        made = make_searcher(searcher, problem, seed=seed)
        for params in map(made.space.decode, made.region.sample(40, np.random.default_rng(seed))):
            made.add(params, problem.function(params)[0])
        began = time.process_time()
        made.ask()
        return time.process_time() - began

    names = [f"eml:search=whole:units=32:distance={distance}" for distance in ("incremental", "plain")]
    incremental, plain = (
        np.median([lab.kept(f"eml/step-{seed}", name, functools.partial(seconds, name, seed)) for seed in range(3)])
        for name in names
    )
    return Finding(f"{incremental:.2g} s against {plain:.2g} s a step", incremental < plain)


def _four_bits(lab: Lab) -> Finding:
    widths = BitWidths(lab, "quantization")
    four, eight = (np.mean(widths.test_errors([bits] * 41)) for bits in (4, 8))
    return Finding(f"accuracy {100 - four:.1f} % against {100 - eight:.1f} % with 8 bits", bool(four - eight < 1))


def _memory(lab: Lab) -> Finding:
    widths = BitWidths(lab, "quantization_size")
    start = np.array(widths.test_errors([3] * 21))
    winner = np.array(widths.test_errors(widths.search("eml", seed=0)["winner"]))
    noise = np.sqrt((start.var(ddof=1) + winner.var(ddof=1)) / len(start))
    held = start.mean() - winner.mean() > 2 * noise
    return Finding(f"test error {winner.mean():.1f} % against {start.mean():.1f} %", bool(held))


_ACKLEY = "constrained Ackley, 5 seeds"
_NETWORK = "a ResNet-18 of a quarter of the width on JPEG CIFAR-10"

CLAIMS = (
    Claim(
        "functions",
        "The loop finds the minima of the Polynomial and McCormick functions",
        "-0.618 and -1.913 (3.1.2, fig. 3.7)",
        "30 and 50 evaluations, 5 seeds",
        "both median regrets are at most 0.01",
        _functions,
    ),
    Claim(
        "feasible",
        "Every point meets the constraints",
        "all (4.2.1)",
        f"{_ACKLEY}, 210 evaluations",
        "no point breaks one",
        _feasible,
    ),
    Claim(
        "ackley",
        "Knowing the constraints, EML gets lower than SCBO, PESC, SLACK, COBYLA and CMA-ES",
        "plots only (figs. 4.2 and 4.3)",
        f"{_ACKLEY}, 210 evaluations",
        "its median is the lowest",
        _ackley,
    ),
    Claim(
        "solver",
        "A solver is the way to search the network under constraints",
        "its premise (3.1)",
        f"{_ACKLEY}, 210 evaluations, and 9 problems of 2 to 7 variables with 30",
        "it wins more runs than it loses against mutation",
        _solver,
    ),
    Claim(
        "neighbourhoods",
        "Large neighbourhood search finds better points in the first steps",
        "plot only (fig. 4.1)",
        f"{_ACKLEY}, 50 evaluations",
        "its median is lower",
        _neighbourhoods,
    ),
    Claim(
        "policy",
        "The decaying λ is no better than λ = 1",
        '"no improvement" (4.2.1)',
        f"{_ACKLEY}, 50 evaluations",
        "it does not win every run",
        _policy,
    ),
    Claim(
        "incremental",
        "Taking in samples one by one is faster than all at once",
        '"consistently faster" (chapter 5)',
        "constrained Ackley, 40 samples, 32 units, 50 nodes, 3 seeds",
        "its median time is lower",
        _incremental,
    ),
    Claim(
        "four_bits",
        "After fine-tuning, 4 bits everywhere lose little accuracy",
        "75.5 % against 76.2 % with floats (4.2.2)",
        f"{_NETWORK}, 4 trainings of 1 epoch",
        "it loses less than a point",
        _four_bits,
    ),
    Claim(
        "memory",
        "The search extends to a limit on the weights' memory",
        "proposed, not run (4.2.2)",
        f"{_NETWORK}, 60 trials of 1 epoch, 1 seed, against 3 bits everywhere",
        "it is lower by two standard errors, over 4 new trainings",
        _memory,
    ),
)
