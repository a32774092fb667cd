"""Whether there is room for another trial, on a cluster whose nodes and shares of a card change."""

import math
import time
from collections.abc import Collection

from thalweg.experiments.execution.tune import resources
from thalweg.experiments.execution.tune.autoscaling import Demand
from thalweg.experiments.execution.tune.gpus import Packing
from thalweg.experiments.execution.tune.resources import Request
from thalweg.experiments.study.study import Study

RECOUNT_SECONDS = 1.0


class Slots:
    """Keeps the autoscaler told. `demand` is None where no nodes can be asked for."""

    def __init__(self, study: Study, packing: Packing, workers: int | None, demand: Demand | None) -> None:
        self.packing, self.may_shrink = packing, demand is not None
        self.count = 0
        self._study, self._workers, self._demand = study, workers, demand
        self._cards, self._counted = 0.0, -math.inf

    def recount(self, at_once: bool = False) -> None:
        if not at_once and time.monotonic() < self._counted + RECOUNT_SECONDS:
            return
        nodes, before = resources.node_resources(), self.packing.request
        self._cards, self._counted = resources.total(nodes, "GPU"), time.monotonic()
        self.packing.repack(nodes)
        request = self.packing.request
        if request != before:
            self._study.say(f"By the memory that trials need, each GPU now runs {round(1 / request['GPU'])} at once.")
        fitting = resources.slots(nodes, request)
        self.count = min(fitting, self._workers or fitting)
        if self._demand:
            wanted = self._workers or int(not fitting)
            self._demand.ask_for(request, min(wanted, max(self._study.jobs_left, 1)))

    def has_room(self, running: Collection[Request]) -> bool:
        if len(running) >= self.count:
            return False
        if not (share := self.packing.request.get("GPU")):
            return True
        return sum(request["GPU"] for request in running) + share <= self._cards + 1e-6
