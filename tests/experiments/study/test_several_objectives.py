"""Several objectives, from what an objective returns to the run's folder."""

import csv
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import thalweg as tw
from tests.experiments.runs.test_runs import summary, wandb_rows
from thalweg.experiments.runs.record import Record

SPACE = {"n": tw.Int(1, 6)}
NAMED = {"metric": ["error", "size"], "mode": ["min", "min"]}
# Error and size of n = 1 to 6. 3 is beaten by 2, 5 ties with 4, and 6 fails.
TABLE = {1: (9.0, 1.0), 2: (5.0, 2.0), 3: (6.0, 3.0), 4: (1.0, 4.0), 5: (1.0, 4.0), 6: (0.5, float("nan"))}
FRONT = [4, 5, 2, 1]


def front_of(result):
    return [trial.params["n"] for trial in sorted(result.front, key=lambda t: (t.values, t.params["n"]))]


@pytest.mark.parametrize(
    "form",
    [
        tuple,
        np.array,
        lambda pair: {"size": pair[1], "other": 0, "error": pair[0]},
        lambda pair: pd.Series({"size": pair[1], "error": pair[0]}),
        lambda pair: {"value": list(pair), "constraints": [-1]},
        lambda pair: tw.report(size=pair[1]) or tw.report(error=99) or tw.report(error=pair[0]),
    ],
)
def test_each_form_of_an_answer_gives_the_same_front(form):
    result = tw.minimize(lambda p: form(TABLE[p["n"]]), SPACE, **NAMED)
    assert front_of(result) == FRONT and result.failed == 1
    with pytest.raises(tw.InputError, match=r"result\.front"):
        _ = result.best_params


def test_an_infeasible_trial_is_off_the_front_and_frees_those_that_it_beat():
    result = tw.minimize(lambda p: {"value": TABLE[p["n"]], "constraints": [p["n"] == 2]}, SPACE, mode=["min", "min"])
    assert front_of(result) == [4, 5, 3, 1]


def test_repeats_are_summed_up_for_each_objective():
    calls = iter(range(100))
    result = tw.minimize(lambda p: (k := next(calls), -2 * k), {"n": 1}, mode=["min", "max"], repeats=3)
    assert result.front[0].values == (1, -2)


@pytest.mark.parametrize(
    ("options", "answer", "message"),
    [
        ({"scheduler": type("Mine", (tw.Scheduler,), {})}, (1, 2), "one objective"),
        ({"target": 1}, (1, 2), "worst="),
        ({"searcher": "hord"}, (1, 2), "Use one of: auto"),
        ({"mode": ["min"] * 3}, (1, 2), "2 metrics and 3 modes"),
        ({"mode": ["min"] * 5}, (1, 2), "up to 4"),
        ({"worst": [1]}, (1, 2), "for each of 2"),
        ({}, 1.0, "Return 2 numbers"),
        ({}, (1, 2, 3), "Return 2 numbers"),
        ({}, {"error": 1, "weights": 2}, "and not size"),
    ],
)
def test_mistakes_are_named(options, answer, message):
    with pytest.raises(tw.InputError, match=message):
        tw.minimize(lambda p: answer, SPACE, **NAMED | options)


@pytest.mark.parametrize(("name", "budget"), [("auto", 18), ("genetic", 60)])
def test_a_broken_run_resumes_to_the_same_trials(tmp_path, name, budget):
    space, calls = {"x": tw.Float(0, 1), "y": tw.Float(0, 1)}, []

    def objective(p):
        calls.append(p)
        if len(calls) == budget * 3 // 4:
            raise KeyboardInterrupt
        return p["x"] + 1, (1 - p["x"]) ** 2 + p["y"]

    with pytest.raises(KeyboardInterrupt):
        tw.minimize(objective, space, name, budget, output_dir=tmp_path, **NAMED)
    lines = (tmp_path / "journal.jsonl").read_bytes().splitlines(keepends=True)
    (tmp_path / "journal.jsonl").write_bytes(b"".join(lines[:-1]) + lines[-1][:9])  # as a kill leaves it
    resumed = tw.minimize(objective, space, name, budget, output_dir=tmp_path, **NAMED)
    assert resumed.trials == tw.minimize(objective, space, name, budget, **NAMED).trials


def test_a_warm_start_takes_each_objective_by_its_name(tmp_path):
    first = tw.minimize(lambda p: TABLE[p["n"]], SPACE, "grid", output_dir=tmp_path, **NAMED)
    rows = [{"n": n, "error": error, "size": size} for n, (error, size) in TABLE.items()]
    for place, source in enumerate((first, tmp_path, tmp_path / "trials.csv", pd.DataFrame(rows))):
        folder = tmp_path / f"from-{place}"
        options = {"metric": ["size", "error"], "warm_start": source, "output_dir": folder}
        assert [t.params for t in tw.minimize(lambda p: (0, 0), {"n": tw.Int(1, 7)}, **options).trials] == [{"n": 7}]
        earlier = Record.read(folder).earlier
        assert {row["params"]["n"]: row["value"] for row in earlier} == {
            n: None if n == 6 else [size, error] for n, (error, size) in TABLE.items()
        }


def test_a_programs_front_in_the_summary_the_table_wandb_and_the_report(command):
    Path("program.py").write_text(
        f"import sys; nan = float('nan'); error, size = {TABLE}[int(sys.argv[1])]\n"
        "print(f'size: {size}\\nepoch 1 top-1 error=50\\nepoch 2 top-1 error={error}')"
    )
    keys = ["space={n:[1,2,3,4,5,6]}", "metric=[top-1 error,size]", "worst=[10,5]", "cluster=none", "output_dir=out"]
    status, output, errors = command(f"command={sys.executable} program.py {{n}}", *keys)
    assert (status, errors) == (0, "") and "front of 4" in output

    front = summary("out")["front"]
    assert [list(member["values"].values()) for member in front] == [list(TABLE[n]) for n in FRONT]
    assert summary("out")["hypervolume"] == pytest.approx((9 * 1 + 5 * 2 + 1 * 1) / (9 * 4))
    with open("out/trials.csv") as file:
        assert sorted(int(row["n"]) for row in csv.DictReader(file) if row["on_front"] == "True") == sorted(FRONT)
    last = [row for row in wandb_rows("out") if "front_size" in row][-1]
    assert (last["front_size"], last["best/top-1 error"], last["best/size"]) == (4, 1, 1)
    assert "size against top-1 error" in Path("out/report.html").read_text()
    assert command("retrain", "out", "--trial", front[0]["trial"], "tracker=none", "output_dir=again")[0] == 0
    assert summary("again")["front"][0]["values"] == front[0]["values"]


def test_tunes_searcher_takes_lists():
    from ray import tune

    searcher = tw.TuneSearcher(space={"n": tune.randint(1, 7)}, **NAMED)
    for number in range(6):
        error, size = TABLE[searcher.suggest(str(number))["n"]]
        searcher.on_trial_complete(str(number), {"error": error, "size": size})
    restored = tw.TuneSearcher()
    restored.__setstate__(searcher.__getstate__())
    assert front_of(restored._built()) == FRONT
