import argparse

from thalweg.experiments.bench.quality import main_job
from thalweg.experiments.runs.record import Record


def test_it_spends_the_trainings_keeps_finished_runs_and_extends_them(here, monkeypatch):
    monkeypatch.setattr(main_job, "SCALE", ("train_size=32", "validation_size=16", "epochs=2"))
    monkeypatch.setattr(main_job, "EPOCHS", 2)
    monkeypatch.setattr(main_job, "data_in", lambda data_dir: ["data=digits"])
    options = argparse.Namespace(searchers=["snowpac:widen=false"], seeds=1, budget=2, data_dir=here, output=here)

    table = main_job.measure(options)
    (folder,) = here.glob("main_job/snowpac-widen-false/*/seed0")
    first, second = (point.value for point in Record.read(folder).finished)
    assert table[1][1:4] == [f"{error:.1f}" for error in (first, first, min(first, second))]

    written = (folder / "journal.jsonl").read_bytes()
    assert main_job.measure(options) == table and (folder / "journal.jsonl").read_bytes() == written

    options.budget = 3
    main_job.measure(options)
    assert Record.read(folder).epochs == 6

    monkeypatch.setattr(main_job, "fingerprint", lambda packages, facts: "changed")
    assert main_job._folder_of("snowpac:widen=false", here) != folder.parent
