"""The user's W&B settings and login, from the places that W&B's own client reads, without importing it."""

import configparser
import contextlib
import netrc
import os
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlparse

# Two URLs of the same service. `wandb login` 0.31 stores its key under the second, older clients under the first.
PUBLIC_SERVERS = ("https://api.wandb.ai", "https://api.forge.coreweave.com")
_UPLOADING_MODES = ("online", "run", "shared")


class Setting(NamedTuple):
    """A value, and the variable or file that it came from."""

    value: str
    source: str


def _from_files() -> dict[str, Setting]:
    """What `wandb offline`, `wandb disabled`, `wandb init` and `wandb login --host` wrote. The folder's file wins."""
    user = Path(os.environ.get("WANDB_CONFIG_DIR") or "~/.config/wandb").expanduser()
    root = Path(os.environ.get("WANDB_DIR") or ".").expanduser()
    settings: dict[str, Setting] = {}
    for path in (user / "settings", root / (".wandb" if (root / ".wandb").exists() else "wandb") / "settings"):
        parser = configparser.ConfigParser(interpolation=None)
        with contextlib.suppress(configparser.Error, UnicodeError):
            parser.read(path)
            settings |= {name: Setting(value, str(path)) for name, value in parser.items("default") if value}
    return settings


def _settings() -> dict[str, Setting]:
    settings = _from_files()
    for variable, value in os.environ.items():
        if variable.startswith("WANDB_") and value:
            settings[variable.removeprefix("WANDB_").lower()] = Setting(value, variable)
    if "disabled" in settings and settings["disabled"].value.lower() in ("true", "1"):  # the switch of older clients
        settings.setdefault("mode", Setting("offline", settings["disabled"].source))
    return settings


def setting(name: str) -> str | None:
    found = _settings().get(name)
    return found.value if found else None


def _netrc_path() -> Path:
    usual = [Path.home() / ".netrc", Path.home() / "_netrc"]
    return Path(os.environ.get("NETRC") or next(filter(os.path.exists, usual), usual[0])).expanduser()


def _login() -> tuple[str, str | None]:
    """Returns the server's URL and the source of its API key, or None if there is no key."""
    settings = _settings()
    servers = [settings["base_url"].value.rstrip("/")] if "base_url" in settings else [*PUBLIC_SERVERS]
    if servers == [PUBLIC_SERVERS[1]]:
        servers.append(PUBLIC_SERVERS[0])
    if key := settings.get("api_key") or settings.get("identity_token_file"):
        return servers[0], key.source
    with contextlib.suppress(OSError, ValueError, netrc.NetrcParseError):
        hosts = netrc.netrc(str(_netrc_path())).hosts  # with an explicit path, as in W&B, permissions are not checked
        for url in servers:
            if hosts.get(urlparse(url).netloc, ("", "", ""))[2]:
                return url, str(_netrc_path())
    return servers[0], None


def server() -> str:
    return _login()[0]


def mode_and_reason(asked: Setting | None = None) -> tuple[str, str]:
    """The mode is "online", "offline" or "disabled". `asked` overrides the user's settings, but needs a login too."""
    wanted = asked or _settings().get("mode")
    if wanted and wanted.value not in _UPLOADING_MODES:
        return "disabled" if wanted.value == "disabled" else "offline", f"{wanted.source} says so"
    url, key_source = _login()
    if key_source is None:
        return "offline", f"you are not logged in to {url} (`wandb login`)"
    return "online", f"{key_source} holds a key"
