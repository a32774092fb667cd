import subprocess

import pytest

from tests.experiments.execution.lab import Lab
from tests.experiments.execution.tune.test_on_ray import can_seal


@pytest.fixture
def lab(tmp_path):
    if not can_seal():
        pytest.skip("needs iproute2 and the right to make network namespaces")
    made = Lab(tmp_path)
    yield made
    for k in reversed(made.hosts):
        made.kill(k)
        if any((tmp_path / str(k)).glob("nodes/*/*.json")):
            made.launch(k, "stop").communicate(timeout=120)
        subprocess.run(["ip", "netns", "delete", made.name(k)], check=True)
