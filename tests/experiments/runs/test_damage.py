"""A damaged journal is named and can be gone on from, and failed trials can be run again."""

import shutil
from pathlib import Path

import pytest

import thalweg as tw
from tests.experiments.runs.test_runs import summary
from thalweg.experiments.analysis.summary import summarise, trial_table
from thalweg.experiments.runs.record import Record

FORMAT_2 = Path(__file__).parent / "fixtures" / "format-2"
SPACE = {"x": tw.Float(-1, 1), "n": tw.Int(1, 9)}


def content(folder):
    record = Record.read(folder)
    return summarise(record), trial_table(record)


def test_a_folder_of_format_2_opens_whole_and_goes_on(command, here):
    run = shutil.copytree(FORMAT_2, here / "run")
    assert command("report", run)[0] == 0 and summary(run) == summary(FORMAT_2)
    assert command(f"resume={run}", "budget=12")[0] == 0 and summary(run)["evaluations"] == 12


def test_any_changed_byte_gives_the_same_record_or_names_its_line(tmp_path):
    tw.minimize(lambda p: p["x"], {"x": tw.Float(0, 1)}, "random", 1, output_dir=tmp_path)
    path = tmp_path / "journal.jsonl"
    whole, expected = path.read_bytes(), content(tmp_path)
    for place, byte in enumerate(whole):
        for other in {byte ^ 1, byte ^ 3, byte ^ 0x20, ord("\n")} - {byte}:
            path.write_bytes(whole[:place] + bytes([other]) + whole[place + 1 :])
            line = whole[:place].count(b"\n") + 1
            try:
                assert content(tmp_path) == expected
            except tw.InputError as error:
                assert f"damaged at line {line} " in str(error)


@pytest.mark.parametrize("searcher", ["auto", "snowpac", "hord", "prosrs", "nelder_mead", "grid"])
@pytest.mark.parametrize("kind", ["ask", "result"])
def test_a_repair_loses_only_the_damaged_trial(command, here, searcher, kind):
    calls = []

    def objective(p):
        calls.append(p)
        return p["x"] ** 2 + abs(p["n"] - 3)

    first = tw.minimize(objective, SPACE, searcher, 14, output_dir="run")
    lines = Path("run/journal.jsonl").read_text().splitlines(keepends=True)
    place = next(k for k, line in enumerate(lines) if f'"type":"{kind}"' in line and '"trial":9,' in line)
    lines[place] = lines[place].replace('"trial":9', '"trial":8')
    Path("run/journal.jsonl").write_text(damaged := "".join(lines))
    with pytest.raises(tw.InputError, match=f"line {place + 1} .*thalweg repair"):
        tw.minimize(objective, SPACE, searcher, 14, output_dir="run")

    assert f"Line {place + 1} is left out" in command("repair", "run")[1]
    assert Path("run/journal.damaged-1.jsonl").read_text() == damaged and "is whole" in command("repair", "run")[1]
    second = tw.minimize(objective, SPACE, searcher, 18, output_dir="run")
    kept = [(t.params, t.value) for t in first.trials if t.number != 9]
    assert [(t.params, t.value) for t in second.trials[:14] if t.number != 9] == kept and len(calls) == 14 + 1 + 4


@pytest.mark.parametrize("searcher", ["auto", "snowpac", "annealing"])
def test_retry_failed_runs_the_failed_points_and_no_others(tmp_path, searcher):
    calls = []

    def objective(p):
        calls.append(p)
        if len(calls) in (3, 11):
            raise OSError("No space left on device")
        return p["x"] ** 2

    assert tw.minimize(objective, SPACE, searcher, 12, output_dir=tmp_path).failed == 2
    result = tw.minimize(objective, SPACE, searcher, 15, output_dir=tmp_path, retry_failed=True)
    assert calls[12:14] == [calls[2], calls[10]] and len(calls) == 17
    assert [trial.value for trial in result.trials] == [trial.params["x"] ** 2 for trial in result.trials]
    assert (summary(tmp_path)["evaluations"], summary(tmp_path)["failed"]) == (15, 0)
