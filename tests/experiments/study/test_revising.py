"""A run that goes on in a changed space."""

import csv
import functools
import importlib.util
import json
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import thalweg as tw
from tests.experiments.reports.wandb.wandb_server import DEFAULT_ENTITY
from thalweg.experiments.reports.wandb.rows import RecordWithRows
from thalweg.experiments.runs.record import Record
from thalweg.searchers.registry import SEARCHERS

pytestmark = pytest.mark.filterwarnings("ignore:.*(cannot win|revised space)")

UNIT = tw.Float(0, 1)
SQUARE = {"x": UNIT, "y": UNIT}
RUN = {"output_dir": "out", "name": "mine", "sync": False}


def bowl(p):
    return (p["x"] - 0.3) ** 2 + (p.get("y", 0.6) - 0.6) ** 2 + p.get("z", 0) ** 2


def revised(objective, space, *arguments, **keys):
    return tw.minimize(objective, space, *arguments, **RUN | {"revise": True} | keys)


def events(kind):
    return [e for e in map(json.loads, Path("out/journal.jsonl").read_text().splitlines()) if e["type"] == kind]


def outside(result):
    return [trial.number for trial in result.trials if trial.outside]


@pytest.fixture(autouse=True)
def without_reports(here, monkeypatch, request):
    if "command" not in request.fixturenames:
        monkeypatch.setattr("thalweg.experiments.reports.web.run_page.write_report", lambda *arguments: None)


def beyond_the_range(seed):
    """The best values of a revised search and of a new one. The optimum has a = 1.4."""
    centre = np.append(1.4, np.random.default_rng(seed).uniform(0.2, 0.8, 3))

    def objective(p):
        gaps = np.array([p[name] for name in "abcd"]) - centre
        return float(np.log1p(4 * gaps @ gaps + 2 * (gaps[0] + gaps[1]) ** 2))

    narrow = dict.fromkeys("abcd", UNIT)
    wide, keys = narrow | {"a": tw.Float(0, 2)}, RUN | {"output_dir": f"seed-{seed}", "seed": seed}
    tw.minimize(objective, narrow, budget=20, **keys)
    went_on = tw.minimize(objective, wide, budget=40, revise=True, **keys)
    return went_on.best_value, tw.minimize(objective, wide, budget=20, seed=seed).best_value


def test_twenty_more_trials_in_a_wider_range_beat_twenty_new_ones():
    went_on, anew = np.array([beyond_the_range(seed) for seed in range(6)]).T
    assert (went_on < anew).sum() >= 5 and np.median(went_on) < np.median(anew) / 3


@pytest.mark.parametrize("searcher", SEARCHERS)
def test_every_searcher_goes_on_through_two_revisions_and_a_resume(searcher):
    if not all(map(importlib.util.find_spec, SEARCHERS[searcher].needs)):
        pytest.skip("needs the peers extra")
    first = tw.minimize(bowl, SQUARE, searcher, 8, **RUN)
    space = {"z": tw.Float(-1, 1, start=0), "y": tw.Float(0, 2), "x": tw.Float(0.2, 0.7)}
    second = revised(bowl, space, searcher, 12)
    assert [(t.params, t.value) for t in second.trials[:8]] == [(t.params | {"z": 0}, t.value) for t in first.trials]
    assert outside(second) == [t.number for t in first.trials if not 0.2 <= t.params["x"] <= 0.7]
    assert second.best_value == min(t.value for t in second.trials if not t.outside)
    space = {"x": UNIT, "y": 0.123}
    revised(bowl, space, searcher, 15)
    last = tw.minimize(bowl, space, searcher, 17, **RUN)
    assert outside(last) == list(range(12)) and len({t.params["x"] for t in last.trials[12:]}) == 5
    assert last.best_value == min(t.value for t in last.trials[12:]) == tw.load("out").best_value


