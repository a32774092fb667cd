"""Sweep files and commands, against the wandb package's own functions."""

import json
import sys

import pytest
from wandb.sdk.launch.sweeps import utils as agent
from wandb.sdk.lib import config_util

from thalweg.errors import InputError
from thalweg.experiments.config.compose import Setting, compose
from thalweg.experiments.config.program import describe_program
from thalweg.experiments.config.spaces.space_file import read_space_file, space_from
from thalweg.experiments.config.spaces.wandb_sweep import config_from_sweep
from thalweg.trainables.evaluation import Goal, Job, evaluate
from thalweg.trainables.user.command import Command
from thalweg.trainables.user.process.arguments import PARAMETER_MACROS
from thalweg.trainables.user.wandb.environment import SweepRun, sweep_config

X = {"x": {"values": [1, 2]}}


def test_values_are_those_that_wandb_loads(tmp_path):
    path = tmp_path / "sweep.yaml"
    path.write_text(
        "parameters:\n  type:\n    values: [yes, No, on, OFF, 'yes', y, None, null, ~, 010, 08, 0x10, 1_000, 1:30,\n"
        "      1.0, 1.0e-3, 3.0e+2, '1e-3', -.inf, [on, 2], {a: off}, !!str 5]"
    )
    theirs = agent.load_sweep_config(str(path))["parameters"]["type"]["values"]
    assert repr(read_space_file(path)["space"]["type"]["values"]) == repr(theirs)


def test_exponents_are_numbers_and_keys_and_dates_are_text(tmp_path):
    path = tmp_path / "sweep.yaml"
    path.write_text(
        "command: [a, 1e-3]\nparameters:\n  on: {values: [1e-3, 3e6, 2024-01-02]}\n  c: {min: 1e0, max: 1e3}"
    )
    config = read_space_file(path)
    assert repr(config["space"]["on"]["values"]) == "[0.001, 3000000, '2024-01-02']"
    assert (config["space"]["c"]["type"], config["command"]) == ("float", ["a", "1e-3"])


def test_a_space_file_keeps_its_own_rules(tmp_path):
    (tmp_path / "space.yaml").write_text("a: [no, 010]\nparameters: {type: int, low: 1, high: 3}")
    assert read_space_file(tmp_path / "space.yaml")["space"]["a"] == ["no", 10]


def described(here, sweep):
    (here / "sweep.json").write_text(json.dumps(sweep))
    config = compose([Setting("space", "sweep.json")])
    description = describe_program(config, space_from(config.space))
    del description["_target_"]
    return description, config


def test_every_macro_gives_what_the_agent_gives(here, monkeypatch):
    monkeypatch.setenv("DATA", "large")
    config = {"a.b": 1e-5, "yes": True, "no": False, "none": None, "list": ["a b", 1], "opt": {"lr": 0.1, "x.y": "s"}}
    parameters = {name: {"value": value} for name, value in config.items()}
    parameters["opt"] = {"parameters": {name: {"value": value} for name, value in config["opt"].items()}}
    macros = [macro for macro in PARAMETER_MACROS if macro != "args_json_file"]
    literals = ["--data=${envvar:DATA}/${envvar:NOT_SET}", "--out={step}", 3]
    command = ["${env}", "MODE=fast", "${interpreter}", "${program}", "${args_json_file}", *literals]
    (here / "train.py").write_text(
        "import json, os, sys\n"
        "json.dump([os.environ['MODE'], json.load(open(sys.argv[1])), sys.argv[2:]], open('seen', 'w')); print(1)"
    )
    sweep = {"program": "train.py", "parameters": parameters, "command": command + [f"${{{m}}}" for m in macros]}
    description, composed = described(here, sweep)
    params = {name: entry["values"][0] for name, entry in composed.space.items()}
    assert evaluate(Command(**description), Job(0, 0, params, 0), Goal()).value == 1

    theirs = agent.create_sweep_command_args({"args": {name: {"value": value} for name, value in config.items()}})
    assert set(theirs) - set(macros) == {"args_dict"}
    expected = [*map(str, agent.create_sweep_command(literals)), *(part for macro in macros for part in theirs[macro])]
    assert json.loads((here / "seen").read_text()) == ["fast", config, expected]
    assert any("NOT_SET" in note for note in composed.notes)


