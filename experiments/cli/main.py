"""The `thalweg` command."""

from __future__ import annotations

import argparse
import hashlib
import io
import os
import signal
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import thalweg
from thalweg.errors import InputError
from thalweg.trainables.workers.interruption import Interruption

if TYPE_CHECKING:
    from thalweg.experiments.config.overrides import Setting

HELP = """\
Thalweg tunes neural networks and other expensive black boxes.

  thalweg +experiment=19cnn                            a built-in experiment
  thalweg +experiment=8cnn data=image_folder data_dir=DIR         your data
  thalweg objective=train.py:main space=space.yaml     your function
  thalweg command='./train --lr {lr}' space=space.yaml your program
  thalweg space=sweep.yaml                             a W&B sweep file
  thalweg --config-dir conf +experiment=NAME           your Hydra configs
  thalweg resume=DIR [budget=200] [revise=true]        go on with a run

Common keys: searcher= budget= seed= workers= metric= mode=min|max output_dir=
  constraints='a <= b' repeats= scheduler=auto max_epochs= cluster=none|attach
  --multirun (-m) runs each of a,b,c in turn; --cfg job prints the config.

  thalweg list              searchers and experiments
  thalweg check OVERRIDES   try a run's set-up with one short trial
  thalweg watch | ui DIR    follow a search in the terminal, or in the browser
  thalweg steer DIR ACTION  add, stop, void or retry a trial; budget N; finish
  thalweg report DIR...     a run's report, or a comparison of several
  thalweg retrain DIR       evaluate a run's winner again
  thalweg repair DIR        go on from a damaged journal
  thalweg upload DIR...     send journals to W&B
  thalweg bench SUITE       benchmarks
  thalweg head | worker ADDRESS | status | stop        cluster nodes
"""


def _search(arguments: Sequence[str]) -> int:
    from thalweg.experiments.cli.run import run
    from thalweg.experiments.config.compose import as_yaml, compose
    from thalweg.experiments.config.overrides import expand

    parser = argparse.ArgumentParser("thalweg", usage="thalweg [key=value ...]; see thalweg --help", add_help=False)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--multirun", "-m", action="store_true")
    parser.add_argument("--config-dir", "-cd", type=Path)
    parser.add_argument("--cfg", "-c", nargs="?", const="job", choices=["job"])
    parser.add_argument("--resolve", action="store_true")  # the printed config always is
    options = parser.parse_intermixed_args(arguments)
    jobs, swept = expand(options.overrides, options.multirun, options.config_dir)
    if options.cfg:
        print(*(as_yaml(compose(job, options.config_dir)) for job in jobs), sep="---\n", end="")
        return 0
    _refuse_slurm_outside_a_job(dict(jobs[0]))
    if options.multirun:
        return _multirun(jobs, swept, options.config_dir)
    with Interruption().watching() as interruption:
        return run(compose(jobs[0], options.config_dir), interruption)


def _refuse_slurm_outside_a_job(given: dict[str, object]) -> None:
    from thalweg.experiments.execution.cluster.known_nodes import running_nodes

    has_cluster = "cluster.address" in given or {"SLURM_JOB_ID", "RAY_ADDRESS"} & os.environ.keys()
    if given.get("cluster") == "slurm" and not (has_cluster or running_nodes()):
        raise InputError(
            "cluster=slurm works only in a SLURM job. Submit one with: sbatch --nodes=N launch.sh OVERRIDES"
        )


def _multirun(jobs: list[list[Setting]], swept: list[str], config_dir: Path | None) -> int:
    """Each job has a folder that follows from its settings, so the same command goes on where it was stopped."""
    from thalweg.experiments.cli.run import program, run
    from thalweg.experiments.config.compose import compose
    from thalweg.experiments.config.overrides import Setting, literal
    from thalweg.experiments.config.problem import problem_from
    from thalweg.experiments.runs import requests
    from thalweg.experiments.runs.folder import file_name
    from thalweg.experiments.runs.journal import has_run
    from thalweg.experiments.runs.record import Record

    configs = [compose(job, config_dir, multirun=True) for job in jobs]
    for config in configs:  # a mistake in the last job should not wait for the first to end
        problem_from(config)
    fixed = sorted(repr(setting) for setting in jobs[0] if setting.key not in (*swept, "budget", "workers"))
    digest = hashlib.sha256(repr(fixed).encode()).hexdigest()[:8]
    root = Path(configs[0].output_dir or Path("runs", file_name(configs[0].name or "search"), f"multirun-{digest}"))
    worst = 0
    for number, job in enumerate(jobs, start=1):
        folder = root / ("-".join(file_name(f"{key}_{value}") for key, value in job if key in swept) or "run")
        print(f"\nJob {number} of {len(jobs)}: {folder}", flush=True)
        config = compose([*job, Setting("output_dir", literal(str(folder)))], config_dir)  # its values may refer to it
        if has_run(folder):
            record = Record.read(folder)
            has_more_to_do = (config.budget or 0) > record.budget or requests.waiting(record, folder)
            if record.reason not in (None, "interrupted", "failures") and not has_more_to_do:
                print("Finished already.")
                continue
            config = compose([*job, Setting("resume", literal(str(folder)))], config_dir)
        with Interruption().watching() as interruption:
            status = run(config, interruption)
        if interruption.signal:
            print("Or run the same --multirun command again.", file=sys.stderr)
            return 128 + interruption.signal
        worst = max(worst, status)
    print(f"\nTo compare the runs: {program()} report {root}")
    return worst


