import pytest

from thalweg.experiments.reports.wandb.settings import destination, keep_names
from thalweg.experiments.study.settings import TrackerConfig


@pytest.fixture(autouse=True)
def new_user(here, monkeypatch):
    for name in ("WANDB_MODE", "WANDB_API_KEY", "WANDB_BASE_URL", "WANDB_CONFIG_DIR", "NETRC"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(here))
    (here / "wandb").mkdir()


@pytest.mark.parametrize("host", ["api.wandb.ai", "api.forge.coreweave.com"])
def test_a_login_to_either_name_of_the_public_server_counts(here, host):
    assert "not logged in" in str(destination(TrackerConfig()))
    (here / ".netrc").write_text(f"machine {host} login user password secret")
    (here / ".netrc").chmod(0o644)
    found = destination(TrackerConfig())
    assert (found.mode, found.host, found.project) == ("online", f"https://{host}", "thalweg")
    assert ".netrc" in str(found) and "secret" not in repr(found)


def test_a_key_for_the_public_server_is_no_login_to_a_private_one(here, monkeypatch):
    (here / ".netrc").write_text("machine api.wandb.ai login user password secret")
    monkeypatch.setenv("WANDB_BASE_URL", "http://127.0.0.1:9/")
    assert str(destination(TrackerConfig())).startswith("offline, as you are not logged in to http://127.0.0.1:9 ")


def test_the_reason_names_the_setting_that_wins(here, monkeypatch):
    def reason(**options):
        return str(destination(TrackerConfig(**options)))

    monkeypatch.setenv("WANDB_API_KEY", "secret")
    monkeypatch.setenv("WANDB_DISABLED", "True")
    assert reason() == "offline, as WANDB_DISABLED says so"
    (here / "wandb" / "settings").write_text("[default]\nmode = disabled\nentity = team\n")
    assert reason() == "disabled, as wandb/settings says so"
    monkeypatch.setenv("WANDB_MODE", "dryrun")
    assert reason() == "offline, as WANDB_MODE says so"
    assert reason(mode="online").startswith("online, to project thalweg of entity team at https://")
    assert reason(name="none", mode="online") == "disabled, as tracker=none is set"


@pytest.mark.parametrize("content", [b"", b"mode = offline", b"[other]\nmode = offline", b"\xff\xfe[\x00"])
def test_a_settings_file_that_wandb_cannot_read_is_passed_over(here, content):
    (here / "wandb" / "settings").write_bytes(content)
    assert "not logged in" in destination(TrackerConfig()).why


def test_a_run_keeps_its_project_unless_its_config_names_another(here, monkeypatch):
    keep_names(destination(TrackerConfig(project="first")), here)
    monkeypatch.setenv("WANDB_PROJECT", "of-this-shell")
    assert destination(TrackerConfig(), here).project == "first"
    assert destination(TrackerConfig(project="second"), here).project == "second"
