"""Builds the distributions from a copy of the project in which the symbolic links are plain files."""

import os
import shutil
import subprocess
import sys
import tarfile
import zipfile

import coverage
import pytest

from tests.conftest import ROOT

SUBPACKAGES = ("conf", "experiments", "searchers", "trainables")
FOR_THE_TESTS = ("docs", "examples", "tests")
LOOSE_FILES = (
    ".python-version",
    "MANIFEST.in",
    "README.md",
    "constraints.txt",
    "launch.sh",
    "pyproject.toml",
    "run.py",
)


def files_in(root, folders):
    paths = (path for folder in folders for path in (root / folder).rglob("*"))
    return {path.relative_to(root).as_posix() for path in paths if path.is_file() and "__pycache__" not in path.parts}


def python(code, folder, path):
    variables = {**os.environ, "PYTHONPATH": str(path)}
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def without_links(tmp_path_factory):
    """What git makes with core.symlinks=false: each link is a file that holds its target."""
    copy = tmp_path_factory.mktemp("clone")
    shutil.copytree(ROOT / "thalweg", copy / "thalweg", ignore=shutil.ignore_patterns("__pycache__", *SUBPACKAGES))
    for name in SUBPACKAGES:
        (copy / "thalweg" / name).write_text(f"../{name}")
    for name in (*SUBPACKAGES, *FOR_THE_TESTS, "hydra_plugins"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in LOOSE_FILES:
        shutil.copy(ROOT / name, copy)
    return copy


def build(kind, project, output):
    python(f"from setuptools import build_meta; build_meta.build_{kind}({str(output)!r})", project, "")
    return next(output.iterdir())


def test_a_checkout_without_links_imports_its_own_folders(without_links, tmp_path):
    code = "import thalweg.conf, thalweg.searchers; print(thalweg.conf.__path__[0], thalweg.searchers.__path__[0])"
    found = python(code, tmp_path, without_links)
    assert found.strip() == f"{without_links / 'conf'} {without_links / 'searchers'}"


def test_the_wheel_holds_every_module_config_and_template(without_links, tmp_path):
    with zipfile.ZipFile(build("wheel", without_links, tmp_path)) as wheel:
        packed = set(wheel.namelist())
    expected = {f"thalweg/{name}" for name in files_in(without_links, SUBPACKAGES)}
    assert packed >= expected | {"thalweg/__init__.py", "thalweg/py.typed"}
    # An __init__.py there would hide every other plugin.
    assert {name for name in packed if name.startswith("hydra_plugins")} == {"hydra_plugins/thalweg_sweeper.py"}
    assert not [name for name in packed if name.startswith((*SUBPACKAGES, *FOR_THE_TESTS))]


def test_the_source_distribution_holds_the_tests_and_what_they_read(without_links, tmp_path):
    with tarfile.open(build("sdist", without_links, tmp_path)) as archive:
        packed = {name.partition("/")[2] for name in archive.getnames()}
    assert packed >= files_in(without_links, (*SUBPACKAGES, *FOR_THE_TESTS)) | set(LOOSE_FILES)


def test_coverage_is_pointed_at_every_folder_of_code():
    measured = coverage.Coverage(config_file=ROOT / "pyproject.toml", data_file=None).get_option("run:source")
    assert set(measured) >= {"thalweg", *SUBPACKAGES} - {"conf"}
