import math
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_iris
from sklearn.model_selection import GridSearchCV
from sklearn.svm import SVC

import thalweg as tw
from thalweg.experiments.config.earlier.sources import earlier_results
from thalweg.searchers.space import Space

SPACE = {"n": tw.Int(1, 6), "rate": tw.Choice([0.3, 0.1]), "seed": 0}
ROWS = [{"n": 1, "rate": 0.1, "value": 9.0}, {"n": 6, "rate": 0.3, "value": 4.0}, {"n": 2, "rate": 0.1, "value": None}]
FRAME = pd.DataFrame(ROWS)
POINTS = FRAME[["n", "rate"]]
WANTED = [({"n": row["n"], "rate": row["rate"], "seed": 0}, row["value"]) for row in ROWS]


def read(source, space=SPACE, metric=None, mode="min"):
    space = Space(space)
    rows, remark = earlier_results(source, space, metric, mode)
    return [(space.restored(row["params"]), row["value"]) for row in rows], remark


NAMED = {
    "frame": FRAME,
    "nullable frame": FRAME.convert_dtypes(),
    "32-bit frame": FRAME.astype("float32"),
    "frame of text": FRAME.astype(str),
    "categorical frame": FRAME.astype({"rate": "category"}),
    "indexed frame": FRAME.set_index(["n", "rate"]),
    "other titles": FRAME.rename(columns={"n": "params_n", "rate": "config/rate", "value": "Value"}),
    "dicts": ROWS,
    "generator": (row for row in ROWS),
    "series": [row for _, row in FRAME.iterrows()],
    "named tuples": list(FRAME.itertuples()),
    "columns": FRAME.to_dict("list"),
    "columns by row": FRAME.to_dict(),
    "structured array": FRAME.to_records(),
    "nested": [{"params": params, "value": value} for params, value in WANTED],
    "pairs": WANTED,
    "points and results": (POINTS, FRAME["value"]),
}


@pytest.mark.parametrize("source", NAMED.values(), ids=NAMED)
def test_any_table_gives_the_same_results(source):
    assert repr(read(source)) == repr((WANTED, ""))


@pytest.mark.parametrize(
    "source",
    [FRAME.to_numpy(), FRAME.to_numpy().tolist(), pd.DataFrame(FRAME.to_numpy()), (POINTS.to_numpy(), FRAME["value"])],
)
def test_columns_without_names_follow_the_space_and_the_user_is_told(source):
    rows, remark = read(source)
    assert rows == WANTED and "n, rate and then the result" in remark


def test_tensors():
    torch = pytest.importorskip("torch")
    assert read(torch.tensor(FRAME.to_numpy(), dtype=torch.float32))[0] == WANTED
    row = {"n": torch.tensor(1), "rate": torch.tensor(0.1), "value": torch.tensor([9.0], requires_grad=True)}
    assert read([row]) == read(row) == (WANTED[:1], "")


def test_a_result_and_its_folder_and_its_table_agree(tmp_path):
    space = {
        "sizes": tw.Choice([(8, 8), (16,), None]),
        "limit": tw.Choice([math.inf, 1.5], when={"sizes": None}),
        "bits": tw.Int(1, 4, size=2),
    }
    result = tw.minimize(lambda p: sum(p["bits"]), space, "random", budget=12, output_dir=tmp_path)
    wanted = [(trial.params, trial.value) for trial in result.trials]
    table = tmp_path / "trials.csv"
    for source in (result, result.trials, tmp_path, str(table), pd.read_csv(table)):
        assert read(source, space) == (wanted, "")


def test_a_table_that_pandas_saved_with_lists_dicts_and_empty_cells(tmp_path):
    space = {
        "weights": tw.Choice([None, {0: 1, 1: 5}]),
        "mix": tw.Float(0, 1, size=2),
        "on": tw.Choice([True, False]),
        "x": tw.Float(0.5, 1, when={"on": True}),
    }
    wanted = [
        ({"weights": None, "mix": [0.5, 1.0], "on": False}, 1.0),
        ({"weights": {0: 1, 1: 5}, "mix": [0.0, 0.25], "on": True, "x": 0.75}, 2.0),
    ]
    frame = pd.DataFrame([params | {"mix": np.array(params["mix"]), "value": value} for params, value in wanted])
    frame.to_csv(tmp_path / "a.csv")
    assert read(frame, space) == read(frame.fillna({"x": 0}), space) == read(tmp_path / "a.csv", space) == (wanted, "")


