"""What every searcher promises."""

import importlib.util
import json
import math
import random

import numpy as np
import pytest

import thalweg as tw
from thalweg.searchers.registry import SEARCHERS, searcher_class

# Options that keep the slow ones quick. A new searcher needs no line here unless it is slow too.
QUICK = {
    "spearmint": {"samples": 2, "burn_in": 5, "fantasies": 4},
    "eml": {"units": 48, "max_nodes": 5, "neighbourhoods": 1, "max_rounds": 3},
    "pesc": {"design": 10, "samples": 3},
    "slack": {"design": 10},
    "boom": {"samples": 6},
}
DESIGNS = {"random", "grid", "sobol", "lhs", "hammersley"}
PEERS = {name for name, entry in SEARCHERS.items() if entry.path.startswith("peers")}
SLOW_PEERS = {"smac", "nomad", "cobyla"}

MIXED = {
    "lr": tw.Float(1e-4, 1.0, log=True),
    "drop": tw.Float(0, 0.3, step=0.1),
    "units": tw.Int(8, 512, log=True),
    "layers": tw.Int(1, 9, step=2),
    "act": tw.Choice(["relu", "tanh", None]),
    "fixed": tw.Float(2.5, 2.5),
}
PLANE = {"x": tw.Float(-2, 3), "y": tw.Float(-2, 3)}


def mixed_value(p):
    return (math.log10(p["lr"]) + 2.7) ** 2 + abs(p["layers"] - 3) + p["drop"] + p["units"] / 500 + (p["act"] != "tanh")


def bowl(p):
    return (p["x"] - 1.7) ** 2 + 2 * (p["y"] + 0.9) ** 2


@pytest.fixture(params=[pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW_PEERS)) for name in SEARCHERS])
def name(request):
    if not all(map(importlib.util.find_spec, SEARCHERS[request.param].needs)):
        pytest.skip("needs the peers extra")
    return request.param


@pytest.fixture
def make(name):
    made = []

    def create(space, **settings):
        made.append(tw.create(name, space, **QUICK.get(name, {}), **settings))
        return made[-1]

    yield create
    for searcher in made:
        searcher.close()


def drive(searcher, objective, count=math.inf):
    while len(searcher.trials) < count and (trial := searcher.ask()) is not None:
        answer = objective(trial.params)
        searcher.tell(trial, *(answer if isinstance(answer, tuple) else [answer]))
    return [trial.params for trial in searcher.trials]


def distinct(points):
    return len({json.dumps(point) for point in points})


def test_points_are_valid_plain_new_and_repeatable_without_global_state(make):
    states = random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2]
    searcher = make(MIXED, budget=22, seed=3)
    points = drive(searcher, mixed_value)
    assert states == (random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2])
    assert distinct(points) == 22
    assert searcher.stop_reason == "budget"
    for p in points:
        assert type(p["lr"]) is float and 1e-4 <= p["lr"] <= 1.0
        assert type(p["units"]) is int and 8 <= p["units"] <= 512
        assert p["drop"] in (0.0, 0.1, 0.2, 0.3) and p["layers"] in (1, 3, 5, 7, 9) and p["fixed"] == 2.5
        assert p["act"] in ("relu", "tanh", None)
    assert drive(make(MIXED, budget=22, seed=3), mixed_value) == points
    assert drive(make(MIXED, budget=22, seed=4), mixed_value, 5) != points[:5]


def test_it_answers_however_many_are_pending_and_takes_results_in_any_order(make):
    searcher, rng = make(MIXED, budget=36, workers=4), random.Random(0)
    pending = [searcher.ask() for _ in range(14)]
    while pending:
        trial = pending.pop(rng.randrange(len(pending)))
        searcher.tell(trial, mixed_value(trial.params))
        pending += filter(None, [searcher.ask()])
    assert distinct(trial.params for trial in searcher.trials) == 36
    assert searcher.best.value == min(trial.value for trial in searcher.trials)


def test_a_finite_space_is_used_up_exactly(make):
    searcher = make({"a": tw.Int(0, 3), "b": tw.Choice([True, "x", 2.5])}, budget=50)
    assert distinct(drive(searcher, lambda p: p["a"])) == len(searcher.trials) == 12
    assert searcher.stop_reason == "exhausted"
    assert drive(make({"a": tw.Int(4, 4)}), lambda p: 0) == [{"a": 4}]


def test_failures_are_counted_and_never_win(make):
    bad = [math.nan, math.inf, None, ValueError("boom"), -math.inf]
    searcher = make(PLANE, budget=24)
    drive(searcher, lambda p: bad[n % 5] if (n := len(searcher.trials)) < 5 or n % 3 == 0 else bowl(p))
    assert sum(trial.status == "failed" for trial in searcher.trials) == 11
    assert searcher.best.value == bowl(searcher.best.params)
    hopeless = make(PLANE, budget=14)
    assert distinct(drive(hopeless, lambda p: None)) == 14 and hopeless.best is None