@pytest.mark.parametrize("searcher", ["auto", "nelder_mead", "genetic"])
def test_a_resume_after_a_revision_asks_what_an_unbroken_run_would(searcher):
    tw.minimize(bowl, SQUARE | {"z": UNIT}, searcher, 12, **RUN)
    shutil.copytree("out", "copy")
    unbroken = revised(bowl, SQUARE, searcher, 22, output_dir="copy")
    revised(bowl, SQUARE, searcher, 16)
    assert revised(bowl, SQUARE, searcher, 22).trials == unbroken.trials and len(events("revise")) == 1


def test_only_the_space_may_change_and_only_when_asked():
    tw.minimize(bowl, SQUARE, budget=3, **RUN)
    journal = Path("out/journal.jsonl").read_bytes()
    for keys, message in [({"revise": False}, "revise=true"), ({"seed": 1}, "seed was 0"), ({"budget": 2}, "3 trials")]:
        with pytest.raises(tw.InputError, match=message):
            revised(bowl, {"x": UNIT}, **keys)
    assert Path("out/journal.jsonl").read_bytes() == journal
    with pytest.warns(UserWarning, match="revise= is not used"):
        tw.minimize(bowl, SQUARE, budget=1, revise=True)


def test_a_winner_outside_loses_the_lead_aloud_and_regains_it_when_the_space_has_it_again():
    values = [0.1, 0.3, 0.4]
    tw.minimize(bowl, {"x": tw.Choice(values)}, **RUN)
    with pytest.warns(UserWarning) as said:
        assert revised(bowl, {"x": tw.Choice([0.1, 0.4, 0.9])}).best_params == {"x": 0.4}
    assert "1 of the 3 earlier trials" in str(said[0].message) and "cannot win: x=0.3" in str(said[1].message)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = revised(bowl, {"x": tw.Choice([*values, 0.9])})
    assert result.best_params == {"x": 0.3} and len(result.trials) == 4


@pytest.mark.parametrize("change", [{}, {"y": 7}, {"y": tw.Choice([0.6, 0.7]), "z": tw.Choice([0, 1])}])
def test_trials_that_are_other_points_cannot_win_and_their_best_runs_again_first(change):
    x = tw.Choice([0.1, 0.3, 0.5])
    tw.minimize(bowl, {"x": x, "y": tw.Choice([0.6, 0.7])}, **RUN)
    with pytest.warns(UserWarning, match="No complete trial lies inside"):
        assert revised(bowl, {"x": x} | change, budget=6).best_trial is None
    result = revised(bowl, {"x": x} | change)
    assert outside(result) == list(range(6)) and result.trials[6].params["x"] == result.best_params["x"] == 0.3
    assert len(result.trials) == 6 + (12 if "z" in change else 3) and result.best_trial.number >= 6


def test_a_start_counts_only_when_its_parameter_is_added():
    tw.minimize(bowl, SQUARE, budget=2, **RUN)
    revised(bowl, SQUARE | {"z": tw.Float(0, 1, start=0)}, budget=2)
    assert revised(bowl, SQUARE | {"z": tw.Float(0, 1, start=1)}, budget=2).best_params["z"] == 0


@pytest.mark.parametrize("constraint", ["x >= 0.5", lambda p: p["x"] >= 0.5])
def test_a_new_known_constraint_puts_trials_outside(constraint):
    first = tw.minimize(bowl, SQUARE, budget=10, **RUN)
    result = revised(bowl, SQUARE, budget=14, constraints=constraint)
    assert outside(result) == [t.number for t in first.trials if t.params["x"] < 0.5] != []
    assert tw.load("out").best_params["x"] >= 0.5
    assert not outside(revised(bowl, SQUARE, budget=14))


def test_conditions_measured_constraints_and_repeats():
    def objective(p):
        return bowl(p) + (p["kind"] == "a"), [p["x"] - 0.8]

    kinds, keys = ["a", "b", "c"], {"repeats": 2, "measured": True, "searcher": "sobol"}
    space = {"kind": tw.Choice(kinds), "x": UNIT, "y": tw.Float(0, 1, when={"kind": "b"})}
    first = tw.minimize(objective, space, budget=12, **RUN, **keys)
    space |= {"kind": tw.Choice([*kinds, "d"]), "z": tw.Float(0, 1, when={"kind": ["c", "d"]})}
    result = revised(objective, space, budget=18, **keys)
    assert outside(result) == [t.number for t in first.trials if t.params["kind"] == "c"] != []
    assert not result.best_trial.outside and result.best_params["x"] <= 0.8 and len(events("result")) == 36


