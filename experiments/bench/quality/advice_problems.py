"""Problems whose faults are known, on which the advice is judged. The seed draws the whole problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from thalweg.searchers.space import Params, Space
from thalweg.searchers.space.parameters import Array, Choice, Float, Int

FAULTS = {
    "none": "nothing wrong",
    "natural": "best at a dropout of 0 and at 1 layer",
    "bound": "one optimum outside its range",
    "no_effect": "one parameter ignored",
    "short": "12 to 20 parameters",
}
FAULTY = "p0"  # the parameter that has the fault, if one does
NOISE = 0.05  # of half the problems, as a share of the way from the lowest value to the median

_NUMBERS = (
    Float(-3, 5),
    Float(1e-5, 1e-1, log=True),
    Float(0.1, 0.9),
    Int(4, 40),
    Int(16, 1024, log=True),
    Choice([8, 16, 32, 64, 128, 256]),
)
# What a loss makes of the squared distance from its optimum: a bowl, a cone, a basin in a plateau, and divergence.
_SHAPES: tuple[Callable[[float], float], ...] = (
    lambda square: square,
    lambda square: square**0.5,
    lambda square: 1 - np.exp(-square),
    lambda square: np.expm1(1.5 * square),
)


@dataclass(frozen=True)
class Built:
    """A problem, and what is known of it."""

    space: dict[str, Any]
    objective: Callable[[Params], float]
    mode: str
    is_noisy: bool
    regret: Callable[[Params], float]  # without noise, as a share of the way from the lowest value to the median


def build(fault: str, seed: int) -> Built:
    """Floats, log scales, integers and choices that interact; in some problems, a condition, noise or `mode=max`."""
    rng = np.random.default_rng([seed, list(FAULTS).index(fault)])
    count = rng.integers(12, 21) if fault == "short" else rng.integers(2, 6)
    numbers: dict[str, Any] = {f"p{k}": _NUMBERS[rng.integers(len(_NUMBERS))] for k in range(count)}
    optimum = rng.uniform(0.2, 0.8, count)
    if fault == "bound":
        optimum[0] = 0.5 + rng.choice([-1, 1]) * rng.uniform(0.7, 1.0)
    if fault == "natural":
        numbers |= {"dropout": Float(0, 0.6), "layers": Int(1, 6)}
        optimum = np.append(optimum, [-0.2, -0.2])
    mixing = np.diag(rng.uniform(0.4, 1, len(numbers)))
    free = slice(int(fault == "bound"), count)  # mixing would move an optimum that a bound holds back
    mixing[free, free] += 0.3 / np.sqrt(count) * rng.standard_normal(mixing[free, free].shape)
    if fault == "no_effect":
        mixing[:, 0] = 0

    space = dict(numbers)
    if rng.random() < 0.5:
        space["optimiser"] = Choice(["adam", "sgd", "lion"])
        if rng.random() < 0.5:
            space["nesterov"] = Float(0.5, 0.9, when={"optimiser": "sgd"})
    penalties = dict(zip(["adam", "sgd", "lion"], rng.permutation([0, 0.05, 0.1]), strict=True))
    shape = _SHAPES[rng.integers(len(_SHAPES))]

    def loss(params: Params) -> float:
        offset: Array = mixing @ ([p.to_unit(params[name]) for name, p in numbers.items()] - optimum)
        square = offset @ offset + 4 * (params.get("nesterov", 0.7) - 0.7) ** 2
        return float(shape(8 * (square + penalties.get(params.get("optimiser", ""), 0)) / max(len(numbers), 3)))

    whole = Space(space)
    usual = [loss(whole.decode(x)) for x in whole.sample(50, rng)]
    noise = NOISE * (np.median(usual) - min(usual)) * rng.integers(2)
    at_optimum = {name: p.from_unit(u) for (name, p), u in zip(numbers.items(), optimum, strict=True)}
    lowest = min(loss(at_optimum), *usual)
    mode = str(rng.choice(["min", "max"]))

    def objective(params: Params) -> float:
        value = loss(params) + noise * rng.standard_normal()
        return float(0.3 + value if mode == "min" else 0.9 - value)

    def regret(params: Params) -> float:
        return float((loss(params) - lowest) / (np.median(usual) - lowest))

    return Built(space, objective, mode, bool(noise), regret)
