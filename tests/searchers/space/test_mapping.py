import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from thalweg import Choice, Float, Int, Permutation
from thalweg.searchers.space import Space
from thalweg.searchers.space.mapping import mapped

UNIT = Float(0, 1)
ON = {"when": {"kind": "b"}}


@pytest.mark.parametrize(
    ("params", "space", "why", "nearest"),
    [
        ({"x": 0.5}, {"x": Float(0.1, 9, log=True)}, "", {"x": 0.5}),
        ({"x": 3.0}, {"x": Int(1, 5)}, "", {"x": 3}),
        ({"x": "a"}, {"x": Choice(["c", "a"])}, "", {"x": "a"}),
        ({"x": 0.5}, {"x": 0.5}, "", {"x": 0.5}),
        ({"x": 0.5}, {"x": UNIT, "n": Int(0, 9, start=0)}, "", {"x": 0.5, "n": 0}),
        ({"x": 0.5}, {"x": UNIT, "n": Int(0, 9, start=2, size=2)}, "", {"x": 0.5, "n": [2, 2]}),
        ({"kind": "a"}, {"kind": Choice(["a", "b"]), "n": Int(0, 9, **ON)}, "", {"kind": "a"}),
        ({"x": 0.5}, {"kind": Choice(["a", "b"], start="b"), "x": Float(0, 1, **ON)}, "", {"kind": "b", "x": 0.5}),
        ({"x": 1.04}, {"x": UNIT}, "x=1.04 is outside [0, 1]", {"x": 1.0}),
        ({"x": 1.06}, {"x": UNIT}, "x=1.06 is outside", None),
        ({"x": -1.0}, {"x": Float(1, 9, log=True)}, "x=-1.0 is outside", None),
        ({"x": 0.3}, {"x": Float(0, 1, step=0.25)}, "x=0.3 is outside", {"x": 0.25}),
        ({"x": "a"}, {"x": Choice(["b", "c"])}, "x='a' is outside", None),
        ({"x": [1, 0]}, {"x": Permutation(3)}, "is outside", None),
        ({"x": [1, 0]}, {"x": Int(0, 1, size=3)}, "is outside", None),
        ({"x": 0.5, "y": 0.9}, {"x": UNIT, "y": 0.1}, "y=0.9 is outside", {"x": 0.5, "y": 0.1}),
        ({"x": 0.5, "y": 0.9}, {"x": UNIT}, "y=0.9, which is now dropped", {"x": 0.5}),
        ({"x": 0.2}, {"x": UNIT, "y": UNIT}, "no value for 'y'", {"x": 0.2, "y": 0.5}),
        ({"kind": "a", "x": 0.5}, {"kind": Choice(["a", "b"]), "x": Float(0, 1, **ON)}, "inactive", {"kind": "a"}),
    ],
)
def test_each_kind_of_change(params, space, why, nearest):
    result = mapped(params, params, Space(space))
    assert repr(result.nearest) == repr(nearest)
    assert why in result.outside and bool(why) == bool(result.outside)
    assert result.params == (params if why else nearest)


def test_the_start_of_a_parameter_that_was_there_before_is_only_a_guess():
    assert mapped({"x": 0.2}, {"x", "y"}, Space({"x": UNIT, "y": Float(0, 1, start=0.1)})).outside


@st.composite
def spaces(draw):
    parameters = {"kind": Choice(["a", "b"])}
    for name in sorted(draw(st.sets(st.sampled_from("uvw")))):
        low, width = draw(st.integers(1, 4)), draw(st.integers(0, 4))
        options = {"start": draw(st.sampled_from([None, low])), "when": draw(st.sampled_from([None, ON["when"]]))}
        kinds = [
            Float(low, low + width, log=draw(st.booleans()), **options),
            Int(low, low + width, **options),
            Choice(range(low, low + width + 1), **options),
        ]
        parameters[name] = draw(st.sampled_from(kinds))
    return Space(parameters)


@given(spaces(), spaces(), st.integers(0, 99))
def test_a_point_is_inside_just_if_the_new_space_has_it_and_nothing_is_lost(old, new, seed):
    params = old.decode(old.sample(1, np.random.default_rng(seed))[0])
    assert mapped(params, old.parameters, old) == (params, "", params)

    active = {name: p for name, p in new.parameters.items() if not p.when or params["kind"] == "b"}
    had = {name: p.start for name, p in active.items() if name not in old.parameters and p.start} | params
    is_inside = had.keys() == active.keys() and all(p.holds(had[name]) for name, p in active.items())
    result = mapped(params, old.parameters, new)
    assert (not result.outside, result.params) == (is_inside, had)
    if result.nearest is not None:
        assert new.complete(result.nearest) == result.nearest
    described = Space.from_description(json.loads(json.dumps(new.describe())))
    assert mapped(params, old.parameters, described) == result
    if had == params:
        assert mapped(result.params, new.parameters, old) == (params, "", params)
