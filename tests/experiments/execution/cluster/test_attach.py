"""Joining a cluster that its owner started with Ray's own command."""

import shutil
import sys
import tempfile

import pytest

from tests.conftest import ROOT
from tests.experiments.execution.lab import HEAD
from tests.experiments.execution.tune.test_on_ray import SPACE, finish

pytestmark = pytest.mark.slow

# What a search does first, once with each of some contents of Ray's token file.
JOIN = """
import pathlib, sys
from thalweg import InputError
from thalweg.experiments.study.settings import ClusterConfig
from thalweg.experiments.execution.cluster.local import ray_session

for token in sys.argv[2:]:
    if token:
        pathlib.Path(".ray/auth_token").write_text(token)
    try:
        with ray_session(ClusterConfig("attach", sys.argv[1] or None)):
            import ray
            print("joined", len(ray.nodes()))
    except InputError as error:
        print(error)
"""


@pytest.fixture
def owner(lab):
    """Starts a head, and gives a function that joins it."""
    lab.add_host(1)
    (lab.folder / "1" / ".ray").mkdir()
    scratch = tempfile.mkdtemp(prefix="tw-", dir="/tmp")
    quiet = {"RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1"}
    common = {**quiet, "RAY_TMPDIR": scratch, "PYTHONPATH": str(ROOT)}

    def join(*arguments, **variables):
        return finish(lab.launch(1, *arguments, prefix=[sys.executable, "-c", JOIN], **common, **variables))

    def start(**variables):
        options = ["--head", "--node-ip-address=192.0.2.1", "--num-cpus=0", "--disable-usage-stats", "--block"]
        ray = [sys.executable, "-u", "-m", "ray.scripts.scripts", "start"]
        head = lab.launch(1, *options, prefix=ray, **common, **variables)
        assert any("Ray runtime started" in line for line in head.stdout)
        return join

    yield start
    lab.kill(1)
    shutil.rmtree(scratch)


def test_a_cluster_without_a_token_is_joined_with_one_line_of_warning(owner):
    join = owner(RAY_AUTH_MODE="disabled")
    output, errors = join("", "the token of some other cluster")
    assert output == "joined 1\n"
    # Ray has a warning of its own while another test's Ray runs on this machine.
    (warning,) = [line for line in errors.splitlines() if "multiple active Ray instances" not in line]
    assert warning.startswith(f"Warning: the cluster at {HEAD} has no token")
    assert "RAY_AUTH_MODE=token demands one" in join(HEAD, "", RAY_AUTH_MODE="token")[0]


def test_the_token_is_found_where_ray_keeps_it_and_a_wrong_one_is_named(owner, lab):
    join = owner(RAY_AUTH_MODE="token", RAY_AUTH_TOKEN="a" * 64)
    output, errors = join("192.0.2.1", "", "b" * 64, "a" * 64 + "\n")
    without, wrong, right = output.splitlines()
    assert right == "joined 1" and errors == ""
    assert "asks for a token, and there is none here" in without
    assert f"refused the token in {lab.folder}/1/.ray/auth_token" in wrong and "b" * 64 not in wrong


@pytest.mark.parametrize(
    ("address", "told"),
    [
        ("ray://127.0.0.1:10001", "address of Ray Client, and a search must run on one of the cluster's own nodes"),
        ("http://127.0.0.1:8265/", "cluster.address=127.0.0.1:6379"),
        ("127.0.0.1:port", "no address of a cluster"),
        ("127.0.0.1:9", "No cluster answers at 127.0.0.1:9"),
    ],
)
def test_an_address_that_cannot_serve_is_told_for_what_it_is(command, monkeypatch, address, told):
    monkeypatch.setenv("RAY_ADDRESS", address)
    monkeypatch.setenv("RAY_AUTH_TOKEN", "a" * 64)
    status, _, errors = command("trainable=function", SPACE, "cluster=attach")
    assert status == 2 and told in errors
