"""Hydra apps under `hydra/sweeper=thalweg`."""

import contextlib
import json
import logging
import math
import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import hydra
import pytest
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hypothesis import given
from hypothesis import strategies as st

import thalweg as tw
from tests.conftest import ROOT
from thalweg.experiments.integrations.hydra import job as hydra_job
from thalweg.experiments.integrations.hydra.overrides import SweptOverrides

Plugins.instance()  # it looks for plugins once, and other tests take the checkout off the import path

CONFIGS = {
    "config.yaml": "defaults: [{model: small}, _self_]\nx: 0\nnote: none",
    "model/small.yaml": "size: 1",
    "model/large.yaml": "size: 2\ndepth: 0",
    "for_optuna.yaml": """
defaults: [config, {override hydra/sweeper: optuna}, {override hydra/sweeper/sampler: tpe}, _self_]
hydra:
  sweeper:
    _target_: hydra_plugins.hydra_optuna_sweeper.optuna_sweeper.OptunaSweeper
    sampler: {seed: 123, n_startup_trials: 10}
    direction: maximize
    storage: null
    study_name: mine
    n_trials: 4
    n_jobs: 1
    params: {x: "range(1, 3)", model: "glob(*)", note: "choice(a, b)"}
""",
}
SWEEP = ("-m", "hydra/sweeper=thalweg", "hydra.sweep.dir=out")


@pytest.fixture
def configs(here):
    (here / "conf" / "model").mkdir(parents=True)
    for name, text in CONFIGS.items():
        (here / "conf" / name).write_text(text)
    return here / "conf"


@pytest.fixture
def sweep(configs, monkeypatch, capfd):
    """Runs an app in this process, and gives its status and errors."""
    monkeypatch.setattr(logging.root, "handlers", [])
    monkeypatch.setattr(logging.root, "level", logging.root.level)

    def run(function, *arguments):
        monkeypatch.setattr(sys, "argv", ["app.py", *arguments])
        try:
            hydra.main(str(configs), "config")(function)()
        except SystemExit as ending:
            return ending.code, capfd.readouterr().err
        return 0, capfd.readouterr().err

    return run


def outcomes(name="x"):
    return {trial.params[name]: trial.value for trial in tw.load("out").trials if trial.status != "pending"}


def swept(*arguments, params=None, search_space=None):
    return SweptOverrides(search_space or {}, params or {}, arguments, None)


@pytest.mark.parametrize(
    ("text", "parameter"),
    [
        ("interval(1,9)", tw.Float(1.0, 9.0)),
        ("tag(log,interval(1e-4,1))", tw.Float(1e-4, 1.0, log=True)),
        ("tag(log,int(interval(1,9)))", tw.Int(1, 9, log=True)),
        ("int(tag(log,interval(1,9)))", tw.Int(1, 9, log=True)),
        ("range(1,9)", tw.Int(1, 8, step=1)),
        ("shuffle(range(10,0,-4))", tw.Int(2, 10, step=4)),
        ("range(0.1,0.4,0.1)", tw.Float(0.1, 0.3, step=0.1)),
        ("shuffle(a,b,c,d,e,f)", tw.Choice(list("abcdef"))),
        ("choice(true,'a b',2,[3,a],{b:4})", tw.Choice([True, "a b", 2, [3, "a"], {"b": 4}])),
    ],
)
def test_each_kind_of_sweep_is_a_parameter(text, parameter):
    assert swept(f"++a.b={text}").space.parameters == {"a.b": parameter}


def test_choices_reach_the_app_as_they_were_typed():
    texts = ["1", "1.0", "True", "'1'", "'a,b'", r"c\,d", "[1,'x y']", "null", "'${other}'"]
    overrides = swept("~gone", f"+x={','.join(texts)}", "y='1,2'")
    values = overrides.space.parameters["x"].values
    assert [overrides.of({"x": value}) for value in values] == [["~gone", "y='1,2'", f"+x={text}"] for text in texts]


@given(st.text("a1 ,'\"\\[]") | st.floats(allow_nan=False) | st.lists(st.integers() | st.none(), max_size=2))
def test_values_of_a_config_reach_the_app_unchanged(value):
    overrides = swept(search_space={"x": {"type": "categorical", "choices": [value], "log": None}})
    (line,) = overrides.of({"x": value})
    assert overrides._parser.parse_override(line).value() == value


