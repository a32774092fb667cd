import dataclasses
import importlib
import itertools
import sys
from pathlib import Path

import pytest

from thalweg.experiments.bench.harness import fingerprint, race, stored
from thalweg.experiments.bench.harness.suites import SUITES, shifted
from thalweg.trainables.problems import functions

FILES = {
    "__init__.py": "",
    "method.py": """
from . import models
from .steps import shrink as smaller

class Method:
    '''A method.'''
    def step(self, x):
        import numpy
        return numpy.abs(smaller(x)) + models.fit(x), "program.py"

class Other:
    size = 10
""",
    "models.py": "def fit(x):\n    return x + 11\n\ndef unused(x):\n    return x + 12\n",
    "steps.py": "RATES = {'a': 13}\nRATES.update(b=14)\ndef shrink(x):\n    return x * RATES['a']  # why\n",
    "program.py": "print(15)\n",
    "elsewhere.py": "LIMIT = 16\n",
}
_numbers = itertools.count()


@pytest.fixture
def key_after(tmp_path, monkeypatch):
    """The key of `Method`, in a fresh copy of the package with one piece of text replaced."""

    def key(old="", new=""):
        folder = tmp_path / str(next(_numbers))
        (folder / "sample").mkdir(parents=True)
        assert any(old in text for text in FILES.values())
        for name, text in FILES.items():
            (folder / "sample" / name).write_text(text.replace(old, new))
        monkeypatch.syspath_prepend(folder)
        for cached in (fingerprint._rests_on, fingerprint._read, fingerprint._file_of):
            cached.cache_clear()
        try:
            return fingerprint.fingerprint([importlib.import_module("sample.method").Method])
        finally:
            for name in [name for name in sys.modules if name.partition(".")[0] == "sample"]:
                del sys.modules[name]

    return key


@pytest.mark.parametrize("old", ["abs", "11", "13", "14", "15"])
def test_the_key_follows_all_that_a_class_uses(key_after, old):
    assert key_after(old, old + "0") != key_after()


@pytest.mark.parametrize("old", ["10", "12", "16", "A method", "why"])
def test_the_key_ignores_the_rest(key_after, old):
    assert key_after(old, old + "0") == key_after()


def test_the_key_follows_a_librarys_version(key_after, monkeypatch):
    before = key_after()
    monkeypatch.setattr(fingerprint, "library_version", lambda module: "99")
    assert key_after() != before


def test_a_race_rests_on_no_searcher_but_its_own():
    def classes(*code):
        texts = {text for item in code for name in fingerprint._names_of(item) for text in fingerprint._rests_on(name)}
        return {text.split()[1].partition("(")[0].rstrip(":") for text in texts if text.startswith("class ")}

    used = classes(race.run, race.make_searcher, stored.RIVALS["optuna_gp"])
    assert {"OptunaGP", "OptunaSearcher", "Searcher", "Space"} <= used
    assert not {"Auto", "Snowpac", "Tpe", "Cobyqa"} & used


def test_a_heat_runs_again_only_when_its_searcher_or_problem_has_changed(tmp_path, monkeypatch):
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
    monkeypatch.setitem(stored.SEARCHERS, "lhs", stored.SEARCHERS["sobol"])
    assert rerun() == ["lhs"]
    monkeypatch.setitem(SUITES["thesis"].problems, "sphere2", shifted(functions.ackley, 2, (-7, 7), integers=1))
    assert rerun() == ["random", "lhs"]


def test_a_rival_that_wraps_auto_follows_it(monkeypatch):
    before = stored.searcher_key("optuna_sampler")
    monkeypatch.setitem(stored.SEARCHERS, "auto", stored.SEARCHERS["sobol"])
    assert stored.searcher_key("optuna_sampler") != before


def test_other_data_makes_another_problem():
    build = SUITES["thesis"].problems["sphere2"]
    problem = build(0, Path())
    changed = dataclasses.replace(problem, function=lambda params: 1 + problem.function(params))
    assert race.problem_key(build, build(0, Path())) == race.problem_key(build, problem)
    assert race.problem_key(build, changed) != race.problem_key(build, problem)


@pytest.mark.parametrize("text", ["", '{"code": "k", "resu', '{"curve": [1]}', "[1]", '{"code": "old", "result": 1}'])
def test_a_damaged_or_older_file_is_replaced(tmp_path, text):
    (path := tmp_path / "run.json").write_text(text)
    assert stored.kept_under(path, "k", lambda: (2, 3)) == [2, 3]
    assert stored.kept_under(path, "k", lambda: 4) == [2, 3]
