import os
import shutil
import subprocess
import sys

import pytest

import thalweg as tw

MARKUP = "</script><img src=x onerror=\"document.title='run'\"><b>x</b>"


@pytest.fixture(scope="session")
def marked_up_run(tmp_path_factory):
    def objective(p):
        if p["x"] > 0.8:
            raise ValueError(MARKUP)
        for epoch in (1, 2, 3):
            tw.report(**{"value": p["x"] + p[MARKUP] / epoch, MARKUP: epoch})

    folder = tmp_path_factory.mktemp("run")
    space = {
        "x": tw.Float(0, 1),
        MARKUP: tw.Float(1, 99, log=True),
        "=name": tw.Choice(["=1+1", "@a", MARKUP]),
        "n": tw.Int(-3, -1),
    }
    tw.minimize(objective, space, "sobol", 40, output_dir=folder)
    return folder


@pytest.fixture
def serve():
    """Starts `thalweg ui`, and gives the address that it prints."""
    servers = []

    def start(folder, *options):
        words = [sys.executable, "-m", "thalweg", "ui", folder, "--port", "0", *options]
        servers.append(subprocess.Popen(words, stdout=subprocess.PIPE, text=True))
        return servers[-1].stdout.readline().split()[-1]

    yield start
    for server in servers:
        server.kill()
        server.communicate(timeout=60)


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    if not (chromium := os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("needs Chromium on PATH, or named by CHROMIUM")
    with api.sync_playwright() as playwright:
        rules = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        yield playwright.chromium.launch(executable_path=chromium, args=[rules])


@pytest.fixture
def page(browser):
    """An error in its console fails the test."""
    page, problems = browser.new_page(viewport={"width": 1280, "height": 800}), []
    page.set_default_timeout(90_000)
    page.on("console", lambda message: message.type == "error" and problems.append(message.text))
    page.on("pageerror", lambda error: problems.append(str(error)))
    page.on("dialog", lambda dialog: dialog.accept())
    yield page
    page.close()
    assert [problem for problem in problems if "Failed to load resource" not in problem] == []
