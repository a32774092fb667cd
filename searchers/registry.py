"""Searchers by name. Each loads on first use, so a missing extra matters only to those who ask for it."""

import functools
import importlib
import importlib.util
import inspect
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from thalweg.errors import InputError, unknown
from thalweg.searchers.base import Searcher
from thalweg.searchers.objectives import Objectives
from thalweg.searchers.space import Space
from thalweg.searchers.space.constraints.region import Constraint

DEFAULT_BUDGET = 100  # trials, for each way in that is given no number


class Entry(NamedTuple):
    path: str
    summary: str
    needs: tuple[str, ...] = ()  # modules from the `peers` extra


SEARCHERS = {
    "auto": Entry("methods.auto.searcher.Auto", "Gaussian process with local refinement; the default"),
    "snowpac": Entry("methods.snowpac.searcher.Snowpac", "trust region on quadratic models"),
    "hord": Entry("methods.hord.Hord", "cubic RBF with dynamic coordinate search"),
    "hord_isp": Entry("methods.hord.HordIsp", "hord from a start point"),
    "prosrs": Entry("methods.prosrs.Prosrs", "RBF regression and a zoom tree, for noise and batches"),
    "gp": Entry("methods.classic.ClassicGP", "Gaussian process with EI, PI, LCB or Thompson sampling"),
    "spearmint": Entry("methods.spearmint.Spearmint", "EI averaged over sampled hyperparameters"),
    "gp_lp": Entry("methods.local_penalisation.LocalPenalisation", "batches by local penalisation"),
    "scbo": Entry("methods.scbo.Scbo", "Thompson sampling in a trust region"),
    "pesc": Entry("methods.pesc.searcher.Pesc", "entropy search under measured constraints"),
    "slack": Entry("methods.slack.searcher.Slack", "augmented Lagrangian for measured constraints"),
    "eml": Entry("methods.eml.searcher.Eml", "neural surrogate inside a MILP"),
    "boom": Entry("methods.boom.Boom", "block-coordinate search with momentum"),
    "nelder_mead": Entry("methods.nelder_mead.NelderMead", "simplex search"),
    "annealing": Entry("methods.annealing.Annealing", "simulated annealing"),
    "genetic": Entry("methods.genetic.Genetic", "genetic algorithm"),
    "random": Entry("methods.designs.Random", "uniform draws"),
    "grid": Entry("methods.designs.Grid", "full grid"),
    "sobol": Entry("methods.designs.Sobol", "Sobol sequence"),
    "lhs": Entry("methods.designs.LatinHypercube", "Latin hypercube"),
    "hammersley": Entry("methods.designs.Hammersley", "Hammersley set"),
    "tpe": Entry("peers.optuna_samplers.Tpe", "Optuna's TPE", ("optuna",)),
    "cmaes": Entry("peers.optuna_samplers.CmaEs", "Optuna's CMA-ES", ("optuna", "cmaes")),
    "smac": Entry("peers.smac_forest.Smac", "SMAC3's random forest", ("smac",)),
    "nomad": Entry("peers.direct_search.Nomad", "NOMAD's mesh adaptive direct search", ("PyNomad",)),
    "cobyla": Entry("peers.direct_search.Cobyla", "SciPy's COBYLA"),
}


# The classes that take these searchers' places when there are several objectives.
FOR_SEVERAL = {"auto": "methods.front.FrontSearch", "genetic": "methods.nsga.Nsga2"}


def searcher_class(name: str, several: bool = False) -> type[Searcher]:
    if name not in SEARCHERS:
        raise unknown("searcher", name, SEARCHERS)
    path = FOR_SEVERAL[name] if several and name in FOR_SEVERAL else SEARCHERS[name].path
    module, _, attribute = path.rpartition(".")
    found: type[Searcher] = getattr(importlib.import_module(f"thalweg.searchers.{module}"), attribute)
    return found


def abilities(name: str) -> frozenset[str]:
    """What a searcher copes with, itself or through a class that takes its place."""
    handles = searcher_class(name).handles | searcher_class(name, several=True).handles
    return handles | {"permutations"} if name == "auto" else handles


