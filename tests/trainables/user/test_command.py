import json
import sys
import time

import psutil
import pytest

from thalweg.trainables.evaluation import Goal, Job, evaluate
from thalweg.trainables.user.command import Command
from thalweg.trainables.user.process.arguments import filled

QUICK = ("cluster=none", "tracker=none", "searcher=grid")


def outcome_of(code, *arguments, params=None, metric=None, **options):
    program = Command([sys.executable, "-c", f"import sys\n{code}", *arguments], metric, **options)
    return evaluate(program, Job(0, 0, params or {}, 7), Goal(metric))


def has_ended(pid):
    return not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE


@pytest.mark.parametrize(
    ("code", "metric", "value", "epochs"),
    [
        ("print('epoch 1 of 2\\n1.5e-3\\nbye')", None, 0.0015, 0),
        ("print('val_loss=9 loss: 3\\nloss = 2.5D0 in 4 s')", "loss", 2.5, 2),
        ("print('loss: 1\\nloss: nan')", "loss", None, 2),
        ("print('loss=3'); print('loss=2', file=sys.stderr); print('loss=1')", "loss", 1, 3),
        ("print('loss=3'); print('loss=2', file=sys.stderr)", "loss", 2, 2),
        ("print(0.5); print('threads: 4', file=sys.stderr)", None, 0.5, 0),
        ("print('INFO:root:0.5\\na.py:3: old since 2 years', file=sys.stderr)", None, 0.5, 0),
        ("sys.stdout.buffer.write(b'\\xff\\xfe loss=0.5')", "loss", 0.5, 1),
    ],
)
def test_a_commands_score(code, metric, value, epochs):
    outcome = outcome_of(code, metric=metric)
    assert (outcome.value, len(outcome.curve)) == (value, epochs)


def test_a_json_line_brings_its_other_metrics_and_constraints():
    outcome = outcome_of("print(sys.argv[1])", '{"acc": 0.25, "size": 3, "constraints": [-1]}', metric="acc")
    assert (outcome.value, outcome.metrics, outcome.constraints) == (0.25, {"size": 3}, [-1])


def test_failures_quote_the_program():
    assert "status 1 after: no such layer" in outcome_of("print(1); exit('no such layer')").message
    outcome = outcome_of("print('loss=1,234')", metric="loss")
    assert "'1,234' may have a decimal comma" in outcome.message and not outcome.fatal


def test_a_value_is_one_argument(here):
    text = "x; touch made $(id) {b} ${envvar:HOME}"
    outcome_of("open('seen', 'w').write(repr(sys.argv[1:])); print(1)", "{a}", "s={seed}", params={"a": text})
    assert (here / "seen").read_text() == repr([text, "s=7"]) and not (here / "made").exists()


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("--lr {lr} --off {inactive} --also={inactive}", "--lr -0.5"),
        ("--lr {lr} {inactive} --n=1 {inactive}", "--lr -0.5 --n=1"),
        ("{--use-amp} {--plain} {--inactive}", "--use-amp"),
        ("{use_amp?--fp16:--fp32} {plain?--on:--off} {plain?--on} {inactive?--on:--off}", "--fp16 --off"),
        ("--verbose {extra} --lr={lr:.2e}", "--verbose --lr=-5.00e-01"),
        ("print(f'{loss:.3f}',{lr}) {x?a:b}", "print(f'{loss:.3f}',-0.5) {x?a:b}"),
    ],
)
def test_arguments(given, expected):
    values = {"lr": -0.5, "use_amp": True, "plain": "no", "extra": ""}
    assert filled(given.split(), {}, values, optional=["extra"]) == expected.split()


def test_the_time_limit_ends_the_whole_process_tree(here):
    code = (
        "import subprocess, time; child = subprocess.Popen(['sleep', '60'], start_new_session=True); "
        "open('pid', 'w').write(str(child.pid)); time.sleep(60)"
    )
    outcome, pid = outcome_of(code, timeout=2), int((here / "pid").read_text())
    time.sleep(0.1)
    assert "trial_timeout=2" in outcome.message and has_ended(pid)


@pytest.fixture
def tune(here, command):
    def run(code, arguments, space, *settings):
        (here / "train.py").write_text(f"import os, sys, time\n{code}")
        (here / "space.yaml").write_text(space)
        program = f"command={sys.executable} train.py {arguments}"
        status, out, err = command(program, "space=space.yaml", "output_dir=out", *QUICK, *settings)
        journal = here / "out" / "journal.jsonl"
        events = map(json.loads, journal.read_text().splitlines() if journal.exists() else [])
        return status, out + err, [event for event in events if event["type"] == "result"]

    return run


def test_the_run_shows_its_first_line_and_compares_in_one_unit(tune):
    _, said, results = tune("print('time:', sys.argv[1])", "{t}", "t: [900ms, 1.2s]\nmomentum: [1]", "metric=time")
    assert sorted(result["value"] for result in results) in (pytest.approx([0.9, 1.2]), pytest.approx([900, 1200]))
    assert said.count("from the line: time: ") == 1
    assert "never passes momentum" in said


def test_a_missing_metric_stops_the_run_at_once(tune):
    status, said, results = tune("print('val_loss=1')", "{x}", "x: [1, 2, 3]", "metric=loss")
    assert status and len(results) == 1 and "It printed val_loss" in said


def test_switches_and_a_pattern(tune):
    space = "fast: [true, false]\nextra: ['', --more]"
    code = "print('saw', len(sys.argv) - 1, 'of 2')"
    _, _, results = tune(code, "{--fast} {extra}", space, r"metric_pattern=saw (\d+) of")
    assert sorted(result["value"] for result in results) == [0, 1, 1, 2]


def test_a_stopped_trial_ends_its_program(tune, here):
    code = (
        "x = int(sys.argv[1]); first = not os.path.exists('pids'); open('pids', 'a').write(f'{os.getpid()} ')\n"
        "for epoch in range(4): print(f'loss={0 if first else len(open(\"pids\").read())}')\n"
        "time.sleep(60 * (len(open('pids').read().split()) > 3))"
    )
    _, _, results = tune(code, "{x}", "x: [1, 2, 3, 4, 5]", "metric=loss", "scheduler=asha", "trial_timeout=20")
    assert [result["status"] for result in results[3:]] == ["stopped", "stopped"]
    assert all(has_ended(int(pid)) for pid in (here / "pids").read_text().split())


@pytest.mark.parametrize(
    ("arguments", "setting", "message"),
    [
        ("{y}", "seed=0", "Unknown parameter in the command: 'y'"),
        ("{--x}", "seed=0", "must be [true, false]"),
        ("{x:d}", "seed=0", "cannot be written as {x:d}"),
        ("{x}", "metric_pattern=(", "not a regular expression"),
    ],
)
def test_mistakes_are_refused_before_any_trial(tune, arguments, setting, message):
    status, said, results = tune("print(1)", arguments, "x: [0.5, 2]", setting)
    assert (status, results) == (2, []) and message in said
