"""The lines of a journal. docs/runs.md describes them for readers in other languages.

Every event but the header has `t`, the run's clock in seconds. Keys that would be empty are left out.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias, TypedDict

from thalweg.searchers.models.related import RelatedRun
from thalweg.trainables.job import Status
from thalweg.trainables.reports import Row


class _EarlierResult(TypedDict):
    params: dict[str, Any]
    value: float | list[float] | None


class EarlierResult(_EarlierResult, total=False):
    """A result that a warm start brought in."""

    constraints: list[float]
    approximate: bool  # it was measured at a similar point, in another space
    epochs: int  # of a whole training where it came from


class _Identity(TypedDict):
    name: str
    python: str  # its version, on which the digest depends
    digest: str  # of its code, and of the plain values that are bound to it


class Identity(_Identity, total=False):
    """What can be told of a function without running it."""

    code: str  # a digest of its code alone


class Details(TypedDict, total=False):
    """The part of a header that only the way in knows."""

    dataset: str | None
    scale: str | None
    notes: list[str]
    trainable: dict[str, Any]
    objective: Identity  # only a run of a Python function has one
    config: dict[str, Any]  # only a run of the command has one


class Header(Details):
    """The first line: what is searched, and how."""

    type: Literal["header"]
    format: int
    thalweg: str
    id: str
    created: str
    name: str | None
    searcher: str
    options: dict[str, Any]
    space: dict[str, dict[str, Any]]
    constraints: list[str]
    metric: str | list[str] | None
    mode: str | list[str]
    worst: list[float | None] | None  # not in format 1
    seed: int
    noisy: bool
    budget: int
    repeats: int
    shared_seeds: bool | None  # from format 3 on
    measure: dict[str, Any]
    constraint_measure: dict[str, Any]
    earlier: list[EarlierResult]
    related: list[RelatedRun]  # from format 3 on


class _Timed(TypedDict):
    t: float


class _Leg(_Timed):
    type: Literal["leg"]
    budget: int
    workers: int


class Leg(_Leg, total=False):
    """The start of the run, or of a resume."""

    format: int  # of the lines that follow, from 3 on
    scheduler: str
    scheduler_options: dict[str, Any]
    max_epochs: int | str
    epoch_budget: int
    time_budget: float
    revisions: int  # how many came before it, which shows a repair that one is lost


class Workers(_Timed):
    """How many trials fit at once from here on."""

    type: Literal["workers"]
    workers: int


class _Ask(_Timed):
    type: Literal["ask"]
    trial: int
    params: dict[str, Any]
    seconds: float


class Ask(_Ask, total=False):
    """A new trial, with the keys of the searcher's state that changed."""

    notes: dict[str, Any]
    state: dict[str, Any]
    start_from: int  # the paused trial whose checkpoint it takes over
    ask_at: int  # the first epoch that the scheduler judges


class _Resume(_Timed):
    type: Literal["resume"]
    trial: int
    seconds: float


class Resume(_Resume, total=False):
    """A paused trial goes on, and its next result replaces the one that it has."""

    state: dict[str, Any]
    ask_at: int


class _Judgement(_Timed):
    type: Literal["verdict"]
    trial: int
    repeat: int
    verdict: Literal["pause", "stop"]
    epoch: int
    values: list[list[float]]  # for each epoch, one an objective
    inherited: int
    seconds: float


class Judgement(_Judgement, total=False):
    """A running job is told to end. It has what its result would, in case that never comes."""

    why: str


class _JobResult(_Timed):
    type: Literal["result"]
    trial: int
    repeat: int
    status: Status
    value: float | None
    seconds: float
    overhead: float


class JobResult(_JobResult, total=False):
    """The outcome of one evaluation."""

    values: list[float]  # in the place of `value`, with several objectives
    constraints: list[float]
    error: float
    metrics: Row
    curve: Sequence[Row]
    message: str
    traceback: str
    worker: str
    gpus: str
    cold: bool
    paused: bool  # it is stopped, and can go on
    overran: bool
    closing: int
    restored: int
    inherited: int


class Lost(_Timed):
    """An evaluation ended through no fault of its point, and will be run again."""

    type: Literal["lost"]
    trial: int
    repeat: int
    message: str


class Retry(_Timed):
    """The failed results of these trials no longer count, and are run again."""

    type: Literal["retry"]
    trials: list[int]


class _Request(TypedDict):
    id: str
    action: Literal["add", "stop", "void", "retry", "budget", "finish"]


class Request(_Request, total=False):
    """What `thalweg steer` asks of a run."""

    trial: int
    params: dict[str, Any]
    budget: int


class _Steer(_Timed, Request):
    type: Literal["steer"]


class Steer(_Steer, total=False):
    """A request was applied, or else `refused` says why not."""

    refused: str


class Replace(_Timed):
    """A trial that has not run gets another point."""

    type: Literal["replace"]
    trial: int
    params: dict[str, Any]


class _Revise(_Timed):
    type: Literal["revise"]
    space: dict[str, dict[str, Any]]
    constraints: list[str]


class Revise(_Revise, total=False):
    """The run goes on in another space. Its keys replace the header's, and `config` holds only some of the config."""

    forbidden: list[int]  # the trials that lie in the space and break a known constraint
    trainable: dict[str, Any]
    config: dict[str, Any]


class _Winner(_Timed):
    type: Literal["winner"]
    trial: int
    test: dict[str, float]


class Winner(_Winner, total=False):
    """The best trial, and the one that a model of all results rates best."""

    recommended: int


class Confirm(_Timed):
    """A trial was trained again after the search, on the new seed with this `index`."""

    type: Literal["confirm"]
    trial: int
    index: int
    value: float | None  # None if it failed
    feasible: bool
    message: str
    seconds: float


class End(_Timed):
    """The end of a leg."""

    type: Literal["end"]
    reason: str | None


Step: TypeAlias = (
    Leg
    | Workers
    | Ask
    | Resume
    | Judgement
    | JobResult
    | Lost
    | Retry
    | Steer
    | Replace
    | Revise
    | Winner
    | Confirm
    | End
)
Event: TypeAlias = Header | Step