def test_another_metric_of_an_earlier_run_is_not_taken_for_this_one(tmp_path):
    space = {"n": tw.Int(1, 3)}
    result = tw.minimize(lambda p: {"loss": p["n"], "size": 10 * p["n"]}, space, metric="loss", output_dir=tmp_path)
    for source in (tmp_path, tmp_path / "trials.csv", result, result.to_dataframe()):
        assert {params["n"]: value for params, value in read(source, space, "size")[0]} == {1: 10, 2: 20, 3: 30}


def test_an_optuna_study_without_its_pruned_trials():
    optuna = pytest.importorskip("optuna")
    study = optuna.create_study()
    space = {"n": optuna.distributions.IntDistribution(1, 6)}
    for n, state in ((1, "COMPLETE"), (2, "PRUNED")):
        state = optuna.trial.TrialState[state]
        study.add_trial(optuna.trial.create_trial(params={"n": n}, distributions=space, value=3.0, state=state))
    for source in (study, study.trials, study.trials_dataframe(), study.trials_dataframe(multi_index=True)):
        assert read(source, space) == ([({"n": 1}, 3.0)], "")
    with pytest.raises(tw.InputError, match="mode=min"):
        read(study, space, mode="max")


def test_an_optuna_study_keeps_its_constraints():
    optuna = pytest.importorskip("optuna")
    study, space = optuna.create_study(), {"n": optuna.distributions.IntDistribution(1, 6)}
    kept = {"constraints": (0.5, -1.0)}
    study.add_trial(optuna.trial.create_trial(params={"n": 1}, distributions=space, value=3.0, system_attrs=kept))
    assert earlier_results(study, Space(space), None, "min")[0][0]["constraints"] == [0.5, -1.0]


def test_a_tune_grid_without_the_scores_of_crashed_and_unfinished_trials():
    from ray import tune

    def result(n, iterations, error=None):
        metrics = {"loss": n / 10, "training_iteration": iterations, "trial_id": n, "config": {"net": {"n": n}}}
        return tune.Result(metrics=metrics, checkpoint=None, error=error, path="")

    grid = tune.ResultGrid.__new__(tune.ResultGrid)  # a real search would need Ray to start
    grid._results = [result(1, 4), result(2, 1, ValueError()), result(3, 2), result(4, 1)]
    trials = [SimpleNamespace(trial_id=4, is_finished=lambda: False)]
    grid._experiment_analysis = SimpleNamespace(default_metric="loss", default_mode="min", trials=trials)
    for name in ("net/n", "net.n"):
        rows, remark = read(grid, {name: tw.Int(1, 6)})
        assert rows == [({name: 1}, 0.1), ({name: 2}, None), ({name: 3}, 0.3)] and "1 of the" in remark
    with pytest.raises(tw.InputError, match="mode=min"):
        read(grid, {"net/n": tw.Int(1, 6)}, mode="max")


def test_a_grid_search_of_scikit_learn():
    search = GridSearchCV(SVC(), {"C": [0.01, 1.0]}, cv=2).fit(*load_iris(return_X_y=True))
    wanted = list(zip(search.cv_results_["params"], search.cv_results_["mean_test_score"], strict=True))
    for source in (search, search.cv_results_, pd.DataFrame(search.cv_results_)):
        assert read(source, {"C": tw.Float(0.01, 1)}, mode="max") == (wanted, "")


def test_crashed_rows_are_left_out_and_failed_ones_have_no_value():
    rows, _ = read(FRAME.fillna(0.5).assign(State=["finished", "crashed", "failed"]))
    assert rows == [WANTED[0], WANTED[2]]


def test_rows_outside_the_space_are_counted():
    rows, remark = read([*ROWS, {"n": 7, "rate": 0.1, "value": 0}, {"rate": 0.1, "value": 0}])
    assert rows == WANTED and remark.startswith("2 of the 5 results")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (True, "warm_start takes"),
        ([1, 2], "warm_start takes"),
        (POINTS, "use start="),
        (FRAME.rename(columns={"value": "loss"}), "it has: loss"),
        (FRAME.rename(columns={"rate": "rates"}), "mean 'rates'"),
        (FRAME.assign(value="good"), "row 0: a result is not a number"),
        (FRAME.assign(n="many"), "'many' is no value for 'n'"),
        ({"n": [1], "rate": [0.1, 0.3], "value": [1]}, "different lengths"),
        (np.ones((2, 5)), "5 cells and no names"),
        ((POINTS, [1.0]), "3 points and 1 results"),
    ],
)
def test_what_cannot_be_read_is_named(source, message):
    with pytest.raises(tw.InputError, match=message):
        read(source)


