"""Searches for bit widths on real trainings, and scores their winners on seeds and images that no search saw."""

import functools
from collections.abc import Sequence
from typing import Any, TypedDict

from thalweg.errors import InputError
from thalweg.experiments.bench.papers.lab import Lab
from thalweg.experiments.config.compose import Setting, compose
from thalweg.experiments.config.problem import Problem, problem_from, settle
from thalweg.trainables.evaluation import Goal, Job
from thalweg.trainables.workers.host import Host

IMAGES = "cifar10-jpeg"  # a folder of images, in the data folder
FRESH_SEEDS = range(10_000, 10_004)


class Found(TypedDict):
    winner: list[int]
    points: list[list[int]]
    errors: list[float]  # on the validation images


class BitWidths:
    """One of the quantisation experiments at the cpu scale. Its network is pre-trained when first needed."""

    def __init__(self, lab: Lab, experiment: str) -> None:
        self._lab, self._experiment = lab, experiment

    def _problem(self, searcher: str = "eml", seed: int = 0) -> Problem:
        groups = {"experiment": self._experiment, "searcher": searcher, "data": "image_folder", "scale": "cpu"}
        keys = {"data_dir": str(self._lab.data_dir / IMAGES), "seed": seed}
        problem = problem_from(compose([Setting(*entry) for entry in (groups | keys).items()]))
        settle(problem, has_gpu=False)
        return problem

    @functools.cached_property
    def _host(self) -> Host:
        return Host(self._problem().trainable, Goal(), None)

    def _train(self, bits: Sequence[int], seed: int) -> float:
        outcome = self._host.run(Job(0, 0, {"bits": list(bits)}, seed))
        if outcome.value is None:
            raise InputError(f"The training with the widths {bits} failed: {outcome.message}")
        return outcome.value

    def search(self, name: str, seed: int) -> Found:
        def run() -> Found:
            searcher = self._problem(name, seed).settings().new_searcher()
            points, errors = [], []
            while (trial := searcher.ask()) is not None:
                points.append(trial.params["bits"])
                errors.append(self._train(points[-1], 100 * seed + trial.number if searcher.noisy else seed))
                searcher.tell(trial, errors[-1])
            searcher.close()
            assert searcher.best is not None
            return Found(winner=searcher.best.params["bits"], points=points, errors=errors)

        found: Found = self._lab.kept(f"eml/{self._experiment}-{seed}", name, run)
        return found

    def test_errors(self, bits: Sequence[int]) -> list[float]:
        """The error on the test images after fine-tuning with each of the fresh seeds."""

        def score(seed: int) -> float:
            self._train(bits, seed)
            network: Any = self._host.trainable
            return float(network.score_test({"bits": list(bits)}, network.weights())["test_error"])

        name = "eml/widths-" + "".join(map(str, bits))
        return list(self._lab.kept(name, "random", lambda: [score(seed) for seed in FRESH_SEEDS]))
