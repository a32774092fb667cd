"""`minimize` and its result in a real Jupyter kernel."""

import os

import pytest

import thalweg as tw
from tests.conftest import ROOT

nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
pytest.importorskip("ipykernel")

MARKUP = "<img src=x onerror=alert(1)>"
INTERRUPTED = """
import os, signal, time

calls = []

def interrupted_in_its_fourth(params):
    calls.append(params)
    if len(calls) == 4:
        os.kill(os.getpid(), signal.SIGINT)
        time.sleep(60)
    return len(calls)

kept = tw.minimize(interrupted_in_its_fourth, {MARKUP: tw.Choice([MARKUP, 1, 2, 3, 4])}, "grid", 5)
print(kept.stop_reason, kept.best_value, *(trial.status for trial in kept.trials))
"""


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    """Of each cell of the example, and of one more, by the name that the cell first assigns to."""
    folder = tmp_path_factory.mktemp("notebook")
    notebook = nbformat.read(ROOT / "examples" / "notebook.ipynb", as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(f"MARKUP = {MARKUP!r}{INTERRUPTED}"))
    variables = {**os.environ, "PYTHONPATH": str(ROOT), "IPYTHONDIR": str(folder / "ipython")}
    nbclient.NotebookClient(notebook, timeout=300).execute(cwd=str(folder), env=variables)
    return {cell.source.split()[0]: cell.outputs for cell in notebook.cells if cell.cell_type == "code"}


def pages(outputs):
    return [output.data["text/html"] for output in outputs if "data" in output]


def test_the_example_runs_and_shows_progress_a_result_a_table_and_a_figure(outputs):
    assert [output.output_type for output in outputs["result"]] == ["display_data", "execute_result"]
    progress, result = pages(outputs["result"])
    assert '<progress value="20" max="20"' in progress
    assert "Best loss: 0." in result and "crowd the upper bound of lr" in result
    assert "metrics.accuracy" in pages(outputs["frame"])[0]
    assert "application/vnd.plotly.v1+json" in outputs['figures["loss'][-1].data


def test_an_interrupt_keeps_the_results_so_far(outputs):
    printed = {output.name: output.text for output in outputs["MARKUP"] if output.output_type == "stream"}
    assert printed["stdout"] == "interrupted 1.0 complete complete complete pending\n"
    assert "Interrupted. The result holds the 3 trials" in printed["stderr"]
    (progress,) = pages(outputs["MARKUP"])
    assert "&lt;img" in progress and "<img" not in progress


@pytest.mark.parametrize("metric", [MARKUP, [MARKUP, "other"]])
def test_the_users_text_stays_text_in_a_displayed_result(metric):
    def objective(params):
        if params["x"] > 0.8:
            raise ValueError(MARKUP)
        return {MARKUP: params["x"], "other": -params["x"]}

    space = {"x": tw.Float(0, 1), f"{MARKUP}!": tw.Choice([MARKUP, None])}
    page = tw.minimize(objective, space, "sobol", 24, metric=metric)._repr_html_()
    assert "<img" not in page and "ValueError: &lt;img" in page and "&gt;! made no difference" in page
