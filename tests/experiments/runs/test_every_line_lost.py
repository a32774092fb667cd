"""Each line in turn is damaged, in a journal that has every type of event."""

import json
import shutil
import typing

import pytest

import thalweg as tw
from thalweg.experiments.runs import events, journal
from thalweg.experiments.runs.record import Record

pytestmark = pytest.mark.filterwarnings("ignore")


def below_the_line(params):
    return params["x"] + params["y"] - 0.4


class Search:
    def __init__(self):
        self.evaluated, self.fails, self.is_lost = [], True, False

    def train(self, params):
        self.evaluated.append(params)
        if self.fails and len(self.evaluated) in (2, 3):
            raise ValueError("a bug")
        for epoch in range(1, 10):
            tw.report(1 / epoch - params["x"] - params["y"])

    def __call__(self, folder, high, budget, **keys):
        space = {"x": tw.Float(0, high), "y": tw.Float(0, 1)}
        keys |= {"scheduler": "auto", "max_epochs": 9, "constraints": [below_the_line], "sync": False, "name": "one"}
        return tw.minimize(self.train, space, "random", budget, output_dir=folder, **keys)


def test_every_intact_result_is_kept_and_the_run_goes_on_within_its_constraints(here, command, monkeypatch):
    monkeypatch.setattr("thalweg.experiments.reports.views.write", lambda record, folder: None)
    search = Search()
    search("whole", 0.5, 5)
    search.fails = False
    search("whole", 0.5, 6, retry_failed=True)
    tw.steer("whole").retry(0)
    search("whole", 1.0, 8, revise=True, confirm=2)
    with (here / "whole/journal.jsonl").open("ab") as file:
        params = Record.read(here / "whole").points[0].params
        file.write(journal.to_line({"type": "lost", "t": 9.0, "trial": 0, "repeat": 0, "message": "gone"}))
        file.write(journal.to_line({"type": "replace", "t": 9.0, "trial": 0, "params": params}))
    lines, whole = (here / "whole/journal.jsonl").read_bytes().splitlines(True), Record.read(here / "whole")
    kinds = {typing.get_args(typing.get_type_hints(kind)["type"])[0] for kind in events.KINDS[1:]}
    assert kinds <= {json.loads(line)["type"] for line in lines}

    for number, line in enumerate(lines[1:], start=1):
        shutil.copytree("whole", folder := here / str(number))
        (folder / "journal.jsonl").write_bytes(b"".join([*lines[:number], b"#" + line, *lines[number + 1 :]]))
        assert command("repair", folder)[0] == 0
        lost, record = json.loads(line), Record.read(folder)
        spared = lost["trial"] if lost["type"] in ("ask", "result") else None
        kept = [point for point in whole.points if point.number != spared]
        assert [record.points[p.number].values for p in kept] == [p.values for p in kept], lost
        assert tw.load(folder).best_trial.status == "complete" and command("watch", folder)[0] == 0
        if lost["type"] in ("ask", "result", "leg", "revise") and number % 3 == 0:
            assert command("report", folder)[0] == 0
        result = search(folder, 1.0, 9, revise=True)
        assert len(result.trials) == 9 and all(trial.status != "pending" for trial in result.trials), lost
    assert max(map(below_the_line, search.evaluated)) <= 0