def test_a_changed_space_takes_earlier_results_from_every_form(tmp_path):
    first = tw.minimize(lambda p: p["n"], {"n": tw.Int(1, 2), "idle": tw.Float(0, 1)}, budget=4, output_dir=tmp_path)
    for source in (first, tmp_path, tmp_path / "trials.csv", first.to_dataframe()):
        added = {"n": tw.Int(1, 9), "idle": tw.Float(0, 2), "new": tw.Int(0, 3, start=0)}
        assert read(source, added) == ([(trial.params | {"new": 0}, trial.value) for trial in first.trials], "")
        for change in ({"idle": 0.123}, {"new": tw.Int(0, 3)}):
            rows, remark = earlier_results(source, Space(added | change), None, "min")
            assert [row["approximate"] for row in rows] == [True] * 4 and "nearest point" in remark
    with pytest.warns(UserWarning, match="now dropped"):  # its points are others, so they still run, the best first
        second = tw.minimize(lambda p: p["n"], {"n": tw.Int(1, 2)}, warm_start=first)
    assert [trial.value for trial in second.trials] == [1, 2]


def test_several_sources_add_up_and_a_result_counts_once(tmp_path, command):
    FRAME[:2].to_csv("a.csv")
    FRAME[1:].to_csv("b.csv")
    for sources in (["a.csv", FRAME[1:]], ("a.csv", "b.csv"), [FRAME[:2], FRAME[1:]], [ROWS[:2], ROWS[2:]]):
        assert read(sources) == (WANTED, "")
    rows, remark = read(["a.csv", FRAME.assign(n=99)])
    assert rows == WANTED[:2] and "None of the 3" in remark
    (tmp_path / "f.py").write_text("def f(p):\n    return 5\n")
    keys = "objective=f.py:f", "space.n=[1,2,6]", "space.rate=[0.1,0.3]", "cluster=none", "tracker=none"
    status, output, _ = command(*keys, "warm_start=[a.csv,b.csv]")
    assert status == 0 and "from 3 results" in output and "4 at n=6, rate=0.3" in output


@pytest.mark.parametrize(("mode", "named"), [("min", "4 at n=6"), ("max", "9 at n=1")])
def test_an_earlier_result_that_beats_the_winner_is_named(mode, named, recwarn):
    tw.minimize(lambda p: 4 if mode == "min" else 9, SPACE, budget=2, mode=mode, warm_start=ROWS)
    assert not recwarn
    with pytest.warns(UserWarning, match=named):
        tw.minimize(lambda p: 5, SPACE, budget=2, mode=mode, warm_start=ROWS)


def test_results_of_another_metric_are_refused_and_those_without_a_name_pointed_out(tmp_path):
    space = {"n": tw.Int(1, 3)}
    first = tw.minimize(lambda p: {"loss": p["n"]}, space, metric="loss", output_dir=tmp_path)
    for source in (first, tmp_path, tmp_path / "trials.csv", first.to_dataframe()):
        assert read(source, space, "loss")[1] == ""
        with pytest.raises(tw.InputError, match=r"loss, and not (of )?latency"):
            read(source, space, "latency")
    for source in (tw.minimize(lambda p: p["n"], space), first.trials, ROWS):
        assert "latency" in read(source, space, "latency")[1]
    assert "recorded loss" in read(first, space)[1]


@pytest.mark.parametrize("told", [{}, {"max_epochs": 2}])
def test_results_of_shorter_trainings_are_left_out_or_pointed_out(tmp_path, told):
    def train(epochs):
        return lambda p: [tw.report(p["n"] / epoch) for epoch in range(1, epochs + 1)] and None

    space = {"n": tw.Int(1, 5)}
    first = tw.minimize(train(2), space, budget=2, output_dir=tmp_path, **told)
    for source in (first, first.trials, tmp_path, tmp_path / "trials.csv", first.to_dataframe()):
        assert len(earlier_results(source, Space(space), None, "min", 2)[0]) == 2
        rows, remark = earlier_results(source, Space(space), None, "min", 6)
        assert rows == [] and "trainings of 2 epochs" in remark
    with pytest.warns(UserWarning, match="trainings of 2 epochs, and one of this search has 6"):
        tw.minimize(train(6), space, budget=1, warm_start=first)