def test_a_front_holds_only_trials_inside():
    def objective(p):
        return p["x"], 1 - p["x"]

    tw.minimize(objective, SQUARE, budget=10, mode=["min", "min"], **RUN)
    result = revised(objective, {"x": tw.Float(0.5, 1), "y": UNIT}, budget=14, mode=["min", "min"])
    inside = {t.number for t in result.trials if t.params["x"] >= 0.5}
    assert {t.number for t in result.front} == {t.number for t in tw.load("out").front} == inside


def test_a_trial_in_flight_runs_again_only_inside_the_space_and_so_does_a_failed_one():
    calls = []

    def objective(p):
        calls.append(p["n"])
        if len(calls) == 2:
            raise KeyboardInterrupt
        return None if len(calls) == 1 else p["n"]

    with pytest.raises(KeyboardInterrupt):
        tw.minimize(objective, {"n": tw.Choice([1, 2])}, **RUN)
    result = revised(objective, {"n": tw.Choice([3, 4])}, retry_failed=True)
    assert sorted(calls[2:]) == [3, 4] and [t.status for t in result.trials[:2]] == ["failed", "stopped"]
    assert tw.load("out").trials[1].status == "stopped" and result.stop_reason == "exhausted"
    result = revised(objective, {"n": tw.Int(1, 4)}, retry_failed=True)
    assert [t.value for t in result.trials] == calls[:4] and len(calls) == 6


def train(p):
    for epoch in range(tw.epochs_done() + 1, p.get("epochs", 9) + 1):
        with tw.saving() as folder:
            (folder / "model").write_text(f"{p['x']} {epoch}")
        tw.report(bowl(p) + 1 / epoch)


@pytest.mark.parametrize("scheduler", ["auto", "asha"])
def test_a_scheduler_goes_on_only_with_trials_inside(scheduler):
    keys = {"scheduler": scheduler, "max_epochs": 9, "checkpoint_every": 0}

    def interrupt(trial):
        if trial.number == 8:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tw.minimize(train, SQUARE, budget=30, callbacks=[interrupt], **RUN, **keys)
    assert scheduler == "asha" or len(Record.read(Path("out")).paused) >= 4
    result = revised(train, {"x": tw.Float(0, 0.6), "y": tw.Float(0, 2)}, budget=30, **keys)
    assert outside(result) and all(t.params["x"] <= 0.6 for t in result.trials[9:])
    assert all(t.value == bowl(t.params) + 1 / 9 for t in result.trials if t.status == "complete")
    went_on = {event["trial"] for event in events("resume") if event["t"] > events("revise")[0]["t"]}
    assert not went_on & set(outside(result))
    best = result.best_trial
    assert Path(f"out/trial-checkpoints/{best.number}/model").read_text() == f"{best.params['x']} 9"


def test_the_length_of_a_training_can_become_a_parameter():
    tw.minimize(train, SQUARE, budget=3, max_epochs=9, **RUN)
    with pytest.raises(tw.InputError, match="scored after 9 epochs"):
        revised(train, SQUARE | {"epochs": tw.Int(3, 12, start=12)}, budget=5, max_epochs="epochs")
    assert not outside(revised(train, SQUARE | {"epochs": tw.Int(3, 12, start=9)}, budget=5, max_epochs="epochs"))


