"""The lines of a journal. The manual's page on the journal is made from these docstrings and comments.

Every event but the header has `t`, the run's clock in seconds. Keys that would be empty are left out.
"""

from collections.abc import Sequence
from typing import Any, Literal, NotRequired, TypedDict, get_args

from thalweg.searchers.models.related import RelatedRun
from thalweg.trainables.job import Status
from thalweg.trainables.reports import Row


class EarlierResult(TypedDict):
    """A result that a warm start brought in."""

    params: dict[str, Any]
    value: float | list[float] | None
    constraints: NotRequired[list[float]]
    approximate: NotRequired[bool]  # it was measured at a similar point, in another space
    epochs: NotRequired[int]  # of a whole training where it came from


class Identity(TypedDict):
    """What can be told of a function without running it."""

    name: str
    python: str  # its version, on which the digest depends
    digest: str  # of its code, and of the plain values that are bound to it
    code: NotRequired[str]  # a digest of its code alone


class Details(TypedDict, total=False):
    """The part of a header that only the way in knows."""

    dataset: str | None  # the built-in data set
    scale: str | None  # `paper` or `cpu`
    notes: list[str]  # what the run said at its start
    trainable: dict[str, Any]  # the config of what is evaluated
    objective: Identity  # the name and digests of a Python function
    override_keys: dict[str, str]  # of a Hydra app's parameters, each with its + or ++
    config: dict[str, Any]  # the whole config of a run of the command


class Header(Details):
    """The first line: what is searched, and how."""

    type: Literal["header"]
    format: int  # of the journal
    thalweg: str  # the version that began the run
    id: str  # a random name, which the W&B run has too
    created: str  # the date and time
    name: str | None  # of the search
    searcher: str  # its name
    options: dict[str, Any]  # of the searcher
    space: dict[str, dict[str, Any]]  # each parameter's type and range
    constraints: list[str]  # the known ones, as text
    metric: str | list[str] | None  # a name, or one for each objective
    mode: str | list[str]  # `min` or `max`, or one for each objective
    worst: list[float | None] | None  # the worst value of interest of each objective; not in format 1
    seed: int  # of the searcher
    noisy: bool  # whether a point can give different values
    budget: int  # in trials, at the start
    repeats: int  # how often each point is evaluated
    shared_seeds: bool | None  # whether all points get the same seeds; from format 3 on
    measure: dict[str, Any]  # how the repeats' values are summed up
    constraint_measure: dict[str, Any]  # how their constraints are
    earlier: list[EarlierResult]  # the results of a warm start
    related: list[RelatedRun]  # what was taken from each related run; from format 3 on


class _Timed(TypedDict):
    t: float


class Leg(_Timed):
    """The start of the run, or of a resume."""

    type: Literal["leg"]
    budget: int  # in trials
    workers: int  # how many trials fit at once
    format: NotRequired[int]  # of the lines that follow, from 3 on
    scheduler: NotRequired[str]  # the name of its class
    scheduler_options: NotRequired[dict[str, Any]]  # each as text
    max_epochs: NotRequired[int | str]  # of a whole training, or the parameter that says
    epoch_budget: NotRequired[int]  # for all trials together
    time_budget: NotRequired[float]  # in seconds
    revisions: NotRequired[int]  # how many came before it, which shows a repair that one is lost


class Workers(_Timed):
    """How many trials fit at once from here on."""

    type: Literal["workers"]
    workers: int  # the new number


class Ask(_Timed):
    """A new trial, with the keys of the searcher's state that changed."""

    type: Literal["ask"]
    trial: int
    params: dict[str, Any]  # its point
    seconds: float  # that the searcher took
    notes: NotRequired[dict[str, Any]]  # the searcher's diagnostics
    state: NotRequired[dict[str, Any]]  # the keys of the searcher's state that changed
    start_from: NotRequired[int]  # the paused trial whose checkpoint it takes over
    ask_at: NotRequired[int]  # the first epoch that the scheduler judges


class Resume(_Timed):
    """A paused trial goes on, and its next result replaces the one that it has."""

    type: Literal["resume"]
    trial: int
    seconds: float  # that the scheduler took
    state: NotRequired[dict[str, Any]]  # the keys of the searcher's state that changed
    ask_at: NotRequired[int]  # the first epoch that the scheduler judges


