"""What each built-in problem needs of a run. It is declared apart from the problem, which may be slow to import."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from thalweg.trainables.networks import settings
from thalweg.trainables.problems import tours


@dataclass(frozen=True)
class Needs:
    """The defaults are those of a problem that trains no network."""

    is_network: bool = False  # it trains on one GPU with PyTorch, and holds out rows for validation
    takes_tables: bool = True  # as well as images
    # Gives all settings of a training, from a point and the run's epochs. It refuses a parameter that it lacks.
    resolve: Callable[[Mapping[str, Any], int | None], dict[str, Any]] | None = None


def _network(name: str, takes_tables: bool) -> Needs:
    return Needs(is_network=True, takes_tables=takes_tables, resolve=functools.partial(settings.resolve, name))


_NEEDS = {
    "thalweg.trainables.networks.trainable.Mlp": _network("Mlp", takes_tables=True),
    "thalweg.trainables.networks.trainable.Dnn": _network("Dnn", takes_tables=True),
    "thalweg.trainables.networks.trainable.Cnn": _network("Cnn", takes_tables=False),
    "thalweg.trainables.networks.quantised.QuantisedResNet": _network("QuantisedResNet", takes_tables=False),
}

# Data that is a whole problem. From data_dir, each gives its name, the trainable's keys and the space.
PROBLEM_DATA: dict[str | None, Callable[[Path], tuple[str, dict[str, Any], dict[str, Any]]]] = {
    "cities": tours.problem_in,
}


def needs_of(target: str) -> Needs:
    return _NEEDS.get(target, Needs())