def test_the_command_line_outranks_params():
    overrides = swept("a=3", "b=range(2)", params={"+a": "1,2", "b": 5, "c": {"d": "x,y", "e": [1, None]}})
    assert overrides.of({"c.d": "x", "b": 1}) == ["c.e=[1,null]", "a=3", "c.d=x", "b=1"]


def test_an_app_that_was_set_up_for_optuna_changes_only_its_sweeper(sweep):
    def app(config):
        Path(HydraConfig.get().runtime.output_dir, "x").write_text(str(config.x))
        return 10 * config.model.size + config.x

    assert sweep(app, "--config-name=for_optuna", *SWEEP, "note=fixed", "hydra.job.chdir=true")[0] == 0
    results = yaml.safe_load(Path("out/optimization_results.yaml").read_text())
    assert results == {"name": "thalweg", "best_params": {"x": 2, "model": "large"}, "best_value": 22}
    trials = tw.load("out").trials
    assert sorted(trial.value for trial in trials) == [11, 12, 21, 22]
    assert all(Path(f"out/{trial.number}/x").read_text() == str(trial.params["x"]) for trial in trials)
    header = json.loads(Path("out/journal.jsonl").read_text().splitlines()[0])
    assert (header["seed"], header["name"]) == (123, "mine") and Path("out/report.html").exists()


def test_failed_jobs_have_no_score_and_end_nothing(sweep):
    endings = {"none": lambda: None, "nan": lambda: math.nan, "exit": sys.exit, "raise": lambda: 1 / 0}
    arguments = "note=none,'nan',exit,raise,good", "hydra.sweeper.direction=[minimize,maximize]"
    status, errors = sweep(lambda config: endings.get(config.note, lambda: (1, 2))(), *SWEEP, *arguments)
    assert status == 0 and "ZeroDivisionError" in errors and tw.load("out").failed == 4
    results = yaml.safe_load(Path("out/optimization_results.yaml").read_text())
    assert results["solutions"] == [{"params": {"note": "good"}, "values": [1, 2]}]


def test_a_job_that_hides_an_interrupt_is_run_again_and_other_overrides_are_refused(sweep):
    calls = []

    def app(config):
        calls.append(config.x)
        if (saved := tw.checkpoint_dir() / "state").exists():
            calls.append("restored")
        saved.write_text("one epoch")
        tw.report(9)
        if len(calls) == 2:
            with contextlib.suppress(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)
            return -1
        return config.x

    status, errors = sweep(app, *SWEEP, "x=1,2")
    assert status == 130 and f"hydra.sweep.dir={Path('out').absolute()}" in errors and len(outcomes()) == 1
    status, errors = sweep(app, *SWEEP, "x=1,2", "note=other")
    assert status == 1 and "overrides.note" in errors and "hydra.sweeper.warm_start=" in errors
    assert sweep(app, *SWEEP, "x=1,2")[0] == 0
    assert outcomes() == {1: 1, 2: 2} and calls[2:] == [calls[1], "restored", calls[1]]  # it read nothing back


def test_a_job_that_cannot_see_the_folder_is_scored_by_what_the_launcher_brings(sweep, monkeypatch):
    monkeypatch.setattr(hydra_job, "_leave_outcome", lambda job, outcome: None)
    assert sweep(lambda config: 1 / config.x, *SWEEP, "x=0,2")[0] == 0
    assert outcomes() == {0: None, 2: 0.5}


def test_a_job_that_exits_to_be_requeued_is_not_failed(sweep, monkeypatch):
    basic_launcher = sys.modules["hydra._internal.core_plugins.basic_launcher"]
    run_job, endings = basic_launcher.run_job, [lambda: 5, lambda: signal.raise_signal(signal.SIGUSR2)]

    def requeuing(**arguments):
        usual = signal.signal(signal.SIGUSR2, lambda *_: sys.exit(-1))
        try:
            return run_job(**arguments)
        except SystemExit:
            return run_job(**arguments)
        finally:
            signal.signal(signal.SIGUSR2, usual)

    monkeypatch.setattr(basic_launcher, "run_job", requeuing)
    assert sweep(lambda config: endings.pop()(), *SWEEP, "x=choice(1)")[0] == 0
    assert outcomes() == {1: 5}


