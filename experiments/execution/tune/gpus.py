"""Which GPUs can be used, how many trials share one, and which stay idle. See docs/reference/hardware.md."""

import math
from collections.abc import Mapping

from thalweg.experiments.execution.tune import resources
from thalweg.experiments.execution.tune.resources import Nodes, Request
from thalweg.trainables import devices
from thalweg.trainables.job import Job, Outcome

PROBE_SECONDS = 120.0
MEASURED_FIRST = 3  # trials that have a card to themselves before any is shared
HEADROOM = 1.5  # a later point may be larger than any so far
MOST_ON_A_CARD = 4  # processes take turns on a card, so more would only make each trial slower


def unusable(nodes: Nodes) -> dict[str, str]:
    """The nodes whose GPUs Ray counts and PyTorch cannot use, with the reason. One that does not answer passes."""
    import ray

    with_gpus = [node for node, has in nodes.items() if has.get("GPU")]
    probe = ray.remote(num_cpus=0, num_gpus=0.01)(devices.torch_device)
    probes = {probe.options(scheduling_strategy=resources.on_node(node)).remote(): node for node in with_gpus}
    answered, late = ray.wait(list(probes), num_returns=len(probes), timeout=PROBE_SECONDS) if probes else ([], [])
    for reference in late:
        ray.cancel(reference, force=True)
    reasons = {}
    for reference in answered:
        try:
            device = ray.get(reference)
        except ray.exceptions.RayError as error:
            device = devices.Device(None, f"the attempt ended with {type(error).__name__}")
        if device.gpu is None:
            reasons[probes[reference]] = device.why_not
    return reasons


def idle_note(nodes: Nodes, request: Request, workers: int | None) -> str | None:
    """Ray fills one card with fractions before it starts on the next."""
    cards, each = resources.total(nodes, "GPU"), request.get("GPU", 0)
    if not each:
        return None
    slots = resources.slots(nodes, request)
    trials = min(slots, workers or slots)
    used = trials * each if each >= 1 else math.ceil(trials / math.floor(1 / each + 1e-9))
    if used >= cards:
        return None
    remedy = "Raise workers" if trials < slots else "Lower cpus_per_trial"
    return f"Note: {cards - used:g} of the {cards:g} GPUs will stay idle. {remedy}, or change gpus_per_trial."


class Packing:
    """What the next trial asks of Ray. If `automatic`, a whole card gives way to a share as trials are measured."""

    def __init__(self, request: Request, automatic: bool, workers: int | None) -> None:
        self.request = request
        self._automatic, self._workers = automatic, workers
        self._measured, self._largest_share, self._most = 0, 0.0, MOST_ON_A_CARD

    def request_for(self, job: Job) -> Request:
        return {**self.request, "GPU": 1.0} if job.alone and "GPU" in self.request else self.request

    def was_crowded(self, outcome: Outcome, request: Request) -> bool:
        """Whether the failure may be the neighbours' doing. If so, fewer trials share a card from now on."""
        shared = 0 < request.get("GPU", 0) < 1 and self._workers != 1
        if not (shared and outcome.status == "failed" and devices.lacks_room(outcome.message)):
            return False
        fewer = 1 if devices.is_taken(outcome.message) else round(1 / request["GPU"]) - 1
        self._most = max(min(self._most, fewer), 1)
        return True

    def learn(self, outcome: Outcome) -> None:
        if outcome.gpu_share is not None and outcome.status != "failed":
            self._measured += 1
            self._largest_share = max(self._largest_share, outcome.gpu_share)

    def repack(self, nodes: Nodes) -> None:
        with_gpus = [node for node in nodes.values() if node.get("GPU")]
        if not (self._automatic and with_gpus and self._measured >= MEASURED_FIRST):
            return
        by_memory = math.floor(1 / (HEADROOM * self._largest_share))
        by_cores = min(self._trials_by_cores(node) // node["GPU"] for node in with_gpus)
        on_a_card = max(int(min(by_memory, by_cores, self._most)), 1)
        cards = resources.total(nodes, "GPU")
        while self._workers and on_a_card > 1 and not self._spreads(on_a_card, cards, self._workers):
            on_a_card -= 1
        self.request = {**self.request, "GPU": resources.share(on_a_card)}

    def _trials_by_cores(self, node: Mapping[str, float]) -> float:
        return node.get("CPU", 0) // self.request["CPU"] if "CPU" in self.request else MOST_ON_A_CARD * node["GPU"]

    @staticmethod
    def _spreads(on_a_card: int, cards: float, workers: int) -> bool:
        """Whether so many on a card are needed, and still leave some for the last card."""
        return workers > max((cards - 1) * on_a_card, cards * (on_a_card - 1))
