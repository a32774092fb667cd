"""No way in replaces or deletes a file of the user's."""

import pytest

import thalweg as tw

SPACE = {"x": tw.Float(0, 1)}
KEYS = ("command=echo {x}", "space={x:{low:0.0,high:1.0}}", "budget=2", "cluster=none", "tracker=none")


def put(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text('{"mine": 1}')
    return path


@pytest.mark.parametrize(
    "name",
    [
        *("config.yaml", "trials.csv", "report.html", "summary.json", "journal.jsonl", "unit.txt", "weights-3.pt"),
        *("logs/0.log", "trial-checkpoints/1/model.pt", "running-trials/notes"),
    ],
)
def test_a_new_run_is_refused_where_it_would_replace_a_file(here, command, name):
    own = put(here / name)
    status, _, errors = command(*KEYS, "output_dir=.")
    assert status == 2 and name in errors and own.read_text() == '{"mine": 1}'


def test_files_of_other_names_are_no_hindrance(here, command):
    own = [put(here / name) for name in ("weights-final.pt", "logs/train.log", "best.yaml")]
    assert command(*KEYS, "output_dir=.")[0] == 0 and {path.read_text() for path in own} == {'{"mine": 1}'}


def test_a_file_that_the_user_adds_later_survives_a_resume_and_a_report(here, command):
    own = put(here / "run/config.yaml")  # which only the command writes
    tw.minimize(lambda p: p["x"], SPACE, budget=2, output_dir="run")
    later = put(here / "run/summary.json")
    tw.minimize(lambda p: p["x"], SPACE, budget=3, output_dir="run")
    assert "summary.json is not ours" in command("report", "run")[2]
    assert own.read_text() == later.read_text() == '{"mine": 1}'
    assert len((here / "run/trials.csv").read_text().splitlines()) == 4


def test_a_comparison_replaces_only_its_own_files(here, command):
    for seed in (0, 1):
        tw.minimize(lambda p: p["x"], SPACE, budget=2, seed=seed, output_dir=f"runs/{seed}")
    assert command("report", "runs")[0] == command("report", "runs")[0] == 0
    own = put(here / "runs/comparison.md")
    assert command("report", "runs")[0] == 2 and own.read_text() == '{"mine": 1}'


def test_a_start_that_failed_can_be_made_again(here, command):
    (here / "f.py").write_text("import absent\ndef f(p): return 1.0\n")
    assert command("objective=f.py:f", *KEYS[1:], "output_dir=out")[0] == 2
    assert command(*KEYS, "output_dir=out")[0] == 0
