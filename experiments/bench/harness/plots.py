"""A race's plots."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from thalweg.experiments.bench.harness.analysis import TIE, Standings
from thalweg.searchers.registry import SEARCHERS

_COLOURS = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#e69f00",
    "#cc79a7",
    "#56b4e9",
    "#333333",
    "#8c564b",
    "#9467bd",
    "#aaaa22",
    "#999999",
)


def _styles(standings: Standings) -> list[dict[str, object]]:
    """Our searchers are solid lines, and the peers and designs dashed."""
    ours = {name for name, entry in SEARCHERS.items() if not entry.path.startswith(("peers", "methods.designs"))}
    return [
        {"color": _COLOURS[k % len(_COLOURS)], "linestyle": "-" if name.split(":")[0] in ours else "--", "label": name}
        for k, name in enumerate(standings.searchers)
    ]


def _save(figure: Figure, path: Path) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=6, frameon=False)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=80)


def plot_overview(standings: Standings, title: str, path: Path) -> None:
    """Data profiles at the suite's tolerances, mean ranks, and time a step."""
    figure, styles = Figure(figsize=(13, 3.8), layout="constrained"), _styles(standings)
    *profiles, ranks, cost = figure.subplots(1, len(standings.suite.tolerances) + 2)
    alphas = np.linspace(0, standings.budget / (standings.dims.min() + 1), 200)
    for axes, tolerance in zip(profiles, standings.suite.tolerances, strict=True):
        for profile, style in zip(standings.data_profile(tolerance, alphas), styles, strict=True):
            axes.step(alphas, profile, where="post", **style)
        axes.set(title=f"Solved to {tolerance:g}", xlabel="evaluations / (n + 1)", ylim=(-0.02, 1.02))
    for curve, style in zip(standings.mean_ranks(), styles, strict=True):
        ranks.plot(np.arange(1, standings.budget + 1), curve, **style)
    ranks.set(title="Mean rank (lower is better)", xlabel="evaluations")
    cost.barh(standings.searchers, standings.milliseconds(), color=[style["color"] for style in styles], log=True)
    cost.set(title="Searcher time a step", xlabel="milliseconds")
    cost.invert_yaxis()
    figure.suptitle(title)
    _save(figure, path)


def plot_regret(standings: Standings, title: str, path: Path) -> None:
    """Each problem's average regret, in a band between the quartiles of the seeds."""
    columns = min(len(standings.problems), 4)
    rows = math.ceil(len(standings.problems) / columns)
    figure = Figure(figsize=(max(3.25 * columns, 8), 2.6 * rows + 1), layout="constrained")
    steps = np.arange(1, standings.budget + 1)
    for k, problem in enumerate(standings.problems):
        axes = figure.add_subplot(rows, columns, k + 1, title=problem, yscale="log", xlabel="evaluations")
        for regret, style in zip(standings.regret[:, k], _styles(standings), strict=True):
            quartiles = np.quantile(regret, [0.25, 0.5, 0.75], axis=0, method="nearest")
            if standings.suite.average is not np.median:
                quartiles[1] = standings.suite.average(regret, axis=0)
            # On a grid a regret may be 0, which would stretch the axis over eight empty decades.
            shown = np.isfinite(quartiles) & ((quartiles > TIE) | (standings.suite.average is np.median))
            low, average, high = np.where(shown, quartiles, np.nan)
            axes.plot(steps, average, **style)  # type: ignore[arg-type]
            axes.fill_between(steps, low, high, color=str(style["color"]), alpha=0.1, linewidth=0)
    figure.suptitle(f"{title}: regret")
    _save(figure, path)
