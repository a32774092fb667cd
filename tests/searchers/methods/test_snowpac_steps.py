"""Each step of the SNOWPAC iteration, in a test that fails without it."""

import numpy as np
import pytest

import thalweg as tw
from thalweg.experiments.config.compose import compose
from thalweg.experiments.config.overrides import expand
from thalweg.experiments.config.problem import problem_from, settle
from thalweg.searchers.methods.snowpac import geometry
from thalweg.searchers.models.quadratic import Interpolation

PLANE = {"x": tw.Float(0, 1, size=2)}
CENTRE = np.array([0.5, 0.5])
AXES = [[0, 0], [1, 0], [0, 1]]
WHOLE_SET = [*AXES, [-1, 0], [0, -1], [0.7, 0.7]]


def bowl(step):
    """Its minimum lies 0.6 radii from the centre, which is the best of every set of steps here."""
    return float(np.sum((np.array(step) - [0.2, -0.4]) ** 2))


def slope(step):
    return float(np.abs(step) @ [1, 2])


def knowing(steps, objective, constraint=None, errors=None, **options):
    """A searcher of radius 0.2 with results at these steps from the middle of the plane."""
    searcher = tw.create("snowpac", PLANE, widen=False, **options)
    for k, step in enumerate(steps):
        trial = searcher.ask_for({"x": (CENTRE + 0.2 * np.array(step)).tolist()}, {})
        searcher.tell(trial, objective(step), constraint and [constraint(step)], errors and errors[k])
    return searcher


def step_of(trial):
    return (trial.params["x"] - CENTRE) / 0.2


def after_a_step(searcher, ratio, constraints=None):
    """The trial that follows a trial step which gained `ratio` of its prediction."""
    trial = searcher.ask()
    assert trial.notes["step"] == "trial"
    searcher.tell(trial, trial.notes["base"] - ratio * trial.notes["predicted"], constraints)
    return searcher.ask()


def test_a_step_along_each_axis_comes_before_the_first_trial_step():
    searcher = knowing(AXES[:1], slope)
    for expected in AXES[1:]:
        trial = searcher.ask()
        assert step_of(trial) == pytest.approx(expected)
        searcher.tell(trial, slope(expected))
    assert searcher.ask().notes["step"] == "trial"


def test_the_trial_step_goes_to_the_minimum_of_the_quadratic():
    assert step_of(knowing(WHOLE_SET, bowl).ask()) == pytest.approx([0.2, -0.4], abs=1e-4)


@pytest.mark.parametrize(("ratio", "factor"), [(0.8, 1.4), (0.4, 1.0), (0.05, 0.8), (-0.2, 1.0)])
def test_the_radius_follows_the_ratio_and_a_rejection_spares_a_box_with_few_nodes(ratio, factor):
    assert after_a_step(knowing(AXES, slope), ratio).notes["radius"] == pytest.approx(0.2 * factor)


def test_a_rejection_shrinks_a_box_with_more_than_2n_plus_1_nodes():
    assert after_a_step(knowing(WHOLE_SET, bowl), -0.2).notes["radius"] == pytest.approx(0.2 * 0.8)


def test_a_rejection_is_followed_by_a_point_that_replaces_the_worst_placed_node():
    cluster = [[0, 0], [0.9, 0.8], [0.92, 0.81], [0.89, 0.84], [0.86, 0.79], [0.2, 0.9]]
    searcher = knowing(cluster, bowl)
    repair = after_a_step(searcher, -0.2)
    assert repair.notes["step"] == "geometry" and repair.notes["poisedness"] > 50
    (dropped,) = searcher.state["dropped"]
    assert dropped in (1, 2, 3, 4)

    def poisedness(rows):
        probes = np.random.default_rng(0).uniform(-0.8, 0.8, (200, 2))
        return geometry.poisedness(Interpolation((searcher.history.x[rows] - CENTRE) / 0.2), probes).max()

    assert poisedness([repair.row if row == dropped else row for row in range(6)]) < poisedness(list(range(6))) / 3


def test_a_critical_centre_shrinks_the_box_by_omega():
    radius = knowing(WHOLE_SET, lambda step: np.sum(np.square(step))).ask().notes["radius"]
    shrinkings = np.log(radius / 0.2) / np.log(0.6)
    assert shrinkings > 0.5 and shrinkings == pytest.approx(round(shrinkings))


