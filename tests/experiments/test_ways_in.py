"""Every way in takes the same keys, gives the same trials, and leaves a folder that every reader opens."""

import dataclasses
import functools
import inspect
import re
import subprocess
import sys
import warnings

import numpy as np
import pytest
from sklearn.base import BaseEstimator
from sklearn.model_selection import KFold

import thalweg as tw
from tests.conftest import ROOT
from tests.experiments.reports.wandb.wandb_server import DEFAULT_ENTITY
from thalweg.experiments import assembly
from thalweg.experiments.config.schema import Config
from thalweg.experiments.integrations.hydra import settings as sweeper_keys
from thalweg.experiments.integrations.sklearn import search as search_cv
from thalweg.experiments.study.settings import KEYS, Settings
from thalweg.searchers.space import Space

SPACE = {"x": tw.Float(0, 1), "y": tw.Float(0, 1)}
OBJECTIVE = """
def score(p):
    return -((p["x"] - 0.3) ** 2) - (p["y"] - 0.6) ** 2

def note(trial):
    pass
"""
APP = """
import hydra
from parts import score

@hydra.main(config_path=".", config_name="app")
def main(config):
    return score(config)

main()
"""


def score(p):
    return -((p["x"] - 0.3) ** 2) - (p["y"] - 0.6) ** 2


class Bowl(BaseEstimator):
    def __init__(self, x=0.0, y=0.0):
        self.x, self.y = x, y

    def score_of(self, p):
        return p["x"] * self.x

    def fit(self, rows, labels=None):
        return self

    def score(self, rows, labels=None):
        return score(vars(self))


@pytest.fixture
def project(here):
    (here / "parts.py").write_text(OBJECTIVE)
    (here / "space.yaml").write_text("x: {low: 0.0, high: 1.0}\ny: {low: 0.0, high: 1.0}\n")
    (here / "app.py").write_text(APP)
    (here / "app.yaml").write_text("x: 0.0\ny: 0.0\n")
    (here / "earlier.csv").write_text("x,y,value\n0.1,0.2,-0.2\n0.3,0.4,-0.1\n")
    return here


def as_overrides(keys, prefix=""):
    return [f"{prefix}{key}={str(value).replace(' ', '')}" for key, value in keys.items()]


def by_command(command, **keys):
    usual = {"objective": "parts.py:score", "space": "space.yaml", "cluster": "none", "tracker": "none"}
    status, _, errors = command(*as_overrides(usual | keys))
    if status:
        raise tw.InputError(errors)


def by_minimize(command, **keys):
    tw.minimize(score, SPACE, **keys)


def by_agent(command, **keys):
    parameters = {name: {"min": 0.0, "max": 1.0} for name in SPACE}
    tw.agent({"method": "bayes", "metric": {"name": "loss"}, "parameters": parameters}, lambda: None, **keys)


def by_search_cv(command, **keys):
    return tw.SearchCV(Bowl(), SPACE, cv=2, **keys).fit(np.zeros((4, 1)))


def by_sweeper(command, **keys):
    """As far as its settings. A whole sweep needs a process of its own."""
    settings = sweeper_keys.settings_of(keys, sweeper_keys.OptunaKeys.of(keys), Space(SPACE), [])
    assembly.prepare(settings)
    assembly.take_in_related(settings)
    raise Reached(settings)


