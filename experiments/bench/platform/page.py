"""The same trials in `thalweg ui` and in optuna-dashboard: the seconds until a chart of them is drawn in Chromium."""

import argparse
import contextlib
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import optuna
import psutil
from optuna.storages.journal import JournalFileBackend, JournalStorage
from playwright.sync_api import Browser, sync_playwright

from thalweg.errors import InputError
from thalweg.experiments.minimize import minimize
from thalweg.experiments.result import load
from thalweg.searchers.space.parameters import Float

SPACE = {f"x{k}": Float(0, 1) for k in range(6)}
SETTLING_SECONDS, WATCHED_SECONDS, DEADLINE_SECONDS = 10, 20, 300
IS_DRAWN = "[...document.querySelectorAll('.js-plotly-plot')].some(chart => chart.querySelector('.trace, canvas'))"
RUNNING = """
import sys, time, thalweg as tw
space = {f"x{k}": tw.Float(0, 1) for k in range(6)}
tw.minimize(lambda p: time.sleep(2) or 1.0, space, "random", 10**6, output_dir=sys.argv[1], name="bowl")
"""


def _bowl(params: dict[str, Any]) -> float:
    return float(sum((value - 0.3) ** 2 / (k + 1) for k, value in enumerate(params.values())))


def _write_both(folder: Path, trials: int) -> None:
    """Optuna gets its journal file, which it loads faster than SQLite."""
    minimize(_bowl, SPACE, "random", trials, output_dir=folder / "run", name="bowl", sync=False, progress=False)
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    ranges: dict[str, Any] = dict.fromkeys(SPACE, optuna.distributions.FloatDistribution(0, 1))
    study = optuna.create_study(storage=JournalStorage(JournalFileBackend(str(folder / "optuna.log"))))
    study.add_trials(
        optuna.trial.create_trial(params=trial.params, distributions=ranges, value=trial.value)
        for trial in load(folder / "run").trials
    )


@contextlib.contextmanager
def _process(*words: Any) -> Iterator[subprocess.Popen[str]]:
    with subprocess.Popen(
        list(map(str, words)), stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as started:
        try:
            yield started
        finally:
            started.kill()


def _wait_for(port: int) -> None:
    for _ in range(10 * DEADLINE_SECONDS):
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return
        time.sleep(0.1)
    raise InputError("A server did not start.")


def _cpu_seconds(processes: list[psutil.Process]) -> float:
    return float(sum(sum(process.cpu_times()[:2]) for process in processes if process.is_running()))


def _visit(browser: Browser, address: str, server: int, began: float) -> list[str]:
    """Seconds since the server's start, then the shares of a core of the server and of the browser."""
    page = browser.new_page(viewport={"width": 1400, "height": 1400})
    page.goto(address, timeout=1000 * DEADLINE_SECONDS)
    page.wait_for_function(f"() => {IS_DRAWN}", timeout=1000 * DEADLINE_SECONDS)
    seconds = time.monotonic() - began
    page.wait_for_timeout(1000 * SETTLING_SECONDS)
    chromium = [each for each in psutil.Process().children(recursive=True) if "chrom" in each.name()]
    sides = [[psutil.Process(server)], chromium]
    before = list(map(_cpu_seconds, sides))
    page.wait_for_timeout(1000 * WATCHED_SECONDS)
    shares = [(_cpu_seconds(side) - spent) / WATCHED_SECONDS for side, spent in zip(sides, before, strict=True)]
    page.close()
    return [f"{seconds:.1f}", *(f"{100 * share:.1f}" for share in shares)]


def _visit_ours(browser: Browser, folder: Path) -> list[str]:
    began = time.monotonic()
    with _process(sys.executable, "-m", "thalweg", "ui", folder, "--port", 0) as server:
        assert server.stdout is not None
        return _visit(browser, f"{server.stdout.readline().split()[-1]}#run=run", server.pid, began)


def _visit_optunas(browser: Browser, folder: Path) -> list[str]:
    with socket.create_server(("127.0.0.1", 0)) as free:
        port, began = free.getsockname()[1], time.monotonic()
    with _process(Path(sys.executable).with_name("optuna-dashboard"), folder / "optuna.log", "--port", port) as server:
        _wait_for(port)
        return _visit(browser, f"http://127.0.0.1:{port}/dashboard/studies/0", server.pid, began)


def measure(options: argparse.Namespace) -> list[list[str]]:
    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        raise InputError("The benchmark needs Chromium on PATH.")
    shutil.rmtree(folder := options.output / "page" / "runs", ignore_errors=True)
    _write_both(folder, options.budget or 20_000)
    rows = [["page", "seconds until drawn", "server, % of a core", "browser, % of a core"]]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        rows.append(["optuna-dashboard", *_visit_optunas(browser, folder)])
        rows.append(["thalweg ui", *_visit_ours(browser, folder)])
        with _process(sys.executable, "-c", RUNNING, folder / "run"):
            time.sleep(SETTLING_SECONDS)
            rows.append(["thalweg ui, with a new result every 2 s", *_visit_ours(browser, folder)])
    return rows
