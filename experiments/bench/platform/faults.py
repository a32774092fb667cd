"""Kills drivers, workers and nodes with SIGKILL at random moments, and counts what that costs.

Runs take turns between a local Ray and a cluster without shared files. Their trials keep a ledger of every epoch that
they begin, so what was repeated is known apart from what the journal says.
"""

import argparse
import collections
import contextlib
import itertools
import random
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import psutil

from thalweg.experiments.bench.platform import driver
from thalweg.experiments.bench.platform.toy_cluster import ToyCluster, toy_cluster
from thalweg.experiments.runs import journal
from thalweg.experiments.runs.events import JobResult
from thalweg.experiments.runs.record import Record
from thalweg.experiments.runs.running_epochs import read_live
from thalweg.trainables.problems.synthetic import ToyTraining, read_ledger

KILLS_A_RUN = 10
EPOCHS, EPOCH_SECONDS = 4, 0.2
NETWORK = ["+experiment=19cnn", "data=digits", "budget=1", "epochs=20", "workers=1", "cpus_per_trial=1"]
COMMON = ["checkpoint_every=0", "tracker.mode=offline"]


def _results(folder: Path) -> list[JobResult]:
    return [event for event, _ in journal.read(folder) if event["type"] == "result"] if journal.has_run(folder) else []


class _Victim:
    """A run that is started again whenever its driver has been killed."""

    def __init__(self, overrides: list[str], folder: Path) -> None:
        self.folder, self.left_behind = folder, 0
        self._fresh = [*overrides, *COMMON, f"output_dir={folder}"]
        self.process = driver.start(self._fresh)

    def wait_for(self, condition: Callable[[], object]) -> bool:
        """False if the run ends first."""
        while self.process.poll() is None and not condition():
            time.sleep(0.05)
        return self.process.poll() is None

    def family(self) -> list[psutil.Process]:
        with contextlib.suppress(psutil.Error):
            return list(psutil.Process(self.process.pid).children(recursive=True))
        return []

    def kill_driver(self) -> None:
        family = self.family()
        self.process.kill()
        self.process.wait()
        for survivor in psutil.wait_procs(family, timeout=30)[1]:
            with contextlib.suppress(psutil.Error):
                if survivor.status() != psutil.STATUS_ZOMBIE:
                    self.left_behind += 1
                    print(f"Left behind: {' '.join(survivor.cmdline()):.150}", file=sys.stderr)
                survivor.kill()
        self.process = driver.start([f"resume={self.folder}"] if journal.has_run(self.folder) else self._fresh)


def _strike(victim: _Victim, kind: str, ledger: Path, nodes: ToyCluster | None, rng: random.Random) -> bool:
    """One kill of a driver in five lands in its start-up, and all others among the epochs. False if the run is over."""
    known = len(read_ledger(ledger))
    if kind == "driver" and rng.random() < 0.2:
        time.sleep(rng.uniform(0, 5))
    elif victim.wait_for(lambda: len(read_ledger(ledger)) > known + EPOCHS):
        time.sleep(rng.uniform(0, 2 * EPOCH_SECONDS))
    if victim.process.poll() is not None:
        return False
    if kind == "driver":
        victim.kill_driver()
    elif kind == "node" and nodes:
        nodes.kill_node()
    else:
        with contextlib.suppress(psutil.NoSuchProcess):
            psutil.Process(read_ledger(ledger)[-1].process).kill()
    return True


def _epochs_repeated(ledger: Path) -> list[int]:
    """At each restart of a trial. An epoch counts from the moment that it was begun."""
    reached: dict[int, int] = {}
    repeated = []
    for line in read_ledger(ledger):
        if line.is_first and line.trial in reached:
            repeated.append(max(reached[line.trial] - line.epoch + 1, 0))
        reached[line.trial] = max(reached.get(line.trial, 0), line.epoch)
    return repeated


