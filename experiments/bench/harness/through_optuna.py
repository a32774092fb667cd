"""`auto` as the user of an Optuna study gets it, to be raced against `auto` itself."""

from typing import Any

from thalweg.searchers.adapters.optuna_sampler import OptunaSampler
from thalweg.searchers.base import Searcher
from thalweg.searchers.space.parameters import Array, Choice, Int, Range


class ThroughOptuna(Searcher):
    """Asks for one parameter after another, as an objective does, so the sampler is never told the space."""

    handles = frozenset[str]()

    def __init__(self, space: Any, **common: Any) -> None:
        import optuna

        super().__init__(space, **common)
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self._study = optuna.create_study(sampler=OptunaSampler(seed=self.seed))
        self._passed_on = 0

    def _propose(self) -> Array:
        for row in self.history.told[self._passed_on :]:
            self._study.tell(row, float(self.history.y[row]))
        self._passed_on = len(self.history.told)
        trial, params = self._study.ask(), dict[str, Any]()
        for name, p in self.space.parameters.items():
            if isinstance(p, Choice):
                params[name] = trial.suggest_categorical(name, p.values)
            elif isinstance(p, Int):
                params[name] = trial.suggest_int(name, int(p.low), int(p.high), step=int(p.spacing), log=p.log)
            elif isinstance(p, Range):
                params[name] = trial.suggest_float(name, p.low, p.high, step=p.step, log=p.log)
        return self.space.encode(params)
