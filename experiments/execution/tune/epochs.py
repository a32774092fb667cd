"""Judges the epochs of trials that run on Ray, in a thread of the driver."""

import threading
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from thalweg.experiments.study.study import Study
from thalweg.trainables.workers.mailbox import Mailbox
from thalweg.verdict import Verdict

MOST_WORKERS = 100_000


class EpochRelay:
    """Answers the workers that ask through `mailbox`, from construction until `close`."""

    def __init__(self, study: Study) -> None:
        beside_the_driver = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=True)
        actor: Any = ray.remote(Mailbox)
        options = {"num_cpus": 0, "max_concurrency": MOST_WORKERS, "scheduling_strategy": beside_the_driver}
        self.mailbox = actor.options(**options).remote()
        self.error: Exception | None = None
        self._study, self._closed = study, False
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def _serve(self) -> None:
        verdicts: dict[int, Verdict] = {}
        try:
            while True:
                questions = ray.get(self.mailbox.exchange.remote(verdicts))
                verdicts = {q.number: self._study.running.verdict_on(q.job, q.values) for q in questions}
        except Exception as error:
            if not self._closed:
                self.error = error

    def close(self) -> None:
        self._closed = True
        ray.kill(self.mailbox)
        self._thread.join(2)  # Ray aborts the process if it is shut down under a waiting thread