def _retrain(arguments: Sequence[str]) -> int:
    parser = argparse.ArgumentParser("thalweg retrain", description="Evaluates a run's winner again, as a new run.")
    parser.add_argument("folder", type=Path, help="the run's folder")
    parser.add_argument("overrides", nargs="*", help="such as seed=1 epochs=100 scale=paper")
    parser.add_argument("--trial", type=int, help="the number of another trial, such as one on a front")
    options = parser.parse_intermixed_args(arguments)

    from thalweg.experiments.cli.run import run
    from thalweg.experiments.config.compose import compose
    from thalweg.experiments.config.overrides import Setting, expand
    from thalweg.experiments.runs.record import Record

    record = Record.read(options.folder)
    if "config" not in record.header:
        raise InputError(
            f"{options.folder} holds no run of the command, so it does not say how to load its objective. "
            f"Call that yourself with thalweg.load({str(options.folder)!r}).best_params."
        )
    if options.trial is not None and not 0 <= options.trial < len(record.points):
        raise InputError(f"{options.folder} has the trials 0 to {len(record.points) - 1}. Name one of those.")
    if (point := record.best if options.trial is None else record.points[options.trial]) is None:
        raise InputError(f"{options.folder} has no single winner. Name a trial with --trial.")
    if point.outside:
        raise InputError(f"Trial {point.number} is outside the revised space: {point.outside}. Name another.")
    pinned = {"scale.name": record.header["scale"] or "auto", "budget": 1, "scheduler.name": "none"}
    if record.header["dataset"] and record.header["dataset"] == record.header["config"]["data"]["fallback"]:
        pinned["data.name"] = record.header["dataset"]
    (given,), _ = expand(options.overrides, multirun=False)
    kept = [Setting(key, value) for key, value in pinned.items() if key.partition(".")[0] not in dict(given)]
    config = compose([Setting("resume", str(options.folder)), *kept, *given])
    config.resume, config.searcher, config.first_point = None, {"name": "random"}, point.params
    with Interruption().watching() as interruption:
        return run(config, interruption)


def _repair(arguments: Sequence[str]) -> int:
    parser = argparse.ArgumentParser("thalweg repair", description="Drops a journal's damaged lines, keeping a copy.")
    parser.add_argument("folder", type=Path, help="the run's folder")
    folder = parser.parse_args(arguments).folder

    from thalweg.experiments.config.spaces.space_file import space_from
    from thalweg.experiments.runs.repair import repair, whole_header

    changes = repair(folder, space_from(whole_header(folder)["space"]))
    print(*changes or [f"The journal in {folder} is whole."], sep="\n")
    return 0


def _list(arguments: Sequence[str]) -> int:
    argparse.ArgumentParser("thalweg list", description="Shows the searchers and experiments.").parse_args(arguments)

    import importlib.util

    from thalweg.experiments.config.groups import PACKAGED, options
    from thalweg.searchers.registry import SEARCHERS, abilities

    print("Searchers. All take numbers, choices, known constraints, failures and any number of workers.")
    marked = {"W": "conditions", "M": "measured constraints", "P": "permutations", "S": "several objectives"}
    print("Also: W = conditions (when=), M = measured constraints, P = permutations, S = several objectives.\n")
    for name, entry in SEARCHERS.items():
        marks = [mark if ability in abilities(name) else "." for mark, ability in marked.items()]
        missing = "" if all(map(importlib.util.find_spec, entry.needs)) else " (needs the peers extra)"
        print(f"  {name:12} {' '.join(marks)}  {entry.summary}{missing}")
    print("\nExperiments\n")
    for name in options("experiment"):
        print(f"  {name:19} {(PACKAGED / 'experiment' / f'{name}.yaml').read_text().splitlines()[1].lstrip('# ')}")
    return 0


def _lazy(module: str, *first: str) -> Callable[[Sequence[str]], int]:
    import importlib

    return lambda arguments: int(importlib.import_module(f"thalweg.experiments.{module}").main([*first, *arguments]))


COMMANDS: dict[str, Callable[[Sequence[str]], int]] = {
    "list": _list,
    "check": _lazy("cli.check"),
    "watch": _lazy("reports.live.watch"),
    "report": _lazy("cli.report"),
    "steer": _lazy("cli.steer"),
    "ui": _lazy("cli.ui"),
    "retrain": _retrain,
    "repair": _repair,
    "upload": _lazy("reports.wandb.upload"),
    "bench": _lazy("bench.command"),
    **{name: _lazy("cli.nodes", name) for name in ("head", "worker", "status", "stop")},
}


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the terminal cannot show must not end a run
        sys.stdout.reconfigure(errors="replace")
    try:
        if arguments and arguments[0] in COMMANDS:
            return COMMANDS[arguments[0]](arguments[1:])
        if arguments and arguments[0] == "slurm":  # from launch.sh
            return _lazy("cli.nodes")(arguments)
        if not arguments or {"--help", "-h", "help"} & set(arguments) or arguments == ["--version"]:
            print(f"thalweg {thalweg.__version__}\n" if arguments == ["--version"] else HELP, end="")
            return 0
        return _search(arguments)
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:  # whoever was reading has had enough
        return 128 + signal.SIGPIPE
    except OSError as error:
        print(f"Error: {error}.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("\nInterrupted.", file=sys.stderr)
        return 130
