"""What scikit-learn's searches take as a grid or as distributions, as one of our spaces."""

import dataclasses
import functools
import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Any

import numpy as np

from thalweg.errors import InputError
from thalweg.searchers.space import Params, Space, ready_made
from thalweg.searchers.space.constraints.parser import parse
from thalweg.searchers.space.constraints.region import Constraint, holds, listed
from thalweg.searchers.space.constraints.residuals import names_in
from thalweg.searchers.space.foreign import as_parameter, from_distribution, is_foreign
from thalweg.searchers.space.parameters import Choice, Float, Int, Parameter, Permutation, Range
from thalweg.values import as_list, is_array

# A distribution without bounds is searched between these quantiles.
TAIL = 0.001
# One that can only be sampled is searched among this many draws.
DRAWS = 1000

_BRANCH = "alternative"


@dataclass(frozen=True, kw_only=True)
class _Quantiles(Range):
    """A SciPy distribution, spread evenly over its quantiles. With a step it is one of whole numbers."""

    distribution: Any

    @property
    def warped(self) -> bool:
        return True

    def plain(self) -> Range:
        return Int(round(self.low), round(self.high)) if self.step else Float(self.low, self.high)

    def _warp(self, value: Any) -> Any:
        if not self.step:
            return self.distribution.cdf(value)
        # A whole number's probability is spread over the half steps either side of it.
        whole = np.floor(value + 0.5)
        return self.distribution.cdf(whole - 1) + self.distribution.pmf(whole) * (value - whole + 0.5)

    def _unwarp(self, t: Any) -> Any:
        return np.clip(self.distribution.ppf(t), self.low, self.high)

    def level(self, k: int) -> Any:
        return round(super().level(k)) if self.step else super().level(k)


def _by_quantiles(distribution: Any) -> Parameter:
    if hasattr(table := getattr(distribution, "dist", distribution), "xk"):  # rv_discrete(values=...)
        shift = distribution.support()[0] - table.xk[0]
        return Choice(table.xk[table.pk > 0] + shift)
    low, high = map(float, distribution.ppf([TAIL, 1 - TAIL]))
    return _Quantiles(low, high, step=1 if hasattr(distribution, "pmf") else None, distribution=distribution)


def label_of(value: Any) -> str:
    """Its text, without the address that changes from one process to the next."""
    return re.sub(r" at 0x[0-9a-fA-F]+", "", " ".join(repr(value).split()))


def _is_plain(value: Any) -> bool:
    try:
        json.dumps(value.item() if isinstance(value, np.generic) else value)
    except TypeError, ValueError:
        return False
    return True


def _is_list(entry: Any) -> bool:
    return isinstance(entry, (list, tuple, range)) or (is_array(entry) and len(entry.shape) > 0)


def _parameter(entry: Any, seed: int) -> Parameter:
    if isinstance(entry, (Range, Choice, Permutation)):
        return entry
    if (translated := from_distribution(entry)) is not None:
        return translated
    if is_foreign(entry) or (isinstance(entry, tuple) and len(entry) == 3 and "log-uniform" in map(str, entry)):
        return as_parameter(entry)  # refuses it with a hint
    if hasattr(entry, "ppf"):
        return _by_quantiles(entry)
    if hasattr(entry, "rvs"):
        state = np.random.RandomState(seed % 2**32)
        return Choice([entry.rvs(random_state=state) for _ in range(DRAWS)])
    if _is_list(entry) or isinstance(entry, (Set, Iterator)):
        return Choice(entry)
    return Choice([entry])


def _parameters(entries: Mapping[str, Any], seed: int) -> dict[str, Parameter]:
    parameters = {}
    for name, entry in entries.items():
        try:
            parameters[name] = _parameter(entry, seed)
        except InputError as error:
            raise InputError(f"Parameter '{name}': {error}") from None
    return parameters


_READY_MADE = {
    "LGBMModel": ready_made.lightgbm,
    "XGBRFClassifier": None,  # XGBoost's forests take no learning rate
    "XGBRFRegressor": None,
    "XGBModel": ready_made.xgboost,
    "BaseHistGradientBoosting": ready_made.hist_gradient_boosting,
    "ForestClassifier": ready_made.random_forest,
    "ForestRegressor": ready_made.random_forest,
}