def test_wandb_reads_the_config_back(tmp_path):
    config = sweep_config({"a.b": 1e-5, "opt.name": "größe", "text": "1.5", "on": "no"}, {"opt.name": ["opt", "name"]})
    path = SweepRun(tmp_path, {}).variables(config)["WANDB_SWEEP_PARAM_PATH"]
    assert config_util.dict_from_config_file(path) == {"a.b": 1e-5, "opt": {"name": "größe"}, "text": "1.5", "on": "no"}


@pytest.mark.parametrize(
    ("rule", "grace", "reduction"),
    [({"min_iter": 3}, 3, 3), ({"max_iter": 27, "s": 2}, 3, 3), ({"max_iter": 5, "s": 9, "eta": 2}, 1, 2)],
)
def test_early_terminate_starts_at_wandbs_first_bracket_and_cuts_no_training(rule, grace, reduction):
    config = config_from_sweep({"parameters": X, "early_terminate": {"type": "hyperband", **rule}})
    assert config["scheduler"] == {"name": "asha", "grace": grace, "reduction": reduction}
    assert "max_epochs" not in config


def test_a_grid_gets_the_budget_that_covers_it_or_says_that_it_has_not():
    stepped = {"distribution": "q_uniform", "min": 0, "max": 1, "q": 0.25}
    sweep = {"method": "grid", "parameters": {"a": {"min": 1, "max": 12}, "b": stepped, "c": {"values": [1, 1, 2]}}}
    assert config_from_sweep(sweep)["budget"] == config_from_sweep(sweep | {"run_cap": 999})["budget"] == 120
    capped = config_from_sweep(sweep | {"run_cap": 50})
    assert capped["budget"] == 50 and "120 points" in capped["notes"][0]
    endless = config_from_sweep({"method": "grid", "parameters": {"a": {"min": 0.0, "max": 1.0}}})
    assert "cannot cover the range of 'a'" in endless["notes"][0]


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ({"command": [sys.executable, "${arg}"]}, "Did you mean 'args'"),
        ({"command": ["python", "${program}"]}, "names none"),
        ({"program": "missing.py"}, "does not exist"),
        ({"parameters": {"a.b": {"value": 1}, "a": {"parameters": {"b": {"value": 2}}}}}, "two parameters"),
        ({"parameters": {"a": {"values": "1, 2"}}}, "must be a list"),
        ({"early_terminate": {"min_iter": "soon"}}, "min_iter must be a number"),
    ],
)
def test_mistakes_are_named(here, sweep, message):
    with pytest.raises(InputError, match=message):
        described(here, {"parameters": X, **sweep})


def test_a_run_whose_description_has_no_agent_goes_on_as_it_began(here):
    (here / "train.py").write_text("import sys; print(sys.argv[1].removeprefix('--opt.lr='))")
    sweep = {"program": "train.py", "parameters": {"opt": {"parameters": {"lr": {"value": 0.5}}}}}
    description, config = described(here, sweep)
    stored = {key: description[key] for key in ("arguments", "metric", "sweep")}
    header = {"type": "header", "format": 1, "trainable": stored, "space": {}, "mode": "min", "budget": 1}
    header |= {"repeats": 1, "measure": {}, "constraint_measure": {}}
    (here / "journal.jsonl").write_text(json.dumps(header) + "\n")
    config.resume = str(here)
    resumed = describe_program(config, space_from(config.space))
    assert {key: value for key, value in resumed.items() if value and key != "_target_"}.items() <= stored.items()
    del resumed["_target_"]
    assert evaluate(Command(**resumed), Job(0, 0, {"opt.lr": 0.5}, 0), Goal()).value == 0.5
