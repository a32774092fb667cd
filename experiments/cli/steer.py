"""`thalweg steer`."""

import argparse
from collections.abc import Sequence

from thalweg.errors import InputError
from thalweg.experiments.config.typed_values import typed_values
from thalweg.experiments.runs.journal import is_being_written
from thalweg.experiments.steering import steer
from thalweg.searchers.space import Space


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("thalweg steer", description="Changes a search, whether it is running or not.")
    parser.add_argument("folder", help="the run's folder")
    actions = parser.add_subparsers(dest="action", required=True)
    adding = actions.add_parser("add", help="try a point next")
    adding.add_argument("values", nargs="+", metavar="NAME=VALUE", help="those left out are the best trial's")
    for action, meaning in {
        "stop": "end a running or paused trial",
        "void": "strike out a trial's result",
        "retry": "train a trial's point again",
    }.items():
        actions.add_parser(action, help=meaning).add_argument("number", type=int, metavar="TRIAL", help="its number")
    budget = actions.add_parser("budget", help="change the budget")
    budget.add_argument("number", type=int, metavar="TRIALS", help="how many the run has in all")
    actions.add_parser("finish", help="end the search after its running trials")
    return parser


def main(arguments: Sequence[str]) -> int:
    options = _parser().parse_args(arguments)
    run = steer(options.folder)
    if options.action == "add":
        if bare := [text for text in options.values if "=" not in text]:
            raise InputError(f"'{bare[0]:.80}' has no value. Write each parameter as NAME=VALUE.")
        texts = dict(text.split("=", 1) for text in options.values)
        run.add(typed_values(texts, Space.from_description(run.record.header["space"])))
    else:
        getattr(run, options.action)(*([] if options.action == "finish" else [options.number]))
    print("The search will take this in." if is_being_written(run.folder) else "The next resume will take this in.")
    return 0
