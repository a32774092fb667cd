import dataclasses
from pathlib import Path

import pytest

from thalweg.experiments.bench.harness import fingerprint, race, stored
from thalweg.experiments.bench.harness.suites import SUITES, shifted
from thalweg.trainables.problems import functions


@pytest.fixture
def key_after(tmp_path, monkeypatch):
    """Writes a file below a temporary root, and returns the key of the package `sample` there."""
    monkeypatch.setattr(fingerprint, "ROOT", tmp_path)

    def key(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
        fingerprint._source_hash.cache_clear()
        return fingerprint.fingerprint(("sample",))

    return key


@pytest.mark.parametrize("name", ["sample/method.py", "sample/models/fit.py", "sample/space.yaml"])
def test_the_key_changes_with_a_source_file(key_after, name):
    assert key_after(name, "1") == key_after(name, "1") != key_after(name, "2")


@pytest.mark.parametrize("name", ["other/method.py", "sample/__pycache__/method.pyc"])
def test_the_key_ignores_other_files(key_after, name):
    assert key_after(name, "1") == key_after(name, "2")


def test_the_key_changes_with_a_library_version(monkeypatch):
    before = fingerprint.fingerprint(fingerprint.ASK_TELL)
    versions = fingerprint._versions() | {"numpy": "99"}
    monkeypatch.setattr(fingerprint, "_versions", lambda: versions)
    assert fingerprint.fingerprint(fingerprint.ASK_TELL) != before


def test_the_hashed_packages_exist():
    for package in fingerprint.ASK_TELL + fingerprint.ALL_PACKAGES:
        assert (fingerprint.ROOT / package).is_dir()


def test_a_heat_runs_again_only_when_the_source_or_its_problem_has_changed(tmp_path, monkeypatch):
    ran = []
    monkeypatch.setattr(race, "kept_under", lambda path, key, run: stored.kept_under(path, key, counted(run)))

    def counted(run):
        return lambda: ran.append(run.args[0].searcher) or run()

    def rerun():
        ran.clear()
        list(race.results([race.Heat("thesis", "sphere2", name, 0, 5) for name in ("random", "lhs")], tmp_path, Path()))
        return ran

    assert rerun() == ["random", "lhs"]
    assert rerun() == []
    monkeypatch.setattr(fingerprint, "_source_hash", lambda packages: "changed")
    assert rerun() == ["random", "lhs"]
    monkeypatch.setitem(SUITES["thesis"].problems, "sphere2", shifted(functions.ackley, 2, (-7, 7), integers=1))
    assert rerun() == ["random", "lhs"]


def test_other_data_makes_another_problem():
    build = SUITES["thesis"].problems["sphere2"]
    problem = build(0, Path())
    changed = dataclasses.replace(problem, function=lambda params: 1 + problem.function(params))
    assert race.problem_key(build(0, Path())) == race.problem_key(problem)
    assert race.problem_key(changed) != race.problem_key(problem)


@pytest.mark.parametrize("text", ["", '{"code": "k", "resu', '{"curve": [1]}', "[1]", '{"code": "old", "result": 1}'])
def test_a_damaged_or_older_file_is_replaced(tmp_path, text):
    (path := tmp_path / "run.json").write_text(text)
    assert stored.kept_under(path, "k", lambda: (2, 3)) == [2, 3]
    assert stored.kept_under(path, "k", lambda: 4) == [2, 3]
