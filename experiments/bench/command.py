"""`thalweg bench SUITE`."""

import argparse
import importlib
import sys
from collections.abc import Sequence
from pathlib import Path

from thalweg.errors import InputError, unknown
from thalweg.experiments.analysis.summary import csv_text
from thalweg.experiments.bench.harness.analysis import Standings
from thalweg.experiments.bench.harness.race import Heat, results
from thalweg.experiments.bench.harness.suites import SUITES
from thalweg.experiments.reports import tables

# Each is a module whose `measure(options)` gives a table. The command takes the last part of its name.
MEASUREMENTS = {
    "platform.training": "images a second against a plain DataLoader loop, and memory with a second worker",
    "platform.overhead": "the cost of a trial against bare Tune and against Tune with its W&B callback",
    "platform.step_time": "searcher time a step as a run grows, and the time to resume one",
    "platform.related_time": "the set-up and the steps of auto with 20 related runs of 1,000 trials",
    "platform.page": "how soon thalweg ui draws 20,000 trials beside optuna-dashboard, and what an open page costs",
    "stopping.simulated": "speed-up from many workers and from ASHA, on lcbench's training times",
    "stopping.live": "searchers and schedulers at equal epochs, on small models that are really trained",
    "stopping.curves": "the same race on lcbench's learning curves",
    "quality.paused": "schedulers at equal epochs, on recorded learning curves with checkpoints",
    "quality.recorded": "searchers on recorded trainings; auto@5 has five related runs, and auto@-5 five that mislead",
    "quality.boosting": "SearchCV on LightGBM against its defaults, FLAML and LightGBMTunerCV, on six real tables",
    "quality.timed": "how much sooner auto gets its result under a time budget, on the tables' training times",
    "quality.main_job": "19-CNN on CIFAR-10: five searchers at the default scale for a CPU",
    "quality.fronts": "several objectives: the hypervolume missed, on tables of real trainings and on test functions",
    "platform.busy": "how busy each searcher keeps 32 workers",
    "platform.crowd": "how busy 1,000 workers stay, on a simulated clock",
    "platform.faults": "kills drivers, workers and nodes at random moments",
    "quality.advice": "how often each piece of advice is given, where it is deserved and where it is not",
    "quality.puzzles": "tours and queens",
    "papers": "each paper's headline claims, tried on our code; --problems picks papers or claims",
}


def _race(options: argparse.Namespace) -> list[list[str]]:
    suite = SUITES[options.suite]
    problems = options.problems or suite.names(options.half)
    for problem in problems:
        if problem not in suite.problems:
            raise unknown("problem", problem, suite.problems)
    heats = [
        Heat(options.suite, problem, searcher, seed, options.budget or suite.budget)
        for searcher in options.searchers or suite.searchers
        for seed in range(options.seeds or suite.seeds)
        for problem in problems
    ]
    finished = []
    for heat, result in results(heats, options.output, options.data_dir):
        finished.append((heat, result))
        if sys.stderr.isatty():
            print(f"\r{len(finished)} of {len(heats)} runs: {heat.searcher:30}", end="", file=sys.stderr)
    from thalweg.experiments.bench.harness.plots import plot_overview, plot_regret

    standings, folder = Standings(suite, finished, options.data_dir), options.output / options.suite
    title = f"{options.suite}: {len(problems)} problems, {len(standings.seeds)} seeds"
    plot_overview(standings, title, folder / "overview.png")
    plot_regret(standings, title, folder / "regret.png")
    print(f"\n{title}. Plots are in {folder}.\n")
    return standings.table(options.suite)


def _positive(text: str) -> int:
    if not (text.isdigit() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"{text} is not a positive whole number")
    return int(text)


def main(arguments: Sequence[str]) -> int:
    modules = {module.rpartition(".")[2]: module for module in MEASUREMENTS}
    everything = {name: suite.summary for name, suite in SUITES.items()}
    everything |= {name: MEASUREMENTS[module] for name, module in modules.items()}
    parser = argparse.ArgumentParser(
        "thalweg bench",
        description="\n".join(f"  {name:14} {summary}" for name, summary in everything.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("suite", help="one of those above")
    parser.add_argument("--searchers", type=lambda text: text.split(","), help="such as auto,tpe,gp:acquisition=lcb")
    parser.add_argument("--problems", type=lambda text: text.split(","), help="some of the suite's, by name")
    parser.add_argument("--half", choices=("all", "develop", "report"), default="all", help="of the problems")
    parser.add_argument("--seeds", type=_positive, help="also the kills of `faults` and the rounds of `overhead`")
    parser.add_argument("--budget", type=_positive, help="the trials of each run")
    parser.add_argument("--data-dir", type=Path, default=Path("data"), help="holds recorded/, tables/, yahpo/, ...")
    parser.add_argument("--output", type=Path, default=Path("bench"), help="keeps runs until their code changes")
    options = parser.parse_args(arguments)
    if options.suite not in everything:
        raise unknown("suite", options.suite, everything)
    try:
        if options.suite in SUITES:
            rows = _race(options)
        else:
            rows = importlib.import_module(f"thalweg.experiments.bench.{modules[options.suite]}").measure(options)
    except ModuleNotFoundError as error:
        raise InputError(f"The benchmark needs {error.name}. In Thalweg's folder: pip install '.[bench]'") from None
    (folder := options.output / options.suite).mkdir(parents=True, exist_ok=True)
    (folder / "table.md").write_text(tables.markdown(rows))
    (folder / "table.csv").write_text(csv_text(rows))
    print(tables.markdown(rows))
    return 0
