"""A paper's claim, and what we found when we tried it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from thalweg.experiments.bench.papers.lab import Lab


@dataclass(frozen=True)
class Finding:
    figure: str  # ours, in the terms of the paper's
    held: bool


@dataclass(frozen=True)
class Claim:
    """All but the finding is written down before the run, so that a result cannot move its own bar."""

    name: str  # for --problems, after the paper's name and a dot
    statement: str
    figure: str  # the paper's, and where it stands
    size: str  # at which we run it
    rule: str  # by which it holds
    check: Callable[[Lab], Finding]


def listed(names: Iterable[str], figures: Iterable[float], form: str) -> str:
    """Each name with its figure, as in "sobol 12, lhs 15"."""
    return ", ".join(f"{name} {figure:{form}}" for name, figure in zip(names, figures, strict=True))
