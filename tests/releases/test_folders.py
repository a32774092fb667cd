"""Run folders that a release wrote open and resume. write_folders.py stores them. Only public names are used here."""

import json
import shutil
import tarfile
from pathlib import Path

import pytest

import thalweg as tw
from tests.releases.objectives import EPOCHS, Training, curve
from tests.releases.searches import FIXTURES, SEARCHES, contents, python
from thalweg.experiments.runs.record import Record
from thalweg.searchers.space import Space

MORE = 4  # trials that a resume adds to the budget


@pytest.fixture
def stored(here, monkeypatch):
    """Copies a stored folder to `run`, and gives what its own release loaded from it."""
    monkeypatch.setenv("WANDB_MODE", "disabled")

    def unpack(name, prefix="format-2"):
        stem = FIXTURES / f"{prefix}-{name}"
        if stem.is_dir():
            shutil.copytree(stem, "run")
        else:
            with tarfile.open(f"{stem}.tar.gz") as archive:
                archive.extraction_filter = getattr(tarfile, "data_filter", None)  # older Pythons have none
                archive.extractall("run")
        return json.loads(Path(f"{stem}.json").read_text())

    return unpack


def files():
    return {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()}


def check_opens(expected):
    found = contents(tw.load("run"))
    assert found["trials"] == expected["trials"]
    assert {key: found["seconds"][key] for key in expected["seconds"]} == pytest.approx(expected["seconds"])
    assert found | {"seconds": None} == expected | {"seconds": None}


def check_resumed(before, budget):
    """Returns the result, in which the trials that had ended are unchanged and the running ones kept their points."""
    result = tw.load("run")
    assert result.stop_reason == "budget" and [trial.number for trial in result.trials] == list(range(budget))
    for old, new in zip(before["trials"], contents(result)["trials"], strict=False):
        if old["status"] == "pending":
            assert (new["params"], new["notes"]) == (old["params"], old["notes"])
        else:
            assert new == old
    return result


def check_scores(result, reports=True):
    for trial in result.trials:
        whole = curve(trial.params)
        assert trial.status in ("complete", "stopped")
        epochs = EPOCHS if trial.status == "complete" else len(trial.curve)
        assert trial.value == pytest.approx(whole[epochs - 1])
        assert trial.curve == pytest.approx(whole[:epochs] if reports else [])
    assert result.best_value == min(trial.value for trial in result.trials if trial.status == "complete")


@pytest.mark.parametrize("name", SEARCHES)
def test_a_folder_opens_as_in_its_release_and_is_not_changed(stored, name):
    expected, before = stored(name), files()
    check_opens(expected)
    assert files() == before


@pytest.mark.parametrize("name", ["auto-killed", "command-asha", "two-objectives", "hydra-sweep"])
def test_the_command_rebuilds_a_folders_report(stored, name):
    expected = stored(name)
    python("-m", "thalweg", "report", "run")
    assert Path("run/report.html").stat().st_size
    check_opens(expected)


# The number of the trial that was killed, and the last epoch that it had saved.
@pytest.mark.parametrize(
    ("name", "killed"), [("auto-killed-early", {10: 4}), ("auto-killed", {13: 4}), ("auto-finished", {})]
)
def test_a_search_with_checkpoints_resumes_and_repeats_no_saved_epoch(stored, name, killed):
    before, (search, budget), training = stored(name), SEARCHES[name], Training()
    returned = search(budget + MORE, training)
    result = check_resumed(before, budget + MORE)
    check_scores(result)
    assert contents(returned)["trials"] == contents(result)["trials"]

    expected = []
    for trial in result.trials[sum(old["status"] != "pending" for old in before["trials"]) :]:
        saved = killed.get(trial.number, 0)
        expected += [(trial.params, epoch) for epoch in range(saved + 1, len(trial.curve) + 1)]
    assert sorted(training.trained, key=repr) == sorted(expected, key=repr)  # a paused training goes on later

    winner = Path("run/trial-checkpoints", str(result.best_trial.number))
    assert json.loads((winner / "state.json").read_text()) == {"epoch": EPOCHS, "loss": result.best_value}
    assert list(winner.parent.iterdir()) == [winner]


def test_a_killed_folder_of_format_3_opens_and_goes_on_from_its_checkpoint(stored):
    check_opens(before := stored("auto-killed", "format-3"))
    (killed,) = (trial for trial in before["trials"] if trial["status"] == "pending")
    search, budget = SEARCHES["auto-killed"]
    check_scores(search(budget, training := Training()))
    assert training.trained[0][0] == killed["params"] and training.trained[0][1] > 1


@pytest.mark.parametrize("name", ["command-asha", "hydra-sweep", "agent"])
def test_a_folder_resumes_by_the_call_that_made_it(stored, name):
    before, (search, budget) = stored(name), SEARCHES[name]
    search(budget + MORE)
    result = check_resumed(before, budget + MORE)
    check_scores(result, reports=name != "hydra-sweep")
    if name == "command-asha":
        assert "stopped" in {trial.status for trial in result.trials[budget:]}


def test_a_search_with_two_objectives_resumes(stored):
    before, (search, budget) = stored("two-objectives"), SEARCHES["two-objectives"]
    search(budget + MORE)
    result, scores = check_resumed(before, budget + MORE), {}
    for trial in result.trials:
        x, y = trial.params["x"], trial.params["y"]
        assert trial.status == ("failed" if x > 0.85 else "complete")
        if trial.status == "complete":
            assert trial.values == pytest.approx((curve(trial.params)[-1], x + y))
            scores[trial.number] = trial.values
    beaten = {k for k, a in scores.items() for b in scores.values() if b != a and b[0] <= a[0] and b[1] >= a[1]}
    assert {trial.number for trial in result.front} == scores.keys() - beaten


def test_a_folder_of_a_release_can_be_revised(stored):
    before = stored("two-objectives")["trials"]
    record = Record.read(Path("run"))
    space = Space.from_description(record.header["space"]).parameters | {"added": tw.Int(0, 3, start=1)}
    keys = {key: record.header[key] for key in ("metric", "mode", "seed", "searcher", "name")}
    result = tw.minimize(lambda p: None, space, budget=len(before) + 2, output_dir="run", revise=True, **keys)
    assert [trial.params for trial in result.trials[:-2]] == [old["params"] | {"added": 1} for old in before]
    assert {trial.number for trial in result.front} == {point.number for point in record.front}
