import dataclasses
import enum
import functools
import itertools
import json
import math
import operator
import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import thalweg as tw
from thalweg.experiments.config.spaces.space_file import space_from
from thalweg.searchers.space import Space
from thalweg.searchers.space.constraints.region import Region


def levels_of(choice):
    space = Space({"c": choice})
    return [space.decode(x)["c"] for x in space.every_point()], not space.categorical[0]


@pytest.mark.parametrize(
    ("choice", "levels", "ordered"),
    [
        (tw.Choice([64, 16, 32.5, math.inf]), [16, 32.5, 64, math.inf], True),
        (tw.Choice([64, 16, 32], ordered=True), [16, 32, 64], True),
        (tw.Choice([64, 16, 32], ordered=False), [64, 16, 32], False),
        (tw.Choice(["small", "medium", "large"], ordered=True), ["small", "medium", "large"], True),
        (tw.Choice(["small", "medium", "large"]), ["small", "medium", "large"], False),
        (tw.Choice([True, False]), [True, False], False),
        (tw.Choice([2, None, 1]), [2, None, 1], False),
        (tw.Choice([2, math.nan, 1]), [2, math.nan, 1], False),
    ],
)
def test_numbers_are_ranked_and_other_values_stay_as_typed(choice, levels, ordered):
    assert levels_of(choice) == (levels, ordered)


def test_the_description_keeps_the_typed_order_and_has_no_new_key():
    described = Space({"c": tw.Choice([64, 16, 32])}).describe()["c"]
    assert set(described) == {"type", "values"}
    assert list(described["values"]) == [64, 16, 32]


def test_conditions_and_constraints_see_the_values_of_a_ranked_choice():
    space = Space({"c": tw.Choice([64, 16, 32]), "x": tw.Float(0, 1, when={"c": 64})})
    points = Region(space, "c >= 32").sample(50, np.random.default_rng(0))
    assert {(params["c"], "x" in params) for params in map(space.decode, points)} == {(64, True), (32, False)}
    assert space.parameters["c"].index(16) == 1


class Colour(enum.Enum):
    RED = 1
    BLUE = 2


class Counter:
    def __init__(self, limit):
        self.limit, self.seen = limit, []


@dataclasses.dataclass
class Settings:
    tags: set


AWKWARD = {
    "number keys": [{0: 1, 1: 1}, {0: 1, 1: 5}, {"0": 1, "1": 5}],
    "infinity": [1.0, math.inf, -math.inf, math.nan, None, "inf"],
    "tuples": [{"sizes": (8, 8)}, {"sizes": [8, 8]}, (1,), (1.0,), [1], (True,)],
    "arrays": [np.array([0.5, 0.5]), np.array([0.1, 0.9]), [0.1, 0.9]],
    "rows": np.eye(2),
    "code": [int, math.sin, np.tanh, lambda x: x, lambda x: -x, functools.partial(max, 1), "int"],
    "objects": [Colour.RED, Colour.BLUE, Path("a"), {"x", "y", "z"}, Settings({"p", "q", "r"}), b"a", 1j],
    "alike": [Counter(1), Counter(1), Counter(2)],
    "ones": [1, 1.0, True, "1"],
}


@pytest.mark.parametrize("values", AWKWARD.values(), ids=AWKWARD)
@pytest.mark.parametrize("size", [None, 1])
def test_each_value_comes_back_from_json_as_it_was_given(values, size):
    space = Space({"c": tw.Choice(values, size=size)})
    rebuilt = space_from(json.loads(json.dumps(space.describe(), allow_nan=False)))
    points = list(space.every_point())
    assert len(points) == len(values) == rebuilt.levels[0]
    for x in points:
        params = space.decode(x)
        stored = json.loads(json.dumps(space.stored(params), allow_nan=False))
        assert repr(space.restored(stored)) == repr(space.complete(stored)) == repr(params)
        assert space.encode(space.restored(stored)) == x
        assert rebuilt.complete(stored) == stored


