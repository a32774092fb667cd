"""What is to run, and the machines that it can run on."""

from dataclasses import dataclass
from typing import Protocol

from thalweg.experiments.study.loop import Backend
from thalweg.experiments.study.study import Study
from thalweg.trainables.workers.host import Source
from thalweg.trainables.workers.interruption import Interruption


@dataclass(frozen=True)
class Workload:
    """What to run."""

    trainable: Source
    is_users: bool = True  # whether it needs the files of the working folder
    data_entry: str | None = None
    timeout: float | None = None  # after which the trial's process is ended
    isolate: bool = False
    capture: bool = True  # whether a trial's output goes to its log, even in this process


class Machines(Protocol):
    """This process or a Ray cluster. It is opened before the study, whose settings may depend on what it has."""

    workers: int
    has_gpu: bool

    def backend(self, study: Study, workload: Workload, interruption: Interruption) -> Backend: ...

    def close(self) -> None: ...
