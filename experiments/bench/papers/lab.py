"""Where claims are tried. Every run is kept in a file, so claims share runs and the table can be resumed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from thalweg.experiments.bench.harness.analysis import Standings
from thalweg.experiments.bench.harness.race import Heat, results
from thalweg.experiments.bench.harness.stored import kept
from thalweg.experiments.bench.harness.suites import SUITES


@dataclass(frozen=True)
class Lab:
    folder: Path  # the one that `thalweg bench SUITE` uses, so that its runs count here too
    data_dir: Path

    def race(
        self, suite: str, searchers: Sequence[str], *, seeds: int, budget: int = 0, problems: Sequence[str] = ()
    ) -> Standings:
        """A race on one of the suites. The budget and the problems are the suite's own unless given."""
        heats = [
            Heat(suite, problem, searcher, seed, budget or SUITES[suite].budget)
            for searcher in searchers
            for problem in problems or SUITES[suite].problems
            for seed in range(seeds)
        ]
        return Standings(SUITES[suite], results(heats, self.folder, self.data_dir), self.data_dir)

    def kept(self, name: str, searcher: str, compute: Callable[[], Any]) -> Any:
        """The result of `compute`, as JSON gives it back, for a run of `searcher` that is no heat of a suite.

        `name` must tell apart all runs of that searcher, as "eml/polynomial-30-0" does by problem, budget and seed.
        """
        return kept(self.folder / "papers" / "runs" / searcher / f"{name}.json", searcher, compute)
