import itertools
import json
import math
import shlex
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jinja2.utils import htmlsafe_json_dumps
from scipy.stats import mannwhitneyu

import thalweg as tw
from thalweg.experiments.analysis.advice.improvement import CHANCE, _are_lower
from thalweg.experiments.runs.record import Record

UNIT = tw.Float(0, 1)


def advised(objective, space, searcher="random", budget=40, **options):
    result = tw.minimize(objective, space, searcher, budget, **options)
    return {(piece["kind"], piece["parameter"]) for piece in result.advice}


def bowl(params):
    return (params["y"] - 0.4) ** 2


@pytest.mark.parametrize(("searcher", "mode"), [("auto", "min"), ("random", "max")])
@pytest.mark.parametrize(
    ("parameter", "optimum", "words"),
    [
        (tw.Float(1e-5, 1e-2, log=True), 0.1, "upper bound of x, 0.01."),
        (tw.Int(20, 200), 5, "lower bound of x, 20."),
        (tw.Choice([64, 16, 32]), 256, "upper bound of x, 64."),
    ],
)
def test_an_optimum_outside_the_range_names_its_bound(searcher, mode, parameter, optimum, words):
    def objective(p):
        return (0.1 * math.log(p["x"] / optimum) ** 2 + bowl(p)) * (1 if mode == "min" else -1)

    (piece,) = tw.minimize(objective, {"x": parameter, "y": UNIT}, searcher, 30, mode=mode).advice
    assert (piece["kind"], piece["parameter"]) == ("bound", "x") and words in piece["text"]


@pytest.mark.parametrize("searcher", ["auto", "random"])
def test_an_optimum_near_a_bound_but_inside_it_gets_no_advice(searcher):
    assert advised(lambda p: (p["x"] - 0.88) ** 2 + bowl(p), {"x": UNIT, "y": UNIT}, searcher) == set()


@pytest.mark.parametrize(
    ("name", "parameter", "slope", "is_natural"),
    [
        ("model.dropout", UNIT, 1, True),
        ("subsample", UNIT, -1, True),
        ("weight_decay", tw.Float(1e-5, 0.5), 1, True),
        ("layers", tw.Int(1, 8), 0.1, True),
        ("offset", UNIT, 1, False),
        ("dropout", tw.Float(0.2, 0.8), 1, False),
        ("gamma", tw.Float(0.1, 1, log=True), -1, False),
    ],
)
def test_a_bound_with_nothing_beyond_it_is_left_alone(name, parameter, slope, is_natural):
    given = advised(lambda p: slope * p[name] + bowl(p), {name: parameter, "y": UNIT})
    assert given == (set() if is_natural else {("bound", name)})


def test_a_constraint_that_holds_the_best_back_is_not_taken_for_a_bound():
    space = {"x": UNIT, "y": UNIT}
    assert advised(lambda p: bowl(p) - p["x"], space, constraints="x <= 0.9") == set()
    assert advised(lambda p: (bowl(p) - p["x"], [p["x"] - 0.9]), space) == set()


@pytest.mark.parametrize("searcher", ["auto", "random"])
@pytest.mark.parametrize("parameter", [UNIT, tw.Int(1, 99, log=True), tw.Choice(["a", "b", "c"])])
def test_an_ignored_parameter_is_named(searcher, parameter):
    assert advised(bowl, {"x": parameter, "y": UNIT}, searcher, 30) == {("no_effect", "x")}


@pytest.mark.parametrize(
    "objective",
    [
        lambda p: bowl(p) + 0.01 * (p["x"] - 0.5) ** 2,
        lambda p: (p["x"] - 0.5) * (p["y"] - 0.5),
        lambda p: bowl(p) if p["x"] < 0.7 else math.nan,
        lambda p: (bowl(p), [p["x"] - 0.7]),
        lambda p: np.random.default_rng(int(1e9 * p["x"])).normal(),
    ],
    ids=["weak", "interacts", "fails", "constrained", "noise hides all"],
)
def test_a_parameter_that_may_matter_in_any_way_is_not_called_idle(objective):
    assert ("no_effect", "x") not in advised(objective, {"x": UNIT, "y": UNIT})


def test_with_several_objectives_a_parameter_is_idle_only_for_all_and_a_trade_off_crowds_no_bound():
    given = advised(lambda p: [bowl(p) - p["x"], p["x"]], {"x": UNIT, "y": UNIT, "z": UNIT}, mode=["min", "min"])
    assert given == {("no_effect", "z")}


def test_a_conditional_parameter_is_judged_where_it_is_active():
    when = {"kind": "a"}
    space = {"kind": tw.Choice(["a", "b"]), "x": tw.Float(1, 2, when=when), "z": tw.Float(0, 1, when=when), "y": UNIT}
    assert advised(lambda p: bowl(p) - p.get("x", 0.9), space, budget=60) == {("bound", "x"), ("no_effect", "z")}


def test_a_constant_objective_gets_one_piece_of_advice():
    assert advised(lambda p: 1.0, {"x": UNIT, "y": UNIT}) == {("no_effect", None)}


def test_a_search_cut_short_is_still_improving_and_a_converged_one_is_not():
    def sphere(p):
        return sum((x - 0.27) ** 2 for x in p.values())

    assert advised(sphere, {f"x{k}": UNIT for k in range(12)}, "auto", 40) == {("still_improving", None)}
    assert advised(sphere, {"x": UNIT, "y": UNIT}, "auto", 40) == set()


