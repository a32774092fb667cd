import httpx
import pytest
from starlette.testclient import TestClient

import thalweg as tw
from thalweg.experiments.reports.web.followed_runs import FollowedRuns
from thalweg.experiments.reports.web.server import Pages
from thalweg.experiments.runs import journal, requests

PATHS = ["/", "/runs", "/news", "/analysis", "/trial", "/comparison"]


def search(folder, budget=3):
    return tw.minimize(lambda p: p["x"], {"x": tw.Float(0, 1)}, "sobol", budget, output_dir=folder, name="line")


@pytest.fixture
def client(here):
    search("runs/a")
    return TestClient(Pages(here / "runs", "right", read_only=False).app(), base_url="http://127.0.0.1:8080")


@pytest.mark.parametrize(
    ("token", "headers", "status"),
    [
        ({"token": "right"}, {"origin": "http://127.0.0.1:8080"}, 200),
        ({"token": "right"}, {"host": "localhost:9000"}, 200),
        ({}, {}, 403),
        ({"token": "wröng"}, {}, 403),
        ({"token": "right"}, {"origin": "http://127.0.0.1:8081"}, 403),
        ({"token": "right"}, {"origin": "null"}, 403),
        ({"token": "right"}, {"host": "localhost.example.org:8080"}, 403),
    ],
)
def test_only_our_own_page_with_the_token_is_answered(client, here, token, headers, status):
    query = {"run": "a", "trial": 0, **token}
    assert {client.get(path, params=query, headers=headers).status_code for path in PATHS} == {status}
    assert client.post("/steer", params=query, headers=headers, json=["void", 0]).status_code == status
    assert len(requests.requests_in(here / "runs/a")) == (status == 200)


def test_nothing_outside_the_folders_is_served(client, here):
    search("private")
    (here / "private/secret.txt").write_text("secret")
    (here / "runs/link").symlink_to(here / "private")
    (here / "runs/a/logs").mkdir(exist_ok=True)
    (here / "runs/a/logs/0.log").symlink_to(here / "private/secret.txt")
    for name in ("../private", str(here / "private"), "link", "a/../../private"):
        assert client.get("/news", params={"token": "right", "run": name}).status_code == 400
    assert client.get("/a/journal.jsonl", params={"token": "right"}).status_code == 404
    assert client.get("/trial", params={"token": "right", "run": "a", "trial": 0}).json()["log"] == ""


@pytest.mark.parametrize(
    "body", [["void", "x"], ["void", 7], ["add", 3], ["add", {"x": "a"}], ["budget", None], ["erase", 0], [[], 0], 5]
)
def test_a_bad_request_gets_a_message(client, body):
    response = client.post("/steer", params={"token": "right", "run": "a"}, json=body)
    assert response.status_code == 400 and response.json()["error"]


def test_a_read_only_server_takes_no_request(serve, here):
    search("a")
    address = serve(here, "--read-only")
    assert address.startswith("http://127.0.0.1:") and httpx.get(address, trust_env=False).status_code == 200
    response = httpx.post(address.replace("/?", "/steer?run=a&"), json=["void", 0], trust_env=False)
    assert response.status_code == 403 and not requests.requests_in(here / "a")


def test_following_reads_only_the_new_lines(here):
    search("a")
    runs = FollowedRuns(here)
    runs["a"].news("")
    size = (path := here / "a" / journal.NAME).stat().st_size
    search("a", 5)
    with path.open("r+b") as file:
        file.write(b"?" * (size - 1))
    news = runs["a"].news("")
    assert len(news["rows"]) == 5 and runs["a"].news(news["mark"])["rows"] == []