def test_the_box_always_reaches_the_next_integer():
    searcher = tw.create("snowpac", {"n": tw.Int(0, 9, start=4), "x": tw.Float(0, 1, start=0.5)}, radius=0.01)
    while (trial := searcher.ask()).number < 4:
        searcher.tell(trial, trial.params["x"] - trial.params["n"])
    assert [(t.params["n"], t.notes["step"]) for t in searcher.trials[1:4]] == [
        (5, "geometry"),
        (5, "geometry"),
        (6, "trial"),
    ]


def test_an_integer_step_is_found_by_branching_and_not_by_rounding():
    """The valley is lowest at n = 5.4. Rounding n from there would leave x off the valley's floor."""
    searcher = tw.create("snowpac", {"n": tw.Int(0, 9), "x": tw.Float(0, 9)}, radius=0.3, widen=False)
    for n, x in [(6, 6.1), (4, 5), (7, 5), (5, 7), (6, 4), (7, 8)]:
        searcher.add({"n": n, "x": x}, 10 * (n - x) ** 2 + (n - 5.4) ** 2)
    assert searcher.ask().params == {"n": 5, "x": pytest.approx(5, abs=1e-3)}


def test_the_inner_boundary_path_keeps_a_step_inside_and_a_breach_shrinks_the_box_and_doubles_the_margin():
    searcher = knowing(AXES, slope, constraint=lambda step: -step[1] - 0.5)
    after_a_step(searcher, 1.0, [0.1])
    step = step_of(searcher.trials[3])
    assert -step[1] - 0.5 + 0.2 * step @ step == pytest.approx(0, abs=1e-3) and step @ step > 0.1
    assert searcher.state["radius"] == pytest.approx(0.2 * 0.8) and searcher.state["margins"] == [2]


def test_from_an_infeasible_centre_a_step_gives_up_the_objective_for_feasibility():
    trial = knowing(AXES, lambda step: -step[0], constraint=lambda step: 2 + step[0] + 0.1 * step[1]).ask()
    assert trial.notes["step"] == "trial" and step_of(trial)[0] == pytest.approx(-1)


def test_the_least_radius_follows_the_largest_error_inside_the_box():
    """It is the first radius times the root of the error over the spread of the first values, which is 4."""

    def radius(errors):
        searcher = knowing([[0, 0], [0.1, 0], [0, 0.1], [2, 1]], slope, errors=errors, blend=False)
        searcher.state["radius"] = 0.025
        return searcher.ask().notes["radius"]

    assert radius([0.01, 1.0, 0.01, 3.0]) == pytest.approx(0.1)
    assert radius([0.25, 0.01, 0.01, 3.0]) == pytest.approx(0.05)


@pytest.mark.parametrize("blend", [True, False])
def test_blending_keeps_a_lucky_result_from_becoming_the_centre(blend):
    steps = [[a, b] for a in np.linspace(-1, 1, 5) for b in np.linspace(-1, 1, 5)]
    searcher = knowing(steps, lambda s: -0.1 if s == [-0.5, 0.5] else bowl(s), errors=[0.8] * 25, blend=blend)
    searcher.ask()
    assert (steps[searcher.state["centre"]] == [-0.5, 0.5]) != blend


@pytest.mark.parametrize(
    ("overrides", "radius"),
    [
        (["+experiment=6mlp", "scale=paper"], 70),
        (["+experiment=19cnn", "scale=paper"], 200),
        (["+experiment=19cnn_scaled", "scale=paper"], 5),
        (["+experiment=6mlp", "scale=paper", "searcher.radius=0.1"], None),
        (["+experiment=6mlp", "scale=paper", "searcher=hord"], None),
        (["+experiment=6mlp", "scale=cpu"], None),
        (["+experiment=6mlp", "scale=paper", "protocols.paper.snowpac_radius=9"], 9),
    ],
)
def test_the_papers_scale_brings_the_radius_of_table_c9_unless_one_is_given(here, overrides, radius):
    problem = problem_from(compose(expand([*overrides, "data=digits"], multirun=False)[0][0]))
    settle(problem, has_gpu=False)
    assert problem.settings().searcher.options.get("raw_radius") == radius
