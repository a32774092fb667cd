import json
import math
from pathlib import Path

import pytest

import thalweg as tw
from thalweg.experiments.config.compose import compose
from thalweg.experiments.config.groups import options
from thalweg.experiments.config.overrides import expand
from thalweg.experiments.config.problem import problem_from
from thalweg.experiments.config.spaces.space_file import read_space_file, space_from
from thalweg.searchers.registry import SEARCHERS

SPACE = "x: {low: -1.0, high: 1.0}\n"
QUICK = ("objective=f.py:f", "space=s.yaml", "cluster=none", "tracker=none", "output_dir=out")


def config_of(*arguments, config_dir=None):
    return compose(expand(arguments, multirun=False)[0][0], config_dir)


def write(**files):
    for name, text in files.items():
        path = Path(*name.rpartition("_")[0].split("__")).with_suffix(f".{name.rpartition('_')[2]}")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)


@pytest.mark.parametrize("experiment", options("experiment"))
def test_every_experiment_builds(here, experiment):
    problem = problem_from(config_of(f"+experiment={experiment}"))
    assert problem.config.name == experiment and problem.settings().new_searcher().ask() is not None
    if experiment[0].isdigit() and "constrained" not in experiment:
        assert problem.space.dim == int(experiment.partition("_")[0][:-3])


def test_every_searcher_has_its_file():
    assert options("searcher") == sorted(SEARCHERS)


def test_overrides_reach_into_a_space_file_and_text_stays_text(here):
    write(
        s_yaml="model.lr: {low: 1e-3, high: 1, log: yes}\n"
        "flag: [no, on, '${x}', 010, 1:30, true]\nconstraints: model.lr < 1\n"
    )
    config = config_of("space=s.yaml", "space.model.lr.high=2", "command=./a --x={flag} ${HOME}", "searcher.design=4")
    assert space_from(config.space).parameters == {
        "model.lr": tw.Float(0.001, 2, log=True),
        "flag": tw.Choice(["no", "on", "${x}", 10, "1:30", True]),
    }
    assert (config.command, config.constraints) == ("./a --x={flag} ${HOME}", ["model.lr < 1"])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_space_file_as_windows_saves_it(tmp_path, encoding):
    (tmp_path / "s.yaml").write_bytes(
        "# Größe\r\n\r\ngröße:\r\n\tType: Float\r\n\tMin: 0,5\r\n\tMax: '2'\r\n".encode(encoding)
    )
    assert space_from(read_space_file(tmp_path / "s.yaml")["space"]).parameters == {"größe": tw.Float(0.5, 2)}


def test_a_sweep_file(here):
    write(
        sweep_yaml="""
program: train.py
method: bayes
metric: {name: acc, goal: maximize}
run_cap: 7
early_terminate: {type: hyperband}
parameters:
  a: {min: 1, max: 5}
  b: {distribution: log_uniform, min: -2, max: 0}
  c: {distribution: q_log_uniform_values, min: 30, max: 250, q: 8}
  d: {distribution: inv_log_uniform, min: 0, max: 1}
  e: {distribution: q_uniform, min: 0, max: 1, q: 0.25}
  f: {distribution: log_normal, mu: 1, sigma: 0.5}
  g: {values: [no, yes], probabilities: [0.9, 0.1]}
  opt: {parameters: {lr: {min: 1e-4, max: 1}, name: {value: sgd}}}
"""
    )
    config = config_of("space=sweep.yaml", "seed=3")
    space = space_from(config.space).parameters
    assert space.pop("f").from_unit(0.5) == pytest.approx(math.e)
    assert space == {
        "a": tw.Int(1, 5),
        "b": tw.Float(math.exp(-2), 1, log=True),
        "c": tw.Int(32, 248, log=True, step=8),
        "d": tw.Float(math.exp(-1), 1, log=True),
        "e": tw.Float(0, 1, step=0.25),
        "g": tw.Choice([False, True]),
        "opt.lr": tw.Float(1e-4, 1),
        "opt.name": tw.Choice(["sgd"]),
    }
    assert (config.metric, config.mode, config.budget, config.nested) == ("acc", "max", 7, True)
    assert config.command == ["${env}", "${interpreter}", "train.py", "${args}"]
    assert "early_terminate" in config.notes[0] and "probabilities" in config.notes[-1]
    assert config_of("space=sweep.yaml", "budget=9").budget == 9


BOMB = "a: &a [1,1,1,1,1,1,1,1,1]\n" + "".join(
    f"{b}: &{b} [{f'*{a},' * 9}]\n" for a, b in zip("abcdefgh", "bcdefghi", strict=True)
)


