import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]

settings.register_profile(
    "seeded", derandomize=True, max_examples=60, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--start-none-after", type=float, metavar="TIME", help="skips the tests left at this Unix time")


def pytest_runtest_setup(item):
    if (deadline := item.config.getoption("--start-none-after")) and time.time() > deadline:
        pytest.skip("NOT RUN, for lack of time")


@pytest.fixture(scope="session", autouse=True)
def sealed(tmp_path_factory):
    """No test downloads, talks to W&B, or touches the user's cache or clusters."""
    home = tmp_path_factory.mktemp("home")
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {
            "THALWEG_OFFLINE": "1",
            "THALWEG_CACHE": str(home / "cache"),
            "THALWEG_HOME": str(home / "state"),
            "WANDB_MODE": "offline",
            "WANDB_ERROR_REPORTING": "false",
            "WANDB_BASE_URL": "http://127.0.0.1:9",
            "WANDB_DATA_DIR": str(home / "wandb"),
            "WANDB_CACHE_DIR": str(home / "wandb"),
            "OMP_NUM_THREADS": "1",
            "OPENBLAS_NUM_THREADS": "1",
        }.items():
            patch.setenv(name, value)
        patch.delenv("RAY_ADDRESS", raising=False)
        yield


@pytest.fixture(autouse=True)
def usual_process():
    """Ctrl-C is ignored in a background job, and the built-in networks have their process flush tiny floats to 0."""
    if "torch" in sys.modules:
        sys.modules["torch"].set_flush_denormal(False)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, handler)


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working folder. Whatever is imported from it is forgotten afterwards."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield tmp_path
    for name, module in list(sys.modules.items()):
        if str(vars(module).get("__file__") if hasattr(module, "__dict__") else "").startswith(str(tmp_path)):
            del sys.modules[name]


@pytest.fixture
def command(here, capfd):
    """Runs the command in this process, and gives its status, output and errors."""
    from thalweg.experiments.cli.main import main

    def run(*arguments):
        capfd.readouterr()
        status = main([str(argument) for argument in arguments])
        return status, *capfd.readouterr()

    return run


@pytest.fixture
def spawn(here):
    """Starts `python run.py` as a process of its own, which Ray needs."""
    started = []

    def start(*arguments, **options):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen([sys.executable, ROOT / "run.py", *map(str, arguments)], **pipes, **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate(timeout=120)


@pytest.fixture
def real_data():
    """A folder with MNIST/, adult/, tsplib/ and yahpo/."""
    if not os.environ.get("THALWEG_TEST_DATA"):
        pytest.skip("set THALWEG_TEST_DATA to a folder with the public data sets")
    return Path(os.environ["THALWEG_TEST_DATA"])


@pytest.fixture
def pictures(tmp_path):
    """An image folder whose two classes differ in brightness."""
    rng = np.random.default_rng(0)
    for name, level in (("dark", 60), ("light", 190)):
        (tmp_path / "pictures" / name).mkdir(parents=True)
        for k in range(15):
            pixels = np.clip(level + 25 * rng.standard_normal((40 + k, 50, 3)), 0, 255).astype(np.uint8)
            Image.fromarray(pixels).save(tmp_path / "pictures" / name / f"{k}.png")
    return tmp_path / "pictures"