def test_the_files_of_a_winner_that_is_put_outside_are_kept_apart():
    def kept():
        return sorted(str(path.relative_to("out")) for glob in ("*.pt", "*/*/model") for path in Path("out").glob(glob))

    best = tw.minimize(train, {"x": tw.Choice([0.3, 0.4, 0.9])}, **RUN).best_trial.number
    Path(f"out/weights-{best}.pt").write_text("weights")
    with pytest.warns(UserWarning, match="its files were deleted"):
        revised(train, {"x": tw.Choice([0.4, 0.9])})
    assert kept() == [f"outside-weights-{best}.pt", f"trial-checkpoints/{best}/model"]
    revised(train, {"x": tw.Choice([0.3, 0.4])})
    assert kept() == [f"trial-checkpoints/{best}/model", f"weights-{best}.pt"]


def test_the_results_of_a_warm_start_follow_a_revision():
    rows = [{"n": n, "value": 9.0} for n in (1, 2)]
    tw.minimize(lambda p: p["n"], {"n": tw.Int(1, 3)}, warm_start=rows, **RUN)
    assert [t.params["n"] for t in revised(lambda p: p["n"], {"n": tw.Int(2, 4)}).trials] == [3, 4]
    assert len(revised(lambda p: p["n"], {"n": tw.Int(1, 4)}).trials) == 2


@pytest.fixture
def project(here):
    (here / "f.py").write_text("def f(p):\n    return (p['x'] - 1.5) ** 2 + (p['kind'] == 'a')\n")
    (here / "space.yaml").write_text("x: {low: 0.0, high: 1.0}\nkind: [a, b, c]\n")
    (here / "wider.yaml").write_text("x: {low: 0.0, high: 2.0}\nkind: [a, c]\nz: {low: 0.0, high: 1.0, start: 0.25}\n")
    return "objective=f.py:f", "space=space.yaml", "cluster=none", "tracker=none", "output_dir=out", "searcher=sobol"


def test_the_command_keeps_the_revised_space_and_every_reader_shows_it(project, command):
    assert command(*project, "budget=9")[0] == 0
    status, _, errors = command("resume=out", "space=wider.yaml", "budget=14")
    assert status == 2 and "revise=true" in errors
    status, output, _ = command("resume=out", "space=wider.yaml", "revise=true", "budget=14")
    assert status == 0 and "earlier trials are outside the revised space" in output
    assert command("resume=out", "budget=20")[0] == 0 and command("resume=out", "space.x.high=3")[0] == 2
    result = tw.load("out")
    gone = [t.number for t in result.trials if t.params["kind"] == "b"]
    assert outside(result) == gone and max(gone) < 9 and max(t.params["x"] for t in result.trials[14:]) > 1

    summary = json.loads(Path("out/summary.json").read_text())
    assert (summary["outside"], summary["infeasible"], summary["best"]["params"]) == (len(gone), 0, result.best_params)
    rows = list(csv.DictReader(Path("out/trials.csv").read_text().splitlines()))
    assert [int(row["trial"]) for row in rows if row["outside_space"] and row["feasible"] == "False"] == gone
    assert list(result.to_dataframe()["z"][:9]) == [0.25] * 9 and "Parallel coordinates" in result.figures()
    assert "outside the revised space" in Path("out/report.html").read_text()
    assert f"{len(gone)} outside" in command("watch", "out", "--once")[1]
    logged = [row.values for row in RecordWithRows.read(Path("out")).rows if row.trial]
    assert [row["evaluation"] for row in logged] == list(range(1, 21)) and logged[-1]["best"] == result.best_value
    assert "outside the revised space" in command("retrain", "out", "--trial", gone[0])[2]
    assert command("retrain", "out", "output_dir=again")[0] == 0
    assert tw.load("again").best_params == result.best_params


def test_a_program_may_be_passed_an_added_parameter_but_not_be_another(project, command):
    Path("p.py").write_text("import sys\nprint(sum(map(float, sys.argv[2:])))\n")
    program = f"command={sys.executable} p.py {{kind}} {{x}}"
    assert command(program, *project[1:], "budget=2")[0] == 0
    go_on = functools.partial(command, "resume=out", "space=wider.yaml", "revise=true", "budget=3")
    assert "trainable.arguments" in go_on(program.replace("p.py", "f.py") + " {z}")[2]
    assert go_on(program + " {z}")[0] == command("resume=out", "budget=4")[0] == 0
    assert all(t.value == t.params["x"] + t.params["z"] for t in tw.load("out").trials[2:])


