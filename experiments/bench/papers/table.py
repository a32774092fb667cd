"""The one table of all claims."""

import argparse
import importlib
import sys

from thalweg.errors import InputError, unknown
from thalweg.experiments.bench.papers.claim import Claim
from thalweg.experiments.bench.papers.lab import Lab

# Each is a module here with a `TITLE` and a sequence of `CLAIMS`.
PAPERS = ("snowpac", "prosrs", "eml", "boom", "zero_order")

HEADER = ["paper", "claim", "its figure", "ours", "size", "holds if", "held"]


def _chosen(wanted: list[str] | None) -> list[tuple[str, str, Claim]]:
    """The full name, the paper's title and the claim. `wanted` names papers or claims, as `boom` or `boom.sobol`."""
    modules = {paper: importlib.import_module(f"{__package__}.{paper}") for paper in PAPERS}
    claims = [
        (f"{paper}.{claim.name}", module.TITLE, claim) for paper, module in modules.items() for claim in module.CLAIMS
    ]
    names = [*PAPERS, *(name for name, _, _ in claims)]
    for name in wanted or ():
        if name not in names:
            raise unknown("paper or claim", name, names)
    return [entry for entry in claims if not wanted or entry[0] in wanted or entry[0].partition(".")[0] in wanted]


def measure(options: argparse.Namespace) -> list[list[str]]:
    if options.searchers or options.seeds or options.budget:
        raise InputError("Each claim fixes its searchers, seeds and budget. Choose papers or claims with --problems.")
    lab, rows = Lab(options.output, options.data_dir), [HEADER]
    for name, title, claim in _chosen(options.problems):
        print(f"Trying {name}", file=sys.stderr)
        finding = claim.check(lab)
        verdict = "yes" if finding.held else "no"
        rows.append([title, claim.statement, claim.figure, finding.figure, claim.size, claim.rule, verdict])
    return rows
