"""Carries each epoch from a worker to the driver, and the driver's verdict back.

Tune's own channel is the return from a step, which would force the objective off its worker's main thread.
"""

import asyncio
import itertools
from typing import NamedTuple

from thalweg.verdict import Verdict


class Question(NamedTuple):
    """May this job go on after an epoch with these values?"""

    number: int
    job: tuple[int, int]
    values: list[float]


class Mailbox:
    """A Ray actor. Workers wait in `verdict_on`, and the driver in `exchange`."""

    def __init__(self) -> None:
        self._numbers = itertools.count()
        self._questions: asyncio.Queue[Question] = asyncio.Queue()
        self._verdicts: dict[int, asyncio.Future[Verdict]] = {}

    async def verdict_on(self, job: tuple[int, int], values: list[float]) -> Verdict:
        question = Question(next(self._numbers), job, values)
        verdict = self._verdicts[question.number] = asyncio.get_running_loop().create_future()
        self._questions.put_nowait(question)
        return await verdict

    async def exchange(self, verdicts: dict[int, Verdict]) -> list[Question]:
        """Delivers the verdicts on earlier questions, and waits for new ones."""
        for number, verdict in verdicts.items():
            self._verdicts.pop(number).set_result(verdict)
        first = await self._questions.get()
        return [first, *(self._questions.get_nowait() for _ in range(self._questions.qsize()))]