class Judgement(_Timed):
    """A running job is told to end. It has what its result would, in case that never comes."""

    type: Literal["verdict"]
    trial: int
    repeat: int
    verdict: Literal["pause", "stop"]  # `pause` or `stop`
    epoch: int  # after which it ends
    values: list[list[float]]  # for each epoch, one an objective
    inherited: int  # the epochs that a stopped trial paid for
    seconds: float  # that it has trained
    why: NotRequired[str]  # the scheduler's reason, as a sentence


class JobResult(_Timed):
    """The outcome of one evaluation."""

    type: Literal["result"]
    trial: int
    repeat: int
    status: Status  # `complete`, `stopped` or `failed`
    value: float | None  # null if there is none
    seconds: float  # that the evaluation took
    overhead: float  # the platform's seconds around it
    values: NotRequired[list[float]]  # in the place of `value`, with several objectives
    constraints: NotRequired[list[float]]  # those that it measured
    error: NotRequired[float]  # the half-width of the value's 95 % interval
    metrics: NotRequired[Row]  # its other named numbers
    curve: NotRequired[Sequence[Row]]  # an object for each report
    message: NotRequired[str]  # why it failed or was stopped
    traceback: NotRequired[str]  # the end of it, for a trial that has no log
    worker: NotRequired[str]  # where it ran
    gpus: NotRequired[str]  # the cards that it had
    cold: NotRequired[bool]  # it was its worker's first evaluation
    paused: NotRequired[bool]  # it is stopped, and can go on
    overran: NotRequired[bool]  # it was ended at `max_epochs`
    closing: NotRequired[int]  # its reports of the metric after `max_epochs`
    restored: NotRequired[int]  # the epochs that came from a checkpoint
    inherited: NotRequired[int]  # of those, the ones paid for by a stopped trial


class Lost(_Timed):
    """An evaluation ended through no fault of its point, and will be run again."""

    type: Literal["lost"]
    trial: int
    repeat: int
    message: str  # why, such as a lost node


class Retry(_Timed):
    """The failed results of these trials no longer count, and are run again."""

    type: Literal["retry"]
    trials: list[int]  # their numbers


class Request(TypedDict):
    """What `thalweg steer` asks of a run."""

    id: str  # by which a request is applied only once
    action: Literal["add", "stop", "void", "retry", "budget", "finish"]  # the word that `thalweg steer` was given
    trial: NotRequired[int]
    params: NotRequired[dict[str, Any]]  # the point to add
    budget: NotRequired[int]  # the new one, in trials


class Steer(_Timed, Request):
    """A request was applied, or else `refused` says why not."""

    type: Literal["steer"]
    refused: NotRequired[str]  # the reason


class Replace(_Timed):
    """A trial that has not run gets another point."""

    type: Literal["replace"]
    trial: int
    params: dict[str, Any]  # the new point


class Revise(_Timed):
    """The run goes on in another space. Its keys replace the header's, and `config` holds only some of the config."""

    type: Literal["revise"]
    space: dict[str, dict[str, Any]]  # the new one
    constraints: list[str]  # the known ones from here on
    forbidden: NotRequired[list[int]]  # the trials that lie in the space and break a known constraint
    unlike: NotRequired[list[int]]  # the trials that ran with other fixed arguments than the run has from here on
    trainable: NotRequired[dict[str, Any]]  # if it changed with the space
    successor: NotRequired[dict[str, Any]]  # the `searcher`, `options` and `noisy` that take over from a grid
    override_keys: NotRequired[dict[str, str]]  # as in the header
    config: NotRequired[dict[str, Any]]  # the keys that follow the space


class Winner(_Timed):
    """The best trial, and the one that a model of all results rates best."""

    type: Literal["winner"]
    trial: int
    test: dict[str, float]  # its scores on the test data
    recommended: NotRequired[int]  # the number of the model's choice


class Confirm(_Timed):
    """A trial was trained again after the search, on the new seed with this `index`."""

    type: Literal["confirm"]
    trial: int
    index: int  # of the new seed, from 0
    value: float | None  # null if it failed
    feasible: bool  # whether it met the measured constraints
    message: str  # why it failed
    seconds: float  # that the evaluation took


class End(_Timed):
    """The end of a leg."""

    type: Literal["end"]
    reason: str | None  # as in a result's `stop_reason`


type Step = (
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
type Event = Header | Step
KINDS = (Header, *get_args(Step.__value__))