def _wrong_trials(record: Record) -> int:
    def is_right(params: dict[str, list[float]], result: JobResult) -> bool:
        losses = [ToyTraining.loss(params, epoch) for epoch in range(1, EPOCHS + 1)]
        return [row["value"] for row in result.get("curve", [])] == losses and result["value"] == losses[-1]

    return sum(not is_right(point.params, point.last) for point in record.finished)


def _one_run(
    overrides: list[str], kinds: list[str], budget: int, rng: random.Random, counts: collections.Counter[str]
) -> list[int]:
    """Adds to the counts, and gives the epochs that each restart repeated."""
    with contextlib.ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        nodes = stack.enter_context(toy_cluster(cpus=2)) if "node" in kinds else None
        folder, ledger = scratch / "run", scratch / "ledger"
        training = {"_target_": f"{ToyTraining.__module__}.ToyTraining", "ledger": ledger}
        training |= {"epochs": EPOCHS, "seconds": EPOCH_SECONDS}
        overrides = [*overrides, *(f"+trainable.{key}={value}" for key, value in training.items())]
        overrides += ["cluster=attach", f"cluster.address={nodes.address}"] if nodes else []
        victim, seen = _Victim([*overrides, driver.box(4), f"budget={budget}", "workers=2"], folder), []
        for kind in kinds:
            if _strike(victim, kind, ledger, nodes, rng):
                counts["kills"] += 1
                counts[f"kills of a {kind}"] += 1
            seen += _results(folder)
        status, final = victim.process.wait(), _results(folder)
        counts["runs"] += 1
        counts["runs that ended at exactly the budget"] += status == 0 and len(final) == budget
        counts["processes left behind"] += victim.left_behind
        counts["results lost"] += len({result["trial"] for result in seen if result not in final})
        counts["results repeated"] += len(final) - len({result["trial"] for result in final})
        counts["trials that failed or have a wrong score or curve"] += _wrong_trials(Record.read(folder))
        return _epochs_repeated(ledger)


def _network_errors() -> list[list[str]]:
    """The validation error of one training, unbroken, and with its driver and then its worker killed."""
    with tempfile.TemporaryDirectory() as scratch:
        whole = driver.run_to_end(NETWORK, Path(scratch, "whole"))
        victim = _Victim(NETWORK, Path(scratch, "killed"))
        if victim.wait_for(lambda: len(read_live(victim.folder).get((0, 0), [])) >= 3):
            victim.kill_driver()
        if victim.wait_for(lambda: len(read_live(victim.folder).get((0, 0), [])) >= 12):
            max(victim.family(), key=lambda process: process.memory_info().rss).kill()  # the one with PyTorch
        victim.process.wait()
        killed = Record.read(victim.folder)
    unbroken, restarted = whole.points[0].last, killed.points[0].last
    return [
        ["a network's error, unbroken", f"{unbroken['value']:.4f}"],
        [f"the same, last restarted after epoch {restarted.get('restored', 0)}", f"{restarted['value']:.4f}"],
        [
            "epochs in which their curves differ",
            str(sum(map(dict.__ne__, unbroken["curve"], restarted["curve"], strict=True))),
        ],
    ]


def measure(options: argparse.Namespace) -> list[list[str]]:
    kills, budget, rng = options.seeds or 50, options.budget or 50, random.Random(0)
    searchers = itertools.cycle(options.searchers or ["auto", "snowpac", "hord", "prosrs", "genetic"])
    counts: collections.Counter[str] = collections.Counter()
    repeated: list[int] = []
    while (left := kills - counts["kills"]) > 0:
        kinds = ["node", "worker", "node", "driver"] if counts["runs"] % 2 else ["driver", "worker"]
        kinds = list(itertools.islice(itertools.cycle(kinds), min(KILLS_A_RUN, left)))
        repeated += _one_run([f"searcher={next(searchers)}"], kinds, budget, rng, counts)
    counts["restarts of a trial"] = len(repeated)
    counts["most epochs that a restart repeated"] = max(repeated, default=0)
    rows = [["count", "number"], *([name, str(count)] for name, count in sorted(counts.items()))]
    return rows + (_network_errors() if kills >= KILLS_A_RUN else [])