def refusal(kind: type[Searcher], ability: str) -> InputError:
    """The error for a searcher that lacks an ability, naming those that have it."""
    name = next((name for name in SEARCHERS if searcher_class(name) is kind), kind.__name__)
    able = ", ".join(name for name in SEARCHERS if ability in abilities(name))
    return InputError(f"The searcher '{name}' cannot handle {ability}. Use one of: {able}.")


def options_of(kind: type) -> dict[str, Any]:
    """The keyword options of a searcher or a scheduler and of its bases, with their defaults."""
    return {
        name: parameter.default
        for base in reversed(kind.__mro__[:-1])
        for name, parameter in inspect.signature(getattr(base, "__init__")).parameters.items()  # noqa: B009
        if parameter.kind is parameter.KEYWORD_ONLY
    }


def create(
    searcher: str | type[Searcher] | Mapping[str, Any] = "auto",
    space: Mapping[str, Any] | Space | None = None,
    *,
    budget: int = DEFAULT_BUDGET,
    seed: int = 0,
    mode: str | Sequence[str] = "min",
    worst: Sequence[float | None] | None = None,
    constraints: Constraint | Sequence[Constraint] = (),
    measured: bool = False,
    noisy: bool = False,
    workers: int = 1,
    time_budget: float | None = None,
    **options: Any,
) -> Searcher:
    """Makes a searcher for a loop of your own. `create(space)` gives the default one.

    Args:
        searcher: A method's name, or a `Searcher` class.
        space: A dict from names to parameters.
        budget: How many trials it will ask for.
        seed: The seed of its random numbers.
        mode: "min" or "max", or a list with one for each objective.
        constraints: Conditions on the parameters that no trial breaks, as text or functions.
        noisy: Whether a point may be asked twice.
        workers: How many trials will run at once.
        worst: For each of several objectives, the worst value of interest.
        measured: Announces that results will carry measured constraints, so that a searcher that cannot use them says
            so now.
        time_budget: The seconds that the search has. With it, `auto` weighs what trials cost.
        **options: The method's own options.

    Returns:
        A searcher, with `ask` and `tell`.

    Example:
        ```python
        import thalweg as tw

        searcher = tw.create("auto", {"x": tw.Float(-1, 1)}, budget=10)
        while (trial := searcher.ask()) is not None:
            searcher.tell(trial, trial.params["x"] ** 2)
        print(searcher.best.params)
        ```
    """
    if isinstance(searcher, Mapping):
        space = searcher
        searcher = "auto"
    space = space if isinstance(space, Space) else Space(space or {})
    objectives = Objectives.of(mode, worst)
    if searcher == "auto" and space.permutations:
        searcher = "annealing" if workers == 1 and not objectives.several else "genetic"
    kind = searcher_class(searcher, objectives.several) if isinstance(searcher, str) else searcher
    if isinstance(searcher, str) and not all(map(importlib.util.find_spec, SEARCHERS[searcher].needs)):
        raise InputError(f"The searcher '{searcher}' needs an extra. In Thalweg's folder: pip install '.[peers]'")
    needs = {"conditions": space.conditional, "permutations": space.permutations, "measured constraints": measured}
    needs["several objectives"] = objectives.several
    for ability, needed in needs.items():
        if needed and ability not in kind.handles:
            raise refusal(kind, ability)
    defaults = options_of(kind)
    for name, value in options.items():
        if name not in defaults:
            raise unknown(f"option of the searcher '{searcher}':", name, defaults)
        _check_type(name, value, defaults[name])
    common = {"budget": budget, "seed": seed, "mode": mode, "noisy": noisy, "workers": workers}
    made = kind(space, constraints=constraints, **common, **options)  # type: ignore[arg-type]
    made.objectives, made.time_budget = objectives, time_budget  # a user's own class need not know these keywords
    made.refusal = functools.partial(refusal, kind)
    return made


def _check_type(name: str, value: Any, default: Any) -> None:
    expected = {bool: (bool,), int: (int,), float: (int, float), str: (str,)}.get(type(default))
    if expected and not isinstance(value, expected):
        raise InputError(f"The searcher's option {name} takes a value like {default!r}, not {value!r}.")