def sweep(folder, **keys):
    arguments = ["-m", "hydra/sweeper=thalweg", "x=interval(0,1)", "y=interval(0,1)", f"hydra.sweep.dir={folder}"]
    done = subprocess.run(
        [sys.executable, "app.py", *arguments, *as_overrides(keys, "hydra.sweeper.")], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


WAYS = {
    "command": by_command,
    "minimize": by_minimize,
    "agent": by_agent,
    "sweeper": by_sweeper,
    "SearchCV": by_search_cv,
}
REFUSED = {"sweeper": sweeper_keys.REFUSED, "SearchCV": search_cv.REFUSED}

# For each key: a value that is not its default, a bad one, and the keys that it needs beside it.
TABLE = {
    "metric": ("loss", ["a", "a"], {}),
    "mode": ("max", "highest", {}),
    "worst": ([1.0, 2.0], [1.0], {"mode": ["min", "min"]}),
    "constraints": (["x<0.5"], ["z<0.5"], {}),
    "measured": (True, "perhaps", {}),
    "noisy": (True, "perhaps", {}),
    "repeats": (2, 0, {}),
    "shared_seeds": (True, "perhaps", {}),
    "measure": ("cvar", "mode", {"repeats": 3}),
    "constraint_measure": ("cvar", "mode", {"repeats": 3}),
    "measure_level": (0.8, "high", {}),
    "measure_mix": (0.25, "half", {}),
    "measure_threshold": (1.5, "one", {}),
    "searcher": ("random", "randm", {}),
    "seed": (3, -1, {}),
    "warm_start": ("earlier.csv", "absent.csv", {}),
    "related": ("earlier.csv", "absent.csv", {}),
    "scheduler": ("asha", "ahsa", {}),
    "max_epochs": (5, 0, {}),
    "budget": (7, 0, {}),
    "epoch_budget": (9, -1, {}),
    "time_budget": (60.0, -5, {}),
    "target": (0.5, "low", {}),
    "patience": (4, 0, {}),
    "confirm": (3, 1, {}),
    "give_up_after": (3, 0, {}),
    "callbacks": (["parts.py:note"], ["parts.py:absent"], {}),
    "cluster": ("local", "lokal", {}),
    "workers": (1, 0, {}),
    "cpus_per_trial": (1.0, -1, {"cluster": "local"}),
    "gpus_per_trial": (0.0, -1, {"cluster": "local"}),
    "trial_timeout": (30.0, -1, {}),
    "isolate": (True, "perhaps", {}),
    "name": ("mine", None, {}),
    "output_dir": ("out", "space.yaml/out", {}),
    "retry_failed": (True, "perhaps", {}),
    "revise": (True, "perhaps", {}),
    "checkpoint_every": (2.0, -1, {}),
    "checkpoint_space": ("2GB", "much", {}),
    "sync": (False, "perhaps", {}),
    "tracker": ("wandb", "tensorboard", {}),
    "progress": (False, "perhaps", {}),
}


class Reached(BaseException):
    """Ends a way in at the point where it has made its settings."""


@pytest.fixture
def stopping_at_the_settings(monkeypatch):
    def reach(settings, *others, **more):
        raise Reached(settings)

    monkeypatch.setattr(assembly, "RayCluster", reach)
    monkeypatch.setattr(assembly, "Study", reach)


def test_the_table_the_schema_and_the_signatures_have_every_key():
    assert list(TABLE) == list(KEYS)
    assert KEYS.keys() <= {field.name for field in dataclasses.fields(Config)}
    keywords = inspect.signature(tw.minimize).parameters
    assert keywords.keys() - {"objective", "space", "options"} == KEYS.keys()
    assert all(keywords[key].default == declared.default for key, declared in KEYS.items())
    assert KEYS.keys() - tw.SearchCV(Bowl()).get_params().keys() == search_cv.REFUSED.keys()


def test_the_reference_page_says_what_the_declarations_do():
    page = (ROOT / "docs/reference/keys.md").read_text()
    rows = {row[0]: row[1:] for row in re.findall(r"^\| `(\w+)` \| (.*?) \|(.*?)\|(.*?)\|", page, re.MULTILINE)}
    assert list(rows) == list(KEYS)
    for key, (meaning, _, refusers) in rows.items():
        assert meaning.startswith(KEYS[key].metadata["help"])
        assert re.findall(r"\w+", refusers) == [way for way, refused in REFUSED.items() if key in refused]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("key", TABLE)
def test_a_key_arrives_in_the_settings_or_is_refused_by_name(project, command, stopping_at_the_settings, way, key):
    good, bad, others = TABLE[key]
    start = functools.partial(WAYS[way], command)
    if key in REFUSED.get(way, ()):
        with pytest.raises(tw.InputError, match=key):
            start(**{key: good})
        return
    if way == "agent" and key == "worst":
        with pytest.raises(tw.InputError, match="one metric"):
            start(**others, worst=good)
        return
    with pytest.raises(Reached) as reached:
        start(**others, **{key: good})
    arrived = getattr(reached.value.args[0], key)
    expected = getattr(Settings(space=Space(SPACE), **others, **{key: good}), key)
    if key in ("callbacks", "output_dir"):
        arrived, expected = (getattr(each, "name", None) or each[-1].__name__ for each in (arrived, expected))
    assert getattr(arrived, "name", arrived) == getattr(expected, "name", expected)
    if bad is not None:
        with pytest.raises(tw.InputError):
            start(**others, **{key: bad})


def test_one_seeded_search_gives_the_same_trials_and_a_readable_folder_by_every_way_in(project, command, server):
    keys = {"budget": 14, "constraints": ["x+y<1.5"]}
    by_command(command, output_dir="command", mode="max", seed=4, **keys)
    by_minimize(command, output_dir="minimize", mode="max", seed=4, **keys)
    by_search_cv(command, output_dir="search_cv", random_state=4, **keys)
    sweep("sweeper", mode="max", seed=4, budget=14, constraints=["x+y<1.5"])
    expected = [(trial.params, trial.value) for trial in tw.load("minimize").trials]
    assert len(expected) == 14
    for folder in ("command", "minimize", "search_cv", "sweeper"):
        assert [(trial.params, trial.value) for trial in tw.load(folder).trials] == expected
        (project / folder / "report.html").unlink()
        assert command("report", folder)[0] == 0 and (project / folder / "report.html").is_file()
        status, shown, _ = command("watch", folder, "--once")
        assert status == 0 and "14" in shown
        assert command("upload", folder, "--project", folder)[0] == 0
        assert server.evaluations(DEFAULT_ENTITY, folder) == list(range(1, 15))


def test_minimize_logs_to_wandb_in_a_folder_of_its_own(here):
    tw.minimize(score, SPACE, budget=3, tracker={"name": "wandb", "mode": "offline"})
    assert len(list(here.glob("runs/score/*/wandb/offline-run-*"))) == 1


def test_minimize_gives_up_when_told_to():
    with pytest.raises(tw.InputError, match="first 3 trials all failed"):
        tw.minimize(lambda p: 1 / 0, SPACE, budget=20, give_up_after=3)


def wrapping(function):
    return lambda p: function(p)


def scaled(factor):
    return lambda p: factor * p["x"]


@pytest.mark.parametrize(
    ("first", "second", "named"),
    [
        (score, scaled(1), "'score'"),
        (Bowl(0.1).score_of, Bowl(0.2).score_of, "other code or arguments"),
        (wrapping(scaled(1)), wrapping(scaled(2)), "other code or arguments"),
        (scaled(1), scaled(2), "other code or arguments"),
        (lambda p: p["x"], lambda p: p["y"], "other code or arguments"),
        (functools.partial(lambda p, k: p[k], k="x"), functools.partial(lambda p, k: p[k], k="y"), "other code"),
    ],
)
def test_another_objective_in_a_folder_is_pointed_out_unless_it_is_named_as_the_same(here, first, second, named):
    search = functools.partial(tw.minimize, space=SPACE, searcher="random", budget=2, output_dir="out")
    search(first)
    with pytest.warns(UserWarning, match=named):
        search(second)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        search(first)
        search(second, name=getattr(first, "__name__", "objective"))


def test_retrain_says_what_to_do_with_a_folder_of_minimize(here, command):
    tw.minimize(score, SPACE, budget=2, output_dir="out")
    status, _, errors = command("retrain", "out")
    assert status == 2 and "best_params" in errors


def test_a_search_cv_resumes_to_the_table_of_an_unbroken_one(here):
    from scipy.stats import norm
    from sklearn.datasets import load_iris
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import Pipeline
    from sklearn.preprocessing import MinMaxScaler, StandardScaler

    rows, labels = load_iris(return_X_y=True)
    pipeline = Pipeline([("scale", StandardScaler()), ("model", LogisticRegression())])
    space = {"scale": [StandardScaler(), MinMaxScaler()], "model__C": norm(0.5, 0.5)}  # a negative C fails
    options = {"searcher": "random", "scoring": ["accuracy", "f1_macro"], "refit": "f1_macro", "cv": 3}
    search = functools.partial(tw.SearchCV, pipeline, space, return_train_score=True, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        unbroken = search(budget=12).fit(rows, labels)
        for budget in (7, 12, 12):
            resumed = search(budget=budget, output_dir="out").fit(rows, labels)
    assert tw.load("out").failed > 0 and tw.load("out").best_value == pytest.approx(unbroken.best_score_)
    for column in ("mean_test_accuracy", "split2_train_f1_macro", "rank_test_f1_macro"):
        np.testing.assert_allclose(resumed.cv_results_[column], unbroken.cv_results_[column])
    assert repr(resumed.best_params_) == repr(unbroken.best_params_) and resumed.predict(rows).shape == labels.shape
    with pytest.raises(tw.InputError, match=r"trainable\.data was"):
        search(budget=12, output_dir="out").fit(rows[::-1], labels[::-1])
    with pytest.raises(tw.InputError, match=r"trainable\.scoring was"):
        for scoring in (lambda *arguments: 1.0, lambda *arguments: -1.0):
            tw.SearchCV(Bowl(), SPACE, budget=2, scoring=scoring, output_dir="scored").fit(rows)
    with pytest.raises(tw.InputError, match="other folds each time"):
        search(budget=12, output_dir="out", cv=KFold(3, shuffle=True)).fit(rows, labels)


TRAINING_APP = """
import hydra
import thalweg as tw

@hydra.main(config_path=".", config_name="app")
def main(config):
    for epoch in range(tw.epochs_done() + 1, 10):
        with tw.saving() as folder:
            (folder / "state").write_text(str(epoch))
        tw.report(config.x + config.y + 1 / epoch)

main()
"""


def test_a_sweep_is_scheduled_as_minimize_is(project):
    def train(p):
        for epoch in range(tw.epochs_done() + 1, 10):
            with tw.saving() as folder:
                (folder / "state").write_text(str(epoch))
            tw.report(p["x"] + p["y"] + 1 / epoch)

    (project / "app.py").write_text(TRAINING_APP)
    keys = {"scheduler": "auto", "max_epochs": 9, "budget": 27, "searcher": "sobol"}
    sweep("out", **keys)
    swept, expected = tw.load("out"), tw.minimize(train, SPACE, **keys)
    assert [trial.curve for trial in swept.trials] == [trial.curve for trial in expected.trials]
    assert swept.epochs == expected.epochs < 9 * 27 / 2


@pytest.mark.filterwarnings("ignore:.*cannot win")
def test_a_revised_search_cv_covers_its_new_grid_and_lists_only_that(here):
    def fitted(values, **keys):
        return tw.SearchCV(Bowl(), param_grid={"x": values}, cv=2, output_dir="out", **keys).fit(np.zeros((4, 1)))

    assert fitted([0.1, 0.3, 0.5]).best_params_ == {"x": 0.3}
    for keys in ({"revise": True}, {}):
        search = fitted([0.5, 0.6, 0.7], **keys)
        assert search.best_params_ == {"x": 0.5} and sorted(search.cv_results_["param_x"]) == [0.5, 0.6, 0.7]
    assert len(tw.load("out").trials) == 5