def test_max_failure_rate_ends_the_sweep(sweep):
    status, errors = sweep(lambda config: None, *SWEEP, "x=1,2", "hydra.sweeper.max_failure_rate=0")
    assert status == 1 and "max_failure_rate=0" in errors and len(outcomes()) == 1


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["x=1"], "Nothing is swept"),
        (["y=1,2"], "Could not override 'y'"),
        (["model=small,huge"], "Could not find 'model/huge'"),
        (["x=tag(log,interval(0,1))"], "A log range must be above zero"),
        (["x=1,2", "+hydra.sweeper.n_trails=3"], "Did you mean 'n_trials'"),
        (["x=1,2", "hydra.sweeper.direction=maximum"], "Did you mean 'maximize'"),
    ],
)
def test_bad_input_is_refused_before_any_job(sweep, arguments, said):
    status, errors = sweep(lambda config: 0, *SWEEP, *arguments)
    assert status == 1 and said in errors and "Traceback" not in errors and not Path("out").exists()


def test_other_apps_import_nothing_of_thalweg():
    code = "import sys; from hydra.core.plugins import Plugins; Plugins.instance(); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True).stdout.split()
    assert "hydra_plugins.thalweg_sweeper" in modules and not {"thalweg", "numpy"} & set(modules)


SIDE_BY_SIDE = """
import os, pathlib, time, hydra

@hydra.main("conf", "config")
def main(config):
    with open("calls", "a") as calls:
        print(config.x, file=calls)
    while config.x == 1 and not os.path.exists("go on"):
        time.sleep(0.05)
    if config.x == 1:
        os._exit(1)
    return config.x

main()
"""


def test_under_joblib_a_finished_job_outlives_a_kill_and_a_crash_fails_one_trial(configs):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    Path("app.py").write_text(SIDE_BY_SIDE)
    command = [sys.executable, "app.py", *SWEEP, "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "x=1,2"]
    options = {"env": {**os.environ, "PYTHONPATH": str(ROOT)}, "start_new_session": True}
    with subprocess.Popen(command, **options) as first:
        while first.poll() is None and not any(path.stat().st_size for path in Path("out").glob(".outcomes/*")):
            time.sleep(0.05)
        os.killpg(first.pid, signal.SIGKILL)
    assert not outcomes()
    Path("go on").touch()
    subprocess.run(command, check=True, timeout=300, **options)
    assert outcomes() == {1: None, 2: 2} and Path("calls").read_text().count("2") == 1


def test_a_revised_sweep_may_widen_one_key_and_fix_another(sweep):
    assert sweep(lambda config: -config.x, *SWEEP, "x=1,2", "note=a,b")[0] == 0
    again = *SWEEP, "x=1,2,3", "note=a"
    assert "hydra.sweeper.revise=true" in sweep(lambda config: -config.x, *again)[1]
    assert sweep(lambda config: -config.x, *again, "hydra.sweeper.revise=true")[0] == 0
    assert sweep(lambda config: -config.x, *again)[0] == 0
    assert tw.load("out").best_params == {"x": 3} and len(tw.load("out").trials) == 7


def test_the_advice_keeps_the_plus_of_a_key_that_the_config_lacks(sweep):
    arguments = *SWEEP, "+gain=interval(0,1)", "hydra.sweeper.n_trials=16"
    assert sweep(lambda config: (config.gain - 3) ** 2, *arguments)[0] == 0
    (advice,) = (piece for piece in tw.load("out").advice if piece["kind"] == "bound")
    changes = shlex.split(advice["command"].removeprefix("the same command with "))
    assert sweep(lambda config: (config.gain - 3) ** 2, *SWEEP, *changes)[0] == 0
    assert tw.load("out").best_params["gain"] > 1


def test_described_values_mean_what_they_do_under_the_optuna_sweeper():
    choices = {"type": "categorical", "choices": ["[32,16]", "false", "1e-3", "adam", "a,b"]}
    described = {"model": {"lr": {"type": "float", "low": 0.1, "high": 1.0, "log": True}}}
    swept = SweptOverrides({"w": choices}, described, [], None)
    values = swept.space.parameters["w"].values
    assert list(values) == [[32, 16], False, 0.001, "adam", "a,b"]
    assert [swept.of({"w": value})[0] for value in values] == ["w=[32,16]", "w=false", "w=1e-3", "w=adam", "w='a,b'"]
    assert swept.space.parameters["model.lr"] == tw.Float(0.1, 1.0, log=True)
