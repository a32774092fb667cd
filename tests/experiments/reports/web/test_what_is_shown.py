"""The page's figures, on runs that invite a wrong one."""

import json
import math
from pathlib import Path

import pytest

import thalweg as tw
from thalweg.experiments.reports.web.comparison_page import comparison_view
from thalweg.experiments.reports.web.run_page import analysis_of, headline_of, number_text
from thalweg.experiments.runs.record import Record

LINE = {"x": tw.Float(0, 1)}
pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("here")]


def train(params):
    for epoch in range(1, 10):
        tw.report(3 * params["x"] + params.get("weak", 0) + 1 / epoch)


def records(*folders):
    return [Record.read(Path(folder)) for folder in folders]


def rows_of(*folders):
    view = comparison_view(records(*folders))
    return view["usual"], view["units"][view["usual"]]


def test_stopped_trials_count_in_the_importance_and_the_headline():
    space = LINE | {"weak": tw.Float(0, 1), "idle": tw.Float(0, 1)}
    result = tw.minimize(train, space, "sobol", 60, scheduler="asha", max_epochs=9, output_dir="a")
    assert result.importance == pytest.approx({"x": 0.9, "weak": 0.1, "idle": 0}, abs=0.04)
    stopped = sum(trial.status == "stopped" for trial in result.trials)
    assert stopped > 30 and f"{stopped} stopped" in json.dumps(headline_of(*records("a"), "budget"))


def test_a_few_diverged_values_flatten_nothing():
    def objective(params):
        return -1e6 if params["idle"] > 0.93 else 1 + params["x"]

    result = tw.minimize(objective, LINE | {"idle": tw.Float(0, 1)}, "sobol", 60, mode="max")
    assert result.importance["x"] > 0.6
    drawn = [y for trace in result.figures()["Best so far, by evaluations"].data for y in trace.y if y is not None]
    assert min(drawn) > 0


def test_runs_are_compared_at_equal_epochs_and_a_killed_one_cuts_none():
    for name, keys in {
        "plain": {},
        "asha": {"scheduler": "asha"},
        "late": {"scheduler": {"name": "asha", "grace": 3}},
    }.items():
        tw.minimize(train, LINE, "sobol", max_epochs=9, epoch_budget=90, output_dir=name, **keys)

    def interrupt(trial):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tw.minimize(
            train, LINE, "sobol", seed=1, max_epochs=9, epoch_budget=90, output_dir="cut", callbacks=[interrupt]
        )
    unit, part = rows_of("plain", "asha", "late", "cut")
    assert unit == "epochs" and any("cut is unfinished" in line for line in part["verdicts"])
    assert [row["mean"] for row in part["numbers"]] == sorted(tw.load(f).best_value for f in ("plain", "asha", "late"))


def test_two_functions_over_one_space_are_two_problems():
    tw.minimize(lambda p: p["x"], LINE, budget=2, output_dir="a")
    tw.minimize(lambda p: p["x"] ** 2 + 100, LINE, budget=2, output_dir="b")
    header = next(iter(rows_of("a", "b")[1]["tables"].values()))[0]
    assert len(set(header)) == 3


def test_a_seed_without_a_result_leaves_the_mean_curve():
    for seed in (0, 1):
        tw.minimize(lambda p: (p["x"], [tw.trial_seed() - 0.5]), LINE, "sobol", 4, seed, output_dir=f"s{seed}")
    assert rows_of("s0", "s1")[1]["sections"][0]["charts"][0]["data"][0]["y"][-1] == pytest.approx(
        tw.load("s0").best_value, rel=1e-4
    )


def test_each_failure_has_its_own_message():
    def objective(params):
        raise RuntimeError(f"exited with code {137 if params['x'] < 0.75 else 2}")

    tw.minimize(objective, LINE, "sobol", 8, output_dir="a")
    failures = analysis_of(*records("a"), Path("a"))["failures"]
    assert [(message.split()[-1], count) for message, count, _ in failures] == [("137", 6), ("2", 2)]


def test_a_metric_that_comes_late_has_its_curve_by_epoch():
    def objective(params):
        for epoch in (1, 2, 3):
            for _ in range(4):
                tw.report(train_loss=1.0)
            tw.report(loss=params["x"] + 1 / epoch)

    curve = tw.minimize(objective, LINE, budget=2, metric="loss").figures()["loss by epoch"].data[0]
    assert [x for x in curve.x if x is not None and not math.isnan(x)][:3] == [1, 2, 3]


def test_long_choices_stay_apart_and_arrays_have_panels():
    names = [f"a-long-name-of-a-model-{size}" for size in ("small", "base", "large")]
    result = tw.minimize(lambda p: len(p["model"]), {"model": tw.Choice(names)})
    assert len({x for trace in result.figures()["value against model"].data for x in trace.x}) == 3
    result = tw.minimize(lambda p: sum(p["bits"]), {"bits": tw.Int(1, 8, size=3)}, budget=10)
    assert "value against bits[0]" in result.figures()


def test_large_values_keep_their_digits_and_a_report_goes_where_it_is_told(command):
    assert number_text(123456.7) == "123456.7"
    tw.minimize(train, LINE, budget=2, output_dir="a")
    assert command("report", "a", "-o", "there")[0] == 0 and Path("there/report.html").exists()
