"""Ray Tune's search spaces as ours, with Tune's own rules for their edges."""

from collections.abc import Iterator, Mapping
from typing import Any

from ray.tune.search import sample

from thalweg.errors import InputError
from thalweg.searchers.space.foreign import from_tune_numbers
from thalweg.searchers.space.parameters import Choice, Parameter, Permutation, Range

type Path = tuple[Any, ...]


def _is_grid(value: Any) -> bool:
    return isinstance(value, Mapping) and set(value) == {"grid_search"}


def _leaves(value: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    if isinstance(value, (dict, list, tuple)) and not _is_grid(value):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _leaves(item, (*path, key))
    else:
        yield path, value


def _parameter(leaf: Any) -> Parameter | None:
    """None for what is not ours to choose: constants, and `sample_from`, which Tune resolves itself."""
    if isinstance(leaf, (Range, Choice, Permutation)):
        return leaf
    if _is_grid(leaf):
        return Choice(leaf["grid_search"])
    if isinstance(leaf, sample.Categorical):
        if any(isinstance(inner, sample.Domain) for _, inner in _leaves(leaf.categories)):
            raise InputError("Its options hold other domains. Use a space of thalweg parameters with when=.")
        return Choice(leaf.categories)
    return from_tune_numbers(leaf) if isinstance(leaf, (sample.Float, sample.Integer)) else None


class TuneSpace:
    """A nested config's parameters, named by their paths as in "model/layers/0"."""

    def __init__(self, config: Mapping[str, Any]) -> None:
        self._template = dict(config)
        self.parameters: dict[str, Parameter] = {}
        self._paths: dict[str, Path] = {}
        for path, leaf in _leaves(self._template):
            name = "/".join(map(str, path))
            try:
                if (parameter := _parameter(leaf)) is not None:
                    self.parameters[name], self._paths[name] = parameter, path
            except InputError as error:
                raise InputError(f"Parameter '{name}': {error}") from None

    def config_of(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """Lists are given whole, since Tune merges a suggestion into dicts only."""
        chosen = {path: params.get(name, _INACTIVE) for name, path in self._paths.items()}

        def filled(value: Any, path: Path) -> Any:
            if path in chosen:
                return chosen[path]
            if isinstance(value, dict):
                items = ((key, filled(item, (*path, key))) for key, item in value.items())
                return {key: item for key, item in items if item is not _INACTIVE}
            if type(value) in (list, tuple):
                return type(value)(filled(item, (*path, k)) for k, item in enumerate(value))
            return value

        config: dict[str, Any] = filled(self._template, ())
        return config

    def params_of(self, config: Mapping[str, Any]) -> dict[str, Any]:
        """The parameters that a user's config, nested or flat, gives a value."""
        params = {name: value for name, value in config.items() if name in self._paths}
        for name, path in self._paths.items():
            value: Any = config
            try:
                for key in path:
                    value = value[key]
            except KeyError, IndexError, TypeError:
                continue
            params[name] = value
        # A key that is nowhere in the space is passed on, to be refused by name.
        return params | {k: v for k, v in config.items() if k not in self._template and k not in self._paths}


_INACTIVE = object()
