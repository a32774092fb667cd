"""In the place of `Trainer.hyperparameter_search`, with a journal and a scheduler."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from thalweg.errors import InputError
from thalweg.experiments.minimize import minimize
from thalweg.experiments.result import Result
from thalweg.searchers.space.parameters import Choice, Float, Int


class _SpaceRecorder:
    """Stands in for Optuna's trial. It gives each parameter's first value, or else its last."""

    def __init__(self, end: int) -> None:
        self.space: dict[str, Any] = {}
        self._end = end

    def suggest_float(self, name: str, low: float, high: float, *, step: Any = None, log: bool = False) -> float:
        self.space[name] = Float(low, high, step=step, log=log)
        return (low, high)[self._end]

    def suggest_int(self, name: str, low: int, high: int, step: int = 1, log: bool = False) -> int:
        self.space[name] = Int(low, high, step=step, log=log)
        return (low, high)[self._end]

    def suggest_categorical(self, name: str, choices: Any) -> Any:
        self.space[name] = Choice(choices)
        return choices[self._end]


def _space_of(hp_space: Callable[[Any], Mapping[str, Any]]) -> dict[str, Any]:
    spaces = []
    for end in (0, -1):
        returned = hp_space(recorder := _SpaceRecorder(end))
        spaces.append(recorder.space if returned.keys() == recorder.space.keys() else None)
    if spaces[0] is None or spaces[0] != spaces[1]:
        raise InputError(
            "hp_space must suggest the same parameters each time, and return each under its own name. "
            "For any other space, give a dict of Thalweg's parameters."
        )
    return spaces[0]


def _train(trainer: Any, model_init: Callable[..., Any], params: dict[str, Any]) -> None:
    from thalweg.trainables.callbacks.for_transformers import TransformersCallback

    for name, value in params.items():
        if hasattr(trainer.args, name):
            setattr(trainer.args, name, value)
    trainer.model_init = lambda: model_init(params) if inspect.signature(model_init).parameters else model_init()
    trainer.add_callback(callback := TransformersCallback())
    callback.on_init_end(trainer.args, trainer.state, trainer.control)
    try:
        trainer.train(resume_from_checkpoint=callback.checkpoint)
    finally:
        trainer.remove_callback(callback)


def hyperparameter_search(
    trainer: Any,
    hp_space: Mapping[str, Any] | Callable[[Any], Mapping[str, Any]],
    n_trials: int = 20,
    direction: str = "minimize",
    **keys: Any,
) -> Result:
    """Tunes a Hugging Face Trainer, as its own `hyperparameter_search` would.

    Args:
        trainer: A Trainer with a `model_init`. If that takes an argument, it gets the trial's parameters as a dict.
        hp_space: A space, or a function of an Optuna trial. Parameters that are fields of the trainer's arguments
            are set there.
        n_trials: How many trials to run.
        direction: "minimize" or "maximize".
        **keys: Any keywords of `minimize`. The `metric` is "eval_loss" unless you name another.

    Returns:
        The result. Its `best_checkpoint` has the winning model in the folder `best`.

    Example:
        ```python
        tw.hyperparameter_search(trainer, tw.spaces.fine_tuning(), 10, scheduler="auto", max_epochs=3)
        ```
    """
    if trainer.model_init is None:
        raise InputError("Each trial needs a new model. Give the Trainer model_init= in the place of model=.")
    if direction not in ("minimize", "maximize"):
        raise InputError(f"direction must be 'minimize' or 'maximize', not {direction!r:.80}.")
    space = _space_of(hp_space) if callable(hp_space) else hp_space
    unused = [name for name in space if not hasattr(trainer.args, name)]
    if unused and not inspect.signature(trainer.model_init).parameters:
        raise InputError(f"'{unused[0]}' is no field of the trainer's arguments, and model_init takes no parameters.")
    arguments, model_init = dict(vars(trainer.args)), trainer.model_init
    try:
        keys = {"budget": n_trials, "mode": direction[:3], "name": type(trainer).__name__, **keys}
        return minimize(functools.partial(_train, trainer, model_init), space, **keys)
    finally:
        vars(trainer.args).update(arguments)
        trainer.model_init = model_init