def test_the_description_is_the_same_in_another_process():
    program = f"from {__name__} import *; print(json.dumps(Space(awkward_space()).describe()))"
    environment = os.environ | {"PYTHONHASHSEED": "7", "PYTHONPATH": os.pathsep.join(sys.path)}
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment)
    assert json.loads(printed) == Space(awkward_space()).describe()


def awkward_space():
    space = {name: tw.Choice(values, start=values[1]) for name, values in AWKWARD.items()}
    return space | {"set": tw.Choice({"a", "b", "c"}), "x": tw.Float(0, 1, when={"code": {int, math.sin, "int"}})}


def test_older_journals_hold_null_for_infinity_and_lists_for_tuples():
    space = Space({"norm": tw.Choice([1.0, math.inf]), "sizes": tw.Choice([(8, 8), (16,)])})
    assert space.restored({"norm": None, "sizes": [16]}) == {"norm": math.inf, "sizes": (16,)}
    # The report of a resumed run reads the older header, and trials of both kinds.
    older = space_from({"norm": {"type": "choice", "values": [1.0, None]}})
    assert older.encode({"norm": "inf"}) == older.encode({"norm": None}) != older.encode({"norm": 1.0})


def test_changing_a_trials_parameters_leaves_the_space_alone():
    space = Space({"c": tw.Choice([{"sizes": [8], "prior": np.ones(2)}])})
    value = tw.create("random", space).ask().params["c"]
    value["sizes"].clear()
    value.pop("prior")[:] = 0
    assert repr(space.decode(np.empty(0))) == repr({"c": {"sizes": [8], "prior": np.ones(2)}})


def test_an_own_copy_has_new_objects_and_shares_what_cannot_or_should_not_be_copied():
    counter = Counter(1)
    shared = [Counter, len, math, threading.Lock(), object(), Colour.RED, np.broadcast_to(0.0, (10**9,))]
    space = Space({"counter": counter, "shared": tw.Choice([shared])})
    own = space.own_copy(space.decode(np.empty(0)))
    own["counter"].seen.append(1)
    assert counter.seen == []
    assert own["shared"] is not shared and all(map(operator.is_, own["shared"], shared, strict=True))


def test_a_long_choice_is_not_compared_value_by_value():
    comparisons = []

    class Name(str):
        __hash__ = str.__hash__

        def __eq__(self, other):
            comparisons.append(other)
            return str.__eq__(self, other)

    result = tw.minimize(lambda p: int(p["c"]), {"c": tw.Choice([Name(k) for k in range(8000)])}, budget=12)
    assert len(result.trials) == 12 and len(comparisons) < 8000


def test_a_long_choice_has_few_features_that_keep_its_values_about_equally_far_apart():
    space = Space({"c": tw.Choice([str(k) for k in range(8000)])})
    features = space.features(np.array(list(itertools.islice(space.every_point(), 300))))
    distances = pdist(features, "sqeuclidean")
    assert features.shape[1] == len(space.feature_axes) < 100
    assert distances.mean() == pytest.approx(0.5, abs=0.01) and distances.min() > 0.15


@pytest.mark.parametrize(
    ("values", "constraint", "allowed"),
    [
        ([(8, 8), (16,), (8, -4)], "c != (8, 8)", [(16,), (8, -4)]),
        ([(8, 8), (16,), (8, -4)], "c in [(16,), [8, -4]]", [(16,), (8, -4)]),
        ([np.ones(2), np.zeros(2)], "c == [0, 0]", [np.zeros(2)]),
        ([int, float, None], "c != 'int'", [float, None]),
        ([None, 5, 10], "c != 5", [None, 10]),
    ],
)
def test_a_constraint_compares_a_choices_value_whole(values, constraint, allowed):
    space = Space({"c": tw.Choice(values)})
    points = np.array(list(space.every_point()))
    inside = points[Region(space, constraint).contains(points)]
    assert repr([space.decode(x)["c"] for x in inside]) == repr(allowed)


def test_a_constraint_cannot_reach_into_a_choices_value():
    with pytest.raises(tw.InputError, match="compared whole"):
        Region(Space({"c": tw.Choice([(8, 8), (16,)])}), "c[0] != 8")