@pytest.mark.parametrize(
    ("values", "options", "text"),
    [
        (
            range(40),
            {"mode": "max"},
            "the last 12 trials took the best value from 27 to 39. Go on with a larger budget.",
        ),
        ([1e9] * 7 + list(range(33, 0, -1)), {}, "from 13 to 1."),
        (range(40), {"mode": "max", "target": 35}, None),
        ([5, 6, 7] * 13 + [0], {}, None),
        ([5, 6, 7] * 10 + [1] + [2] * 9, {}, "from 5 to 1."),
    ],
    ids=["steady", "after divergence", "reached its target", "one lucky trial", "a late leap"],
)
def test_what_counts_as_still_improving(values, options, text):
    results = iter(values)
    advice = tw.minimize(lambda p: next(results), {"x": UNIT}, "random", 40, **options).advice
    texts = [piece["text"] for piece in advice if piece["kind"] == "still_improving"]
    assert text in texts[0] if text else texts == []


def test_a_front_that_keeps_growing_is_still_improving():
    steps = itertools.count()
    given = advised(lambda p: [-(k := next(steps)), p["x"] - k], {"x": UNIT}, mode=["min", "min"])
    assert ("still_improving", None) in given


@given(st.integers(0, 10**6), st.integers(4, 30))
def test_the_rank_test_agrees_with_scipy(seed, count):
    later, earlier = np.random.default_rng(seed).normal([[0], [0.8]], size=(2, count))
    chance = mannwhitneyu(later, earlier, alternative="less", method="asymptotic").pvalue
    assert _are_lower(later, earlier) == (chance < CHANCE)


PARAMETERS = [
    *(UNIT, tw.Int(0, 1), tw.Int(1, 3, log=True), tw.Float(0, 1, step=0.5), tw.Float(0, 1, size=2), tw.Int(0, 10**12)),
    *(tw.Choice([7]), tw.Choice([None, (1, 2), int]), tw.Choice([1, 2, math.inf]), tw.Choice([True, False, 2])),
    *(tw.Choice(list("abc"), ordered=True), tw.Choice(list(map(str, range(300)))), tw.Permutation(3)),
]


@settings(max_examples=25)
@given(
    st.lists(st.sampled_from(PARAMETERS), min_size=1, max_size=3),
    st.lists(st.sampled_from([0.0, 1.0, -1e300, 1e300, 1e-300, 0.5, math.nan]), min_size=1, max_size=9),
)
@pytest.mark.filterwarnings("ignore:All")
def test_any_space_and_any_values_give_sentences(parameters, values):
    space, results = {f"p{k}": parameter for k, parameter in enumerate(parameters)}, itertools.cycle(values)
    result = tw.minimize(lambda p: next(results), space, "random", 24, noisy=True)
    assert all(piece["text"].endswith(".") for piece in result.advice)


def test_the_closing_table_the_summary_and_the_report_give_the_same_advice(command, here):
    (here / "f.py").write_text("def f(params):\n    return params['x']\n")
    (here / "space.yaml").write_text("x: {low: 1.0, high: 2.0}\n<i>y: {low: 0.0, high: 1.0}\n")
    keys = ("searcher=random", "budget=20", "cluster=none", "tracker=none", "output_dir=out")
    status, output, _ = command("objective=f.py:f", "space=space.yaml", *keys)
    advice, page = json.loads(Path("out/summary.json").read_text())["advice"], Path("out/report.html").read_text()
    assert status == 0 and [piece["parameter"] for piece in advice] == ["x", "<i>y"]
    for piece in advice:
        assert piece["text"] in " ".join(output.split()) and htmlsafe_json_dumps(piece["text"]) in page


@pytest.mark.parametrize(
    ("entry", "sign", "wider"),
    [
        ("{low: 1.0, high: 2.0}", -1, {"low": 1.0, "high": 3.0}),
        ("{min: 0.001, max: 0.1, log: true}", 1, {"low": 0.0001, "high": 0.1}),
        ("{type: int, low: 16, high: 64, step: 4}", 1, {"low": 4, "high": 64}),
        ("[8, 16, 32, 64]", -1, {"values": [8, 16, 32, 64, 128]}),
    ],
)
def test_the_printed_command_follows_the_advice(command, here, entry, sign, wider):
    (here / "f.py").write_text(f"import math\ndef f(params):\n    return {sign} * math.log(params['x'])\n")
    (here / "space.yaml").write_text(f"x: {entry}\nnet.idle: {{low: 0.0, high: 1.0}}\n")
    keys = "objective=f.py:f", "space=space.yaml", "cluster=none", "tracker=none", "searcher=sobol", "budget=24"
    output = command(*keys, "output_dir=my run")[1]
    first = tw.load("my run")
    (line,) = {piece["command"] for piece in first.advice if piece["parameter"]}
    assert line in output and command(*shlex.split(line)[1:])[0] == 0
    space, second = Record.read(here / "my run").header["space"], tw.load("my run")
    assert wider.items() <= space["x"].items() and space["net.idle"]["values"] == [first.best_params["net.idle"]]
    assert second.best_value < first.best_value and second.trials[first.best_trial.number].feasible


@pytest.mark.filterwarnings("ignore:.*(outside|nearest)")
@pytest.mark.parametrize("folder", [None, "out"])
def test_in_python_the_advice_gives_a_call(here, folder):
    names = {"tw": tw, "objective": lambda p: -p["x"], "space": {"x": tw.Float(1, 2), "idle": UNIT}}
    names["result"] = tw.minimize(names["objective"], names["space"], budget=20, output_dir=folder)
    assert eval(names["result"].advice[0]["command"].replace(", ...)", ")"), names).best_params["x"] == 3
