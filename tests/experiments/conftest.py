import pytest

from tests.experiments.reports.wandb.wandb_server import KEY, serving


@pytest.fixture
def server(here, monkeypatch):
    """A stand-in for W&B, with a user who is logged in to it."""
    with serving() as server:
        monkeypatch.delenv("WANDB_MODE")
        for name, value in {
            "NETRC": here / "netrc",
            "WANDB_CONFIG_DIR": here,
            "WANDB_BASE_URL": server.url,
            "WANDB_API_KEY": KEY,
            "WANDB_X_FILE_STREAM_TRANSMIT_INTERVAL": 1,
            "no_proxy": "*",
        }.items():
            monkeypatch.setenv(name, str(value))
        yield server
