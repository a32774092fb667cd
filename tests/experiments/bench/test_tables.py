import json

import numpy as np
import pytest

import thalweg as tw
from thalweg.experiments.bench.harness import race
from thalweg.experiments.bench.harness.suites import SUITES
from thalweg.experiments.bench.quality import timed
from thalweg.trainables.problems.benchmark.tables import read_table

VALUES = {"rate": [0.1, 0.01, 1.0], "unit": ["relu", "tanh"]}
LOSS = np.arange(12.0).reshape(3, 2, 2)


def write(folder, **arrays):
    (folder / "tables").mkdir()
    np.savez(folder / "tables" / "mlp-car.npz", **{"space": json.dumps(VALUES), "loss": LOSS, **arrays})


def test_a_search_sees_one_training_and_is_scored_by_the_mean_of_all(tmp_path):
    write(tmp_path, seconds=10 + LOSS)
    problem = SUITES["tables"].problems["mlp-car"](0, tmp_path)
    assert problem.function({"rate": 0.01, "unit": "tanh"}) == 6.5
    searcher = race.make_searcher("random", problem, budget=6)
    result = race.run(searcher, problem)
    assert not searcher.noisy and {trial.value % 2 for trial in searcher.trials} == {0, 1}
    assert result["costs"] == [10 + trial.value for trial in searcher.trials]
    assert result["curve"][-1] == result["minimum"] == 0.5


@pytest.mark.parametrize(("arrays", "message"), [({}, "with the arrays"), ({"seconds": LOSS[:2]}, "the shape")])
def test_a_wrong_table_is_refused(tmp_path, arrays, message):
    write(tmp_path, **arrays)
    with pytest.raises(tw.InputError, match=message):
        read_table(tmp_path, "mlp-car")


def test_a_result_counts_from_the_end_of_its_training():
    runs = [{"curve": [5, 3], "costs": [2, 2], "minimum": 1}, {"curve": [3, 1], "costs": [1, 9], "minimum": 1}]
    assert timed.mean_regret(runs, np.array([1, 2, 4, 10])).tolist() == [np.inf, 3, 2, 1]


@pytest.mark.parametrize("name", ["tpe", "smac"])
def test_the_peers_are_told_the_order_of_a_choice(name):
    pytest.importorskip({"tpe": "optuna"}.get(name, name))
    searcher = tw.create(name, {key: tw.Choice(values) for key, values in VALUES.items()})
    searcher.ask()
    kinds = searcher._distributions if name == "tpe" else searcher._configs.values()
    assert ["Categorical" in type(kind).__name__ for kind in kinds] == [False, True]
    searcher.close()