def ready_made_space(estimator: Any, prefix: str = "") -> dict[str, Parameter] | None:
    """That of the estimator, or of the one that it wraps or that ends its pipeline."""
    if known := [kind.__name__ for kind in type(estimator).__mro__ if kind.__name__ in _READY_MADE]:
        space = make() if (make := _READY_MADE[known[0]]) else {}
        whens = {name: {prefix + key: v for key, v in (each.when or {}).items()} for name, each in space.items()}
        return {
            prefix + name: dataclasses.replace(each, when=whens[name] or None) for name, each in space.items()
        } or None
    if steps := getattr(estimator, "steps", None):
        return ready_made_space(steps[-1][1], f"{prefix}{steps[-1][0]}__")
    own = estimator.get_params(deep=False) if hasattr(estimator, "get_params") else {}
    inner = next((name for name in ("estimator", "regressor") if own.get(name) is not None), None)
    return ready_made_space(own[inner], f"{prefix}{inner}__") if inner else None


class EstimatorSpace:
    """One dict of parameters, or a list of dicts that are alternatives and never mix.

    In `parameters`, a Choice picks the alternative, and the names of the k-th start with "k:".
    """

    def __init__(self, given: Any, seed: int) -> None:
        dicts = [given] if isinstance(given, Mapping) else as_list(given)
        if not dicts or not all(isinstance(entries, Mapping) for entries in dicts):
            raise InputError(f"SearchCV takes a dict of parameters, or a list of such dicts, not {given!r:.80}.")
        self._given = dicts
        self.labelled: dict[str, dict[str, Any]] = {}
        self.alternatives = [_parameters(entries, seed) for entries in dicts]
        self._single = len(dicts) == 1 and bool(dicts[0])
        self.parameters = self.alternatives[0] if self._single else self._joined()

    def _joined(self) -> dict[str, Parameter]:
        joined: dict[str, Parameter] = {_BRANCH: Choice(range(len(self.alternatives)), ordered=False)}
        for k, parameters in enumerate(self.alternatives):
            for name, parameter in parameters.items():
                when = {f"{k}:{parent}": wanted for parent, wanted in (parameter.when or {}).items()}
                joined[f"{k}:{name}"] = dataclasses.replace(parameter, when={_BRANCH: k, **when})
        return joined

    def named_for_a_journal(self) -> dict[str, Parameter]:
        """`parameters`, with a label in the place of each choice that JSON cannot hold, such as an estimator."""
        named = dict(self.parameters)
        for name, parameter in named.items():
            if isinstance(parameter, Choice) and not all(map(_is_plain, parameter.values)):
                self.labelled[name] = {f"{k}: {label_of(value)}": value for k, value in enumerate(parameter.values)}
                named[name] = dataclasses.replace(parameter, values=list(self.labelled[name]))
        return named

    def candidate(self, params: Params) -> Params:
        """A point of `parameters` under the estimator's own names, and with its own objects."""
        params = {name: self.labelled[name][v] if name in self.labelled else v for name, v in params.items()}
        if self._single:
            return params
        return {name.partition(":")[2]: value for name, value in params.items() if name != _BRANCH}

    def grid(self) -> list[dict[str, list[Any]]] | None:
        """The alternatives as ParameterGrid takes them, if they hold nothing but lists."""
        if not all(_is_list(entry) for entries in self._given for entry in entries.values()):
            return None
        return [{name: list(entry) for name, entry in entries.items()} for entries in self._given]

    def constraints(self, given: Constraint | Sequence[Constraint] | None) -> list[Constraint]:
        """Constraints on the estimator's names as constraints on `parameters`."""
        constraints = listed(given)
        if self._single:
            return constraints
        return [self._on_alternatives(constraint) for constraint in constraints]

    def _on_alternatives(self, constraint: Constraint) -> Callable[[Params], Any]:
        if not isinstance(constraint, str):
            function = constraint
            return functools.wraps(function)(lambda params: function(self.candidate(params)))
        # A comparison holds in an alternative that lacks a name in it, as it does for an inactive parameter.
        trees, refusal = {}, None
        for k, parameters in enumerate(self.alternatives):
            try:
                space = Space(parameters)
                trees[k] = (parse(constraint, space), space)
            except InputError as error:
                refusal = refusal or error
        if refusal and not trees:
            raise refusal

        def allows(params: Params) -> bool:
            if params[_BRANCH] not in trees:
                return True
            tree, space = trees[params[_BRANCH]]
            return holds([tree], names_in(tree), space, self.candidate(params))

        return allows