@pytest.mark.parametrize("damaged", ['"type":"revise"', '"trial":10,"params"'])
def test_a_repair_keeps_a_revision_or_says_that_it_is_lost(project, command, damaged):
    revision = "resume=out", "space=wider.yaml", "revise=true", "budget=14"
    assert command(*project, "budget=9")[0] == command(*revision)[0] == 0
    before, journal = tw.load("out"), Path("out/journal.jsonl")
    journal.write_text(journal.read_text().replace(damaged, damaged.upper()))
    assert ("revision of the space is lost" in command("repair", "out")[1]) == ("revise" in damaged)
    assert "is whole" in command("repair", "out")[1] and command("resume=out")[0] == 0
    assert command(*revision)[0] == 0
    after = tw.load("out")
    assert outside(after) == outside(before) and after.trials[10].params.keys() == {"x", "kind", "z"}
    assert [t.params for t in after.trials if t.number != 10] == [t.params for t in before.trials if t.number != 10]


def test_a_revised_run_reaches_wandb_once(project, command, server):
    assert command(*project, "budget=4")[0] == command("upload", "out", "--project", "mine")[0] == 0
    assert command("resume=out", "space=wider.yaml", "revise=true", "budget=7")[0] == 0
    assert command("upload", "out", "--project", "mine")[0] == 0
    assert server.evaluations(DEFAULT_ENTITY, "mine") == list(range(1, 8))


def test_an_argument_that_was_swept_in_between_cannot_be_fixed_at_another_value_unnoticed(project, command):
    Path("p.py").write_text("import sys\nprint(sum(map(float, sys.argv[1:])))\n")
    Path("x.yaml").write_text("x: {low: 0.0, high: 1.0}\n")
    Path("xy.yaml").write_text("x: {low: 0.0, high: 1.0}\ny: {low: 0.0, high: 9.0}\n")
    Path("started.yaml").write_text("x: {low: 0.0, high: 1.0}\ny: {low: 0.0, high: 9.0, start: 5.0}\n")

    def go_on(y, space, budget):
        run = ("resume=out", "revise=true") if budget > 2 else ("output_dir=out", "cluster=none", "tracker=none")
        assert (
            command(f"command={sys.executable} p.py {{x}} {y}", f"space={space}.yaml", f"budget={budget}", *run)[0] == 0
        )
        return tw.load("out")

    go_on(0, "x", 2)
    go_on("{y}", "xy", 3)
    fixed_anew = go_on(5, "x", 5)
    assert outside(fixed_anew) == [0, 1, 2] and fixed_anew.best_value >= 5
    with pytest.warns(UserWarning):
        tw.minimize(lambda p: 5 + p["x"], {"x": UNIT}, budget=1, warm_start="out", output_dir="warm")
    assert all(row["value"] >= 5 or "approximate" in row for row in Record.read(Path("warm")).earlier)
    assert outside(go_on("{y}", "started", 5)) == [0, 1]
    assert outside(go_on(0, "x", 5)) == [2, 3, 4]


@pytest.mark.parametrize(
    "old, new",
    [
        (tw.Choice([1.0, 0.5]), tw.Choice([1, 2])),
        (tw.Choice([1, 2]), tw.Choice([1.0, 2])),
        (tw.Choice([1, 2]), tw.Choice([True, 2])),
        (tw.Choice([[1, 1], [2, 2]]), tw.Choice([[1.0, 1], [2, 2]])),
        (tw.Int(1, 2), tw.Float(0.5, 1.0, step=0.5)),
    ],
)
def test_equal_numbers_of_another_type_are_another_value(old, new):
    def objective(p):
        return {"1": 0.0, "1.0": 1.0, "True": 2.0, "[1, 1]": 0.0, "[1.0, 1]": 1.0}.get(repr(p["share"]), 5.0)

    tw.minimize(objective, {"share": old}, budget=2, **RUN)
    with pytest.raises(tw.InputError, match="revise=true"):
        tw.minimize(objective, {"share": new}, budget=4, **RUN)
    result = revised(objective, {"share": new}, budget=4)
    assert result.best_value == objective(result.best_params) == min(objective({"share": new.level(k)}) for k in (0, 1))


