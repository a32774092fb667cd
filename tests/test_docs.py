"""Runs the code blocks of the README and the manual as they are written."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import urllib.parse

import pytest

from tests.conftest import ROOT
from thalweg.experiments.config.schema import ClusterConfig, Config
from thalweg.experiments.execution.cluster import settings

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"
BLOCK = re.compile(r"(?:<!-- (.*?) -->\n)?```(\w*)\n(.*?)```", re.DOTALL)


def blocks(language):
    """A comment above a block names the file that it shows, or says `manual` for one that CI cannot run."""
    found = [(page, *match) for page in PAGES if page != TUTORIAL for match in BLOCK.findall(page.read_text())]
    return [
        pytest.param(mark, code, id=f"{page.parent.name}-{page.stem}-{k}")
        for k, (page, mark, kind, code) in enumerate(found)
        if kind in language and not mark.startswith("manual")
    ]


@pytest.fixture
def examples(here):
    shutil.copytree(ROOT / "examples", here / "examples")
    return here / "examples"


@pytest.mark.parametrize(("mark", "code"), blocks(("python", "yaml", "awk")))
def test_python_runs_and_shown_files_are_the_real_ones(here, mark, code):
    if mark:
        assert code.split() == (ROOT / mark).read_text().split()
    else:
        if "import lightgbm" in code:
            pytest.importorskip("lightgbm")
        subprocess.run([sys.executable, "-c", code], check=True, env={**os.environ, "PYTHONPATH": str(ROOT)})


@pytest.mark.slow
@pytest.mark.parametrize(("mark", "code"), blocks(("sh",)))
def test_commands_run(examples, here, pictures, mark, code):
    (here / "customers.csv").write_text(
        "age,plan,churn\n" + "".join(f"{k},{'ab'[k % 2]},{k > 30}\n" for k in range(60))
    )
    setup = f'thalweg() {{ {shlex.quote(sys.executable)} {shlex.quote(str(ROOT / "run.py"))} "$@"; }}\n'
    setup += f'python() {{ PYTHONPATH={shlex.quote(str(ROOT))} {shlex.quote(sys.executable)} "$@"; }}\n'
    done = subprocess.run(["bash", "-ec", setup + code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert not re.search(r"trial \d+:? failed", done.stdout)


def test_the_tutorial_runs_and_prints_what_it_shows(here):
    """But for the digits, which depend on the processor."""
    found = [(kind, code) for mark, kind, code in BLOCK.findall(TUTORIAL.read_text()) if not mark]
    script, shown = ("".join(code for each, code in found if each == kind) for kind in ("python", "text"))
    variables = {**os.environ, "PYTHONPATH": str(ROOT), "PYTHONUNBUFFERED": "1"}
    printed = subprocess.check_output(
        [sys.executable, "-c", script], env=variables, stderr=subprocess.STDOUT, text=True
    )
    lines = iter(re.sub(r"\d[\d.e-]*", "", printed).splitlines())
    assert all(
        any(line.startswith(each) for line in lines) for each in re.sub(r"\d[\d.e-]*", "", shown).splitlines()
    ), printed


def test_the_pages_to_learn_from_are_short():
    pages = [page for page in PAGES if page == TUTORIAL or page.parent.name in ("guide", "integrations")]
    assert sum(len(page.read_text().split()) for page in pages) < 15_000


@pytest.mark.slow
def test_the_tuner_example_runs_with_asha_and_restores(examples, here):
    """The example, then the same study restored by Tune from its snapshot."""
    script = (
        (examples / "tuner.py")
        .read_text()
        .replace("num_samples=15", "num_samples=6, scheduler=tune.schedulers.ASHAScheduler()")
    )
    script += f"import glob\nagain = tune.Tuner.restore(glob.glob('{here}/ray_results/*')[0], train).fit()\n"
    variables = {
        **os.environ,
        **settings.private_home(here),
        "PYTHONPATH": str(ROOT),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    }
    variables |= {
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ADDRESS": "local",
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
    }
    done = subprocess.run(
        [sys.executable, "-c", script + "print(len(again), again.num_errors)"],
        env=variables,
        capture_output=True,
        text=True,
    )
    assert done.stdout.endswith("6 0\n") and "'layers': " in done.stdout, done.stderr


def test_each_way_in_that_the_readme_lists_is_in_an_example_that_runs():
    table = (ROOT / "README.md").read_text().partition("| You have |")[2].partition("\n\n")[0]
    rows = re.findall(r"\]\(([^)#]+).*`([^`]+)` \|", table)
    assert len(rows) == table.count("\n") - 1 > 0
    for page, change in rows:
        examples = BLOCK.findall((ROOT / page).read_text())
        assert any(change in code for mark, _, code in examples if not mark.startswith("manual")), page


def test_links_lead_somewhere_and_every_key_is_documented():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / urllib.parse.unquote(target)).exists(), (page.name, target)
    text = "".join((ROOT / "docs/reference" / page).read_text() for page in ("command-keys.md", "keys.md"))
    keys = {*Config.__annotations__, *(f"cluster.{key}" for key in ClusterConfig.__annotations__)}
    assert {key for key in keys if not re.search(rf"`{key}\b", text)} <= {
        "folder",
        "config_dir",
        "first_point",
        "notes",
        "cluster.name",
    }