@pytest.mark.filterwarnings("error::RuntimeWarning:thalweg")
@pytest.mark.parametrize(
    "objective",
    [
        lambda p: 7.0,
        lambda p: float(int(p["x"])),
        lambda p: 1e12 + 1e12 * bowl(p),
        lambda p: 1e300 if p["x"] > 1 else p["y"],
    ],
    ids=["constant", "stepped", "1e12", "1e300"],
)
def test_awkward_values_break_no_algebra(make, name, objective):
    if name in PEERS and objective({"x": 2, "y": 0}) == 1e300:
        pytest.skip("the libraries overflow")
    assert distinct(drive(make(PLANE, budget=18), objective)) == 18


def test_the_start_point_comes_first_exactly(make, name):
    first = make({"lr": tw.Float(1e-4, 1, log=True, start=0.1), "n": tw.Int(1, 9, start=2)}).ask().params
    assert (first == {"lr": 0.1, "n": 2}) == (name != "hord")


def test_known_constraints_hold_for_every_point(make):
    space = {"x": tw.Float(-5, 5, start=5), "y": tw.Float(-5, 5), "k": tw.Int(1, 6), "s": tw.Int(1, 6)}
    searcher = make(space, budget=20, constraints=["(x - 1)**2 + y**2 <= 1", "s < k", lambda p: p["k"] != 4])
    points = drive(searcher, lambda p: p["x"] + p["y"] + p["k"] - p["s"])
    assert distinct(points) == 20
    assert all((p["x"] - 1) ** 2 + p["y"] ** 2 <= 1 and p["s"] < p["k"] != 4 for p in points)


ABILITIES = {
    "conditions": {"kind": tw.Choice(["a", "b"]), "x": tw.Float(0, 1), "only_a": tw.Int(1, 5, when={"kind": "a"})},
    "permutations": {"order": tw.Permutation(6), "x": tw.Float(0, 1)},
    "measured constraints": {"x": tw.Float(0, 1), "y": tw.Float(0, 1)},
}


@pytest.mark.parametrize("ability", ABILITIES)
def test_it_handles_an_ability_or_names_those_that_do(make, name, ability):
    measured = ability == "measured constraints"
    if ability not in searcher_class(name).handles and name != "auto":
        with pytest.raises(tw.InputError, match=f"cannot handle {ability}. Use one of: .*annealing"):
            make(ABILITIES[ability], measured=measured)
        return
    searcher = make(ABILITIES[ability], budget=18, measured=measured)
    points = drive(searcher, lambda p: (p["x"], [0.4 - p["x"]] if measured else None))
    assert distinct(points) == 18
    assert all(("only_a" in p) == (p.get("kind") == "a") for p in points)
    assert all(sorted(p.get("order", range(6))) == list(range(6)) for p in points)
    assert searcher.best.value == min(p["x"] for p in points if p["x"] >= 0.4 or not measured)


def test_a_restored_searcher_goes_on_point_for_point(make, name):
    if name in PEERS - {"nomad", "cobyla"}:
        pytest.skip("the library's random state cannot be restored")
    straight = drive(make(MIXED, budget=50), mixed_value)
    first, second = make(MIXED, budget=50), make(MIXED, budget=50)
    drive(first, mixed_value, 25)
    for trial in first.trials:
        second.tell(second.restore(*json.loads(json.dumps([trial.params, trial.notes]))), trial.value)
    second.state.update(json.loads(json.dumps(first.state)))
    assert drive(second, mixed_value) == straight


def test_it_beats_random_search_in_either_mode(make, name):
    """Random search gets this close in one run of ten, and both runs must."""
    if name in DESIGNS:
        pytest.skip("a design does not adapt; test_designs.py checks its spread")
    budget = {"annealing": 400, "genetic": 300, "cmaes": 200, "tpe": 100, "smac": 100, "nelder_mead": 250}.get(name, 70)
    volume = -math.log(0.9) * 5**4 / budget
    bar = math.sqrt(2 * volume) / math.pi  # the squared radius of a 4-ball of that volume

    def sphere(p):
        return float(np.sum((np.array(p["x"]) - [1.7, -0.9, 0.2, 2.1]) ** 2))

    for seed, (mode, sign) in enumerate({"min": 1, "max": -1}.items()):
        searcher = make({"x": tw.Float(-2, 3, size=4)}, budget=budget, seed=seed, mode=mode)
        while (trial := searcher.ask()) is not None and sphere(trial.params) >= bar:
            searcher.tell(trial, sign * sphere(trial.params))
        assert trial is not None
