"""SMAC3's hyperparameter facade: a random forest with log expected improvement."""

import contextlib
import logging
import random
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from thalweg.searchers.base import ModelSearcher
from thalweg.searchers.space.parameters import Array


@contextlib.contextmanager
def _own_random_state(rng: np.random.Generator) -> Iterator[None]:
    """SMAC seeds and draws from the global generators."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    random.seed(seed := int(rng.integers(2**31)))
    np.random.seed(seed)
    try:
        yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


class Smac(ModelSearcher):
    """Sees unordered choices as categories, evenly spaced levels as integers, and other axes as unit intervals."""

    handles = frozenset()

    def __init__(self, space: Any, **common: Any) -> None:
        super().__init__(space, **common)
        self._integer = self.space.discrete & ~self.space.warped
        self._names = [f"x{axis:05}" for axis in range(self.space.dim)]
        self._folder = tempfile.TemporaryDirectory(prefix="thalweg-smac-")  # SMAC insists on writing files
        self._facade: Any = None
        self._open: dict[int, Any] = {}
        self._passed_on = 0

    def close(self) -> None:
        self._folder.cleanup()

    def _build(self) -> None:
        import ConfigSpace
        import smac

        self._configs = ConfigSpace.ConfigurationSpace(seed=self.seed)
        for axis, name in enumerate(self._names):
            p = self.space.scalar(axis)
            if self.space.categorical[axis]:
                self._configs.add(ConfigSpace.Categorical(name, list(range(p.levels))))
            elif self._integer[axis]:
                self._configs.add(ConfigSpace.Integer(name, (0, p.levels - 1)))
            else:
                self._configs.add(ConfigSpace.Float(name, (0.0, 1.0)))
        logging.getLogger("smac").setLevel(logging.ERROR)
        scenario = smac.Scenario(
            self._configs,
            deterministic=not self.noisy,
            n_trials=self.budget,
            seed=self.seed,
            output_directory=Path(self._folder.name),
        )
        self._facade = smac.HyperparameterOptimizationFacade(
            scenario, lambda config, seed=0: 0.0, overwrite=True, logging_level=False
        )

    def _pass_on(self, row: int, value: float) -> None:
        from ConfigSpace import Configuration
        from smac.runhistory import TrialInfo, TrialValue

        asked = self._open.pop(row, None)
        if asked is None:
            x = self.history.x[row]
            levels = np.floor(x * self.space.levels).astype(int).tolist()
            values = {n: levels[i] if self._integer[i] else float(x[i]) for i, n in enumerate(self._names)}
            asked = TrialInfo(Configuration(self._configs, values=values), seed=0)
        self._facade.tell(asked, TrialValue(cost=value), save=False)

    def _propose(self) -> Array:
        import joblib

        # By default the forest starts one thread per core for every prediction, which only slows it.
        with warnings.catch_warnings(), joblib.parallel_config(backend="sequential"), _own_random_state(self.rng):
            warnings.simplefilter("ignore")
            if self._facade is None:
                self._build()
            from smac.main.exceptions import ConfigurationSpaceExhaustedException

            rows = self.history.finished()
            values = dict(zip(rows.tolist(), self.history.filled(rows).tolist(), strict=True))
            for row in self.history.told[self._passed_on :]:
                self._pass_on(row, values[row])
            self._passed_on = len(self.history.told)
            try:
                asked = self._open[len(self.history)] = self._facade.ask()
            except StopIteration, ConfigurationSpaceExhaustedException:
                return self._far_point()
        raw = np.array([asked.config[name] for name in self._names], dtype=float)
        return np.where(self._integer, (raw + 0.5) / np.maximum(self.space.levels, 1), raw)
