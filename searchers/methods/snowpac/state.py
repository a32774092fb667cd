"""SNOWPAC's state between steps. Run folders store it under these keys."""

from typing import Literal, TypedDict


class Escape(TypedDict):
    """How far the search for a way off a plateau has come."""

    radius: float  # of the widened box; rho itself is unchanged
    slopes: list[list[int]] | None  # the axes still to try, each with its downhill direction; None until ranked
    misses: int  # axis steps in a row that gained nothing
    level: float | None  # the plateau's typical value; None until the first probe
    probes: int
    walls: int  # probes in a row that came out above the plateau


class RunState(TypedDict):
    """The state of the current run."""

    first: int  # the run's first row
    radius: float  # rho
    centre: int | None  # its row
    repairs: int  # geometry-improvement passes due before the next trial step
    untried: int  # results since the last trial step
    wary: int  # trial steps that must still stay short of the bounds
    dropped: list[int]  # rows that a repair has taken out of the nodes
    margins: list[float]  # eps_b of each measured constraint; empty until one has changed
    thetas: dict[str, list[float]]  # the hyperparameters for blending, by the number of the output
    level_rows: list[int]  # results of the design that showed a plateau, and will be dropped
    escape: Escape | None
    may_escape: bool


class TrialNotes(TypedDict):
    """A trial step's notes, which are used to assess its result."""

    step: Literal["trial", "side"]
    centre: int  # the row from which it was taken
    base: float  # the objective there
    predicted: float  # the gain by the model: in the objective, or in the violation if the centre is infeasible
    onto_bound: bool
    length: float  # max |s_i|


class WideNotes(TypedDict):
    """What a step in the widened box carries in its notes."""

    step: Literal["axis", "probe"]
    base: float  # the objective at the centre
    radius: float


def fresh(first: int, radius: float) -> RunState:
    return RunState(
        first=first,
        radius=radius,
        centre=None,
        repairs=0,
        untried=0,
        wary=0,
        dropped=[],
        margins=[],
        thetas={},
        level_rows=[],
        escape=None,
        may_escape=True,
    )
