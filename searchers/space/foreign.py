"""Converts other space entries to parameters: constants, and other libraries' distributions.

Those libraries are recognised by class name, so none of them is imported.
"""

import math
from collections.abc import Iterator, Mapping, Set
from typing import Any

from thalweg.errors import InputError
from thalweg.searchers.space.parameters import Choice, Float, Int, Normal, Parameter, Permutation, Range, multiple
from thalweg.values import as_number, as_scalar, is_array, is_frame

_KINDS = "Use Float(low, high), Int(low, high), Choice([...]) or a constant."
_HINTS = {
    "hyperopt": "It is Hyperopt's. Write hp.uniform(label, a, b) as Float(a, b), hp.loguniform(label, a, b) as "
    "Float(exp(a), exp(b), log=True), hp.quniform with step=, and hp.choice as Choice([...]).",
    "skopt": "It is scikit-optimize's. Write Real as Float, Integer as Int, Categorical as Choice, "
    "and prior='log-uniform' as log=True.",
    **dict.fromkeys(("ConfigSpace", "nevergrad", "ax", "syne_tune", "flaml", "keras_tuner"), _KINDS),
}


def as_parameter(value: Any) -> Parameter:
    """The parameter that an entry of a space stands for. The error's text goes after the entry's name."""
    if isinstance(value, (Range, Choice, Permutation)):
        return value
    if (translated := from_distribution(value)) is not None:
        return translated
    if isinstance(value, range):
        return Choice(value)
    value = as_scalar(value)
    if hint := _why_no_constant(value):
        raise InputError(hint)
    return Choice([value])


def from_distribution(value: Any) -> Parameter | None:
    """Our form of a distribution of SciPy, Optuna or Ray Tune. None if it is not one, or if we have no such form."""
    library = _library_of(value)
    if library == "scipy" and hasattr(value, "dist") and hasattr(value, "support"):
        return _from_scipy(value)
    if library == "optuna":
        return _from_optuna(value)
    if library == "ray":
        return _from_tune(value)
    if isinstance(value, Mapping) and list(value) == ["grid_search"]:
        return Choice(value["grid_search"])
    return None


def is_foreign(value: Any) -> bool:
    """Whether it is an object of another tool for tuning."""
    return _library_of(value) in ("optuna", "ray", *_HINTS)


def _library_of(value: Any) -> str:
    return str(type(value).__module__).partition(".")[0]


def _from_scipy(frozen: Any) -> Parameter | None:
    family = frozen.dist.name
    low, high = map(float, frozen.support())
    if family == "uniform":
        return Float(low, high)
    if family in ("loguniform", "reciprocal"):
        return Float(low, high, log=True)
    if family == "randint":
        return Int(low, high)
    if family == "norm":
        return Normal.covering(float(frozen.mean()), float(frozen.std()))
    return None


def _from_optuna(distribution: Any) -> Parameter | None:
    kinds = {kind.__name__ for kind in type(distribution).__mro__}
    if "CategoricalDistribution" in kinds:
        return Choice(distribution.choices)
    if not kinds & {"IntDistribution", "FloatDistribution"}:
        return None
    kind = Int if "IntDistribution" in kinds else Float
    return kind(distribution.low, distribution.high, log=distribution.log, step=distribution.step)


def _from_tune(domain: Any) -> Parameter | None:
    kind = type(domain).__name__
    if kind == "Categorical":
        return Choice(domain.categories)
    return from_tune_numbers(domain) if kind in ("Float", "Integer") else None


def from_tune_numbers(domain: Any) -> Parameter:
    """One of Tune's Float and Integer domains, with Tune's own rules for its edges."""
    sampler, step = domain.get_sampler(), None
    if type(sampler).__name__ == "Quantized":
        sampler, step = sampler.get_sampler(), sampler.q
    shape = type(sampler).__name__.lstrip("_")
    if shape == "Normal":
        return Normal.covering(sampler.mean, sampler.sd, step=step and float(step))
    low, high, log = domain.lower, domain.upper, shape == "LogUniform"
    whole = type(domain).__name__ == "Integer"
    if whole and step in (None, 1):  # the upper end is excluded, unless the step is over 1
        if high <= low:
            raise InputError(f"randint({low}, {high}) is empty, since its upper end is excluded.")
        return Int(low, high - 1, log=log)
    if step is None:
        return Float(low, high, log=log)
    low = multiple(math.ceil(low / step - 1e-9), step)
    high = multiple(math.floor(high / step + 1e-9), step)
    return (Int if whole else Float)(low, high, log=log, step=step)


def _why_no_constant(value: Any) -> str | None:
    """A hint for a value that may have been meant as something to search."""
    if value is None or isinstance(value, (str, int, float)) or is_frame(value):
        return None
    if isinstance(value, type):
        return _KINDS if issubclass(value, (Range, Choice, Permutation)) else None
    if isinstance(value, Mapping):
        return f"A space is flat: name its parts like 'model.depth'. {_KINDS} A constant dict is Choice([{{...}}])."
    if isinstance(value, (list, tuple, Set, Iterator)) or (is_array(value) and len(value.shape)):
        return _hint_for_list(value)
    library = _library_of(value)
    if library in _HINTS:
        return _HINTS[library]
    if is_foreign(value) or any(hasattr(value, sign) for sign in ("rvs", "sample", "low", "bounds")):
        return f"A distribution of this kind cannot be searched. {_KINDS}"
    return None


def _hint_for_list(items: Any) -> str:
    otherwise = "Choice([...]) to choose among its items, or Choice([[...]]) to pass it whole."
    if not isinstance(items, (list, tuple)) or len(items) < 2 or any(as_number(end) is None for end in items[:2]):
        return f"Use {otherwise}"
    if not all(isinstance(word, str) for word in items[2:]):
        return f"Use {otherwise}"
    low, high = map(as_scalar, items[:2])
    kind = "Int" if isinstance(low, int) and isinstance(high, int) and (low, high) != (0, 1) else "Float"
    log = ", log=True" if any("log" in word for word in items[2:]) else ""
    return f"Use {kind}({low}, {high}{log}) for a range, {otherwise}"