def test_bounds_may_be_written_as_other_numbers_and_a_whole_start_counts_for_a_float():
    tw.minimize(bowl, {"x": tw.Float(0, 1)}, budget=2, **RUN)
    tw.minimize(bowl, {"x": tw.Float(0.0, 1.0)}, budget=3, **RUN)
    revised(bowl, {"x": tw.Float(2, 3), "z": tw.Float(-1, 1, start=0)}, budget=4)
    assert outside(revised(bowl, {"x": tw.Float(0, 3), "z": tw.Float(-1, 1)}, budget=4)) == []


def test_the_table_of_a_revised_run_gives_its_outside_trials_as_estimates():
    tw.minimize(bowl, SQUARE, budget=4, **RUN)
    revised(bowl, {"x": UNIT}, budget=6)
    tw.minimize(bowl, {"x": UNIT}, budget=1, warm_start="out/trials.csv", output_dir="warm")
    assert ["approximate" in row for row in Record.read(Path("warm")).earlier] == [True] * 4 + [False] * 2


def test_the_trial_that_checks_an_estimate_is_not_called_the_start_point():
    tw.minimize(lambda p: -p["x"], {"x": tw.Float(0, 1.02)}, budget=8, **RUN)
    result = revised(lambda p: -p["x"], {"x": UNIT}, budget=9, confirm=2)
    assert result.best_params == {"x": 1} and "start point" not in result.confirmation.text


def test_a_resume_says_which_sources_it_does_not_take(capsys):
    for name in ("runs/a", "runs/b", "other"):
        tw.minimize(bowl, SQUARE, budget=3, seed=len(name) + ord(name[-1]), output_dir=name)
    sources = {"related": ["runs", "runs/a/trials.csv"], "warm_start": "runs/a"}
    for budget in (1, 2):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            tw.minimize(bowl, SQUARE, budget=budget, **sources, **RUN)
        assert "not used" not in capsys.readouterr().err + str([str(each.message) for each in caught])
    assert [run["name"] for run in Record.read(Path("out")).header["related"]] == ["runs/a/trials.csv", "runs/b"]
    with pytest.warns(UserWarning, match="3 results of warm_start are not used"):
        tw.minimize(bowl, SQUARE, budget=3, related=["runs", "other"], warm_start=["runs/a", "other"], **RUN)
    assert "Of related=, other is not used" in capsys.readouterr().err


@pytest.mark.parametrize(
    "old, budget, new, revise, rows",
    [
        ({"C": [1.0, 10.0]}, None, {"C": tw.Float(0.1, 100)}, True, 6),
        ({"C": [1, 10]}, 6, {"C": [1, 10, 100, 5, 6, 7, 8]}, True, 6),
        ({"C": tw.Float(0.1, 100)}, 3, {"C": [200, 300]}, True, 2),
        ({"C": [1, 2, 3, 4, 5]}, 3, {"C": [1, 2, 3, 4, 5]}, False, 5),
    ],
)
def test_a_search_estimator_goes_on_when_its_budget_starts_or_stops_covering_a_grid(old, budget, new, revise, rows):
    from sklearn.datasets import load_iris
    from sklearn.model_selection import cross_val_score
    from sklearn.svm import SVC

    data = load_iris(return_X_y=True)
    tw.SearchCV(SVC(), old, budget=budget, cv=2, output_dir="out").fit(*data)
    for revises in (revise, False):
        table = tw.SearchCV(SVC(), new, budget=6, cv=2, output_dir="out", revise=revises).fit(*data).cv_results_
        truths = [cross_val_score(SVC(**params), *data, cv=2).mean() for params in table["params"]]
        assert len(truths) == rows and list(table["mean_test_score"]) == pytest.approx(truths)