@pytest.mark.parametrize(
    ("space", "extra", "message"),
    [
        ("x: {low: 2.0, high: 1.0}", [], "Parameter 'x': The bounds are reversed"),
        ("x: {low: 0.0, high: 1, log: true}", [], "above zero"),
        ("x: []", [], "empty"),
        ("x: {low: 0.0, high: 1, start: 3}", [], "outside"),
        ("x: {low: 0, high: 1}", [], "needs a type"),
        ("x: {low: 0,5, high: 1.0}", [], "decimal comma"),
        ("x: {low: 0.0, hihg: 1}", [], "mean 'high'"),
        ("x: {values: [1], when: {y: 1}}\ny: {values: [1], when: {x: 1}}", [], "cycle"),
        ("x: [1]\nx: [2]", [], "given twice"),
        ("x: " + "[" * 900, [], "nested"),
        (BOMB, [], "aliases"),
        ("x: !!python/object/apply:os.getcwd []", [], "not valid YAML"),
        (SPACE, ["bugdet=3"], "mean 'budget'"),
        (SPACE, ["+tracker.projekt=a"], "mean 'tracker.project'"),
        (SPACE, ["budget=many"], "'budget' is wrong"),
        (SPACE, ["workers=0"], "at least 1"),
        (SPACE, ["searcher=snowpak"], "mean 'snowpac'"),
        (SPACE, ["+experiment=19"], "Unknown experiment"),
        (SPACE, ["seed=1,2"], "--multirun"),
        (SPACE, ["constraints=x > 2"], "No point"),
        (SPACE, ["measure=cvar"], "repeats=N"),
        (SPACE, ["objective=g.py:f"], "cannot be read"),
        (SPACE, ["objective=f.py:ff"], "mean 'f'"),
        (SPACE, ["space=missing.yaml"], "does not exist"),
        (SPACE, ["objective=null", "command=no-such-program {x}"], "not found"),
        (SPACE, ["warm_start=nowhere.csv"], "does not exist"),
    ],
    ids=lambda value: str(value)[:25],
)
def test_a_mistake_ends_with_one_message_before_any_evaluation(command, space, extra, message):
    write(s_yaml=space, f_py="def f(p): open('called', 'w')")
    status, _, errors = command(*QUICK, *extra)
    assert status == 2 and message in errors and errors.count("\n") == 1
    assert not Path("called").exists() and not Path("out").exists()


@pytest.mark.parametrize(
    ("code", "extra", "message", "calls"),
    [
        ("def f(p): return 1 / 0", [], "first 10 trials all failed, the last with: ZeroDivisionError", 10),
        ("def f(p): return {'loss': 1}", ["metric=los"], "mean 'loss'", 1),
    ],
)
def test_a_hopeless_objective_ends_quickly(command, code, extra, message, calls):
    write(s_yaml=SPACE, f_py=code)
    status, _, errors = command(*QUICK, *extra)
    assert status == 1 and message in errors and "Traceback" not in errors
    assert json.loads(Path("out/summary.json").read_text())["evaluations"] == calls


def test_an_objective_that_cannot_be_imported_leaves_the_folder_free(command):
    write(s_yaml=SPACE, f_py="import no_such_module\ndef f(p): return 1")
    status, _, errors = command(*QUICK)
    assert status == 2 and "No module named 'no_such_module'" in errors and "f.py, line 1" in errors
    write(f_py="def f(p): return 1.5")
    assert command(*QUICK, "budget=2")[0] == 0


def test_a_users_config_folder_wins_and_its_typos_are_caught(here):
    head = "# @package _global_\ndefaults:\n  - 6mlp\n  - _self_\n"
    write(conf__searcher__snowpac_yaml="name: snowpac\nradius: 0.4", conf__experiment__mine_yaml=head + "budget: 3")
    config = config_of("+experiment=mine", config_dir=Path("conf"))
    assert (config.budget, config.searcher["radius"], config.data.name) == (3, 0.4, "mnist")
    for text, message in (
        (head + "epoch: 3", "mean 'epochs'"),
        (head + "trainable: {shufle: true}", "trainable.shuffle"),
        ("budget: 3", "@package"),
    ):
        write(conf__experiment__mine_yaml=text)
        with pytest.raises(tw.InputError, match=message):
            problem_from(config_of("+experiment=mine", config_dir=Path("conf")))


@pytest.mark.parametrize("choice", ["data=cifar10", "scale=paper"])
def test_missing_data_is_an_error_if_the_user_chose_it(command, choice):
    status, _, errors = command("+experiment=19cnn", "cluster=none", choice)
    assert status == 2 and "Put cifar-10-python.tar.gz" in errors


def test_help_fits_a_screen_and_list_shows_everything(command):
    lines = command("--help")[1].splitlines()
    assert len(lines) <= 24 and max(map(len, lines)) <= 80
    listed = command("list")[1]
    assert all(f"  {name} " in listed for name in (*SEARCHERS, *options("experiment")))
