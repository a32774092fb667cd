from pathlib import Path

import pytest

import thalweg as tw
from tests.experiments.execution.tune.test_on_ray import wait_for
from tests.experiments.reports.web.conftest import MARKUP
from thalweg.experiments.runs import journal
from thalweg.experiments.runs.record import Record

pytestmark = pytest.mark.filterwarnings("ignore")


def column(page, name):
    names = [text.rstrip(" ↑↓") for text in page.locator("#trials th").all_inner_texts()]
    return page.locator(f"#trials td:nth-child({names.index(name) + 1})").all_inner_texts()


def drawn(page, name):
    chart = page.locator(f'.chart[data-name="{name}"]')
    chart.scroll_into_view_if_needed()
    chart.locator(".main-svg").first.wait_for()
    return chart


def dots(chart):
    """For each trial, where it is drawn."""
    traces = chart.evaluate("chart => chart.data.filter(t => t.customdata).map(t => [t.customdata, t.x, t.y])")
    return {trial: (x, y) for trace in traces for trial, x, y in zip(*trace, strict=True)}


def events(kind, folder="run"):
    return [event for event, _ in journal.read(Path(folder)) if event["type"] == kind]


@pytest.mark.parametrize("width", [1280, 375])
def test_a_saved_file_needs_nothing_else_and_keeps_text_as_text(page, marked_up_run, width):
    requests, result = [], tw.load(marked_up_run)
    page.on("request", lambda request: requests.append(request.url))
    page.set_viewport_size({"width": width, "height": 800})
    page.goto(address := (marked_up_run / "report.html").as_uri())
    for chart in page.locator(".chart").all():
        chart.scroll_into_view_if_needed()
        chart.locator(".main-svg").first.wait_for()
    assert page.evaluate("document.documentElement.scrollWidth") <= width and MARKUP in page.inner_text("#failures")
    assert page.inner_text("#summary h2 button") == f"trial {result.best_trial.number}"
    page.click("#trials th:nth-child(3) button")
    best = sorted(trial.value for trial in result.trials if trial.value is not None)[:25]
    assert list(map(float, column(page, "value"))) == pytest.approx(best, rel=1e-5)
    page.get_by_label("Show").select_option("failed")
    page.locator("#trials td button").first.press("Enter")
    assert MARKUP in page.inner_text("#message") and "Traceback" in page.inner_text("#trial")
    assert page.locator("img, b, #steering *").count() == page.get_by_text("Retry").count() == 0
    assert requests == [address]


def test_a_click_in_a_chart_selects_everywhere_and_the_address_holds_the_view(page, serve, here):
    def train(params):
        for epoch in range(1, 10):
            tw.report(params["x"] + 1 / epoch)

    result = tw.minimize(train, {"x": tw.Float(0, 1)}, "sobol", 30, scheduler="asha", max_epochs=9, output_dir="run")
    page.goto(serve(here))
    assert f"{result.best_value:.5g}" in page.inner_text("#runs table")
    page.get_by_role("link", name="run", exact=True).press("Enter")
    chart = drawn(page, "value against x")
    assert dots(chart) == {t.number: pytest.approx((t.params["x"], t.value), rel=1e-4) for t in result.trials}
    chart.locator(".trace").filter(has=page.locator(".point")).last.locator(".point").first.click(force=True)
    number = int(page.inner_text("#trial h2").split()[1].removesuffix("stopped"))
    verdict = next(event for event in events("verdict") if event["trial"] == number)
    assert page.inner_text("#trial .note") == f"It was stopped after epoch {verdict['epoch']}. {verdict['why']}"
    assert page.inner_text("#trials [aria-selected=true] td") == str(number)
    page.fill("#search", "x < 0.5")
    page.reload()
    page.locator("#trial .note").wait_for()
    assert column(page, "trial") == [str(trial.number) for trial in result.trials if trial.params["x"] < 0.5]
    assert drawn(page, "value against x").evaluate("chart => chart.data.at(-1).name") == "selected"


def test_a_front(page, serve, here):
    space = {"x": tw.Float(0, 1), "y": tw.Float(0, 1)}
    result = tw.minimize(lambda p: (p["x"], 1 - p["x"] + p["y"]), space, "sobol", 40, mode=["min"] * 2, output_dir="a")
    for address in (serve(here, "--read-only") + "#run=a", (here / "a/report.html").as_uri()):
        page.goto(address)
        page.get_by_label("Show").select_option("best")
        page.locator("#trials .leader").first.wait_for()
        assert list(map(int, column(page, "trial"))) == sorted(trial.number for trial in result.front)
        name = page.get_attribute('[data-title="The front"] .chart', "data-name")
        assert dots(drawn(page, name)) == {t.number: pytest.approx(tuple(t.values), rel=1e-4) for t in result.trials}
        assert page.locator("#steering *").count() == 0


def test_two_runs_compared(page, serve, here):
    def bowl(params):
        return params["x"] ** 2

    bests = [tw.minimize(bowl, {"x": tw.Float(-1, high)}, budget=6, output_dir=f"to{high}") for high in (1, 2)]
    page.goto(serve(here))
    for name in ("to1", "to2"):
        page.get_by_label(f"Compare {name}").check()
    page.get_by_text("Compare the ticked runs").click()
    page.get_by_text("How the set-ups differ").wait_for()
    text = page.inner_text("#runs")
    assert "high=2" in text and all(f"{result.best_value:.5g}" in text for result in bests)


TRAINING = """
import time, thalweg as tw
def f(x):
    print("training at", x)
    for epoch in range(1, 6000 if x > 0.5 else 3):
        tw.report(x + 1 / epoch)
        time.sleep(0.1)
"""


@pytest.mark.slow
def test_a_run_on_ray_is_followed_steered_and_killed(page, serve, spawn, here):
    Path("f.py").write_text(TRAINING)
    keys = "space={x:{low:0.0,high:1.0}}", "searcher=sobol", "workers=2", "budget=9", "tracker=none", "output_dir=run"
    driver = spawn("objective=f.py:f", *keys)
    address = serve(here)
    wait_for(lambda: journal.has_run(Path("run")) and sum(ask["params"]["x"] > 0.5 for ask in events("ask")) == 2)
    page.goto(f"{address}#run=run&sort=x&down=1")
    page.locator("#trials td", has_text="running").nth(1).wait_for()
    drawn(page, "value by epoch").locator(".legendtext", has_text="running").wait_for()
    page.get_by_text("Steer this search").click()
    page.locator("#steering").get_by_label("x", exact=True).fill("0.001")
    page.get_by_text("Add this point").click()
    wait_for(lambda: events("steer"))
    page.locator("#trials td button").first.click()
    page.locator("#log", has_text="training at").wait_for()
    page.get_by_role("button", name="Stop", exact=True).click()
    page.locator("#trial .state.stopped").wait_for()
    page.locator("#headline dd", has_text="0.501").wait_for()
    wait_for(lambda: sum(ask["params"]["x"] > 0.5 for ask in events("ask")) == 3)
    driver.kill()
    page.locator("h1 .state.killed").wait_for()
    points = sorted(Record.read(Path("run")).points, key=lambda point: -point.params["x"])
    assert column(page, "trial") == [str(point.number) for point in points]
    assert column(page, "status") == [point.status.replace("pending", "unfinished") for point in points]
    assert [event["action"] for event in events("steer")] == ["add", "stop"]
