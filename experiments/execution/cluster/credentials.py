"""Creates the auth token for clusters that Thalweg starts, and finds the token that a running cluster accepts."""

import contextlib
import importlib
import json
import os
import secrets
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from thalweg.errors import InputError
from thalweg.experiments.execution.cluster.known_nodes import state_folder
from thalweg.experiments.execution.cluster.settings import environment

ANSWER_SECONDS = 8  # Ray's client would wait 40 s on a port that is not a Ray head


class Credentials(NamedTuple):
    """The environment variables that point Ray to a token, and the token's location for use in messages."""

    variables: dict[str, str]
    place: str


NO_TOKEN = Credentials({"RAY_AUTH_MODE": "disabled"}, "")


def token_path() -> Path:
    return Path(os.environ.get("RAY_AUTH_TOKEN_PATH") or state_folder() / "token")


def _in_file(path: Path) -> Credentials:
    return Credentials({"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN_PATH": str(path.absolute())}, str(path))


def for_new_cluster() -> Credentials:
    """Creates the token if there is none. Jobs that start at once and share a home folder get the same token."""
    if os.environ.get("RAY_AUTH_TOKEN"):  # which Ray prefers to any file
        return Credentials({"RAY_AUTH_MODE": "token"}, "RAY_AUTH_TOKEN")
    path = token_path()
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.NamedTemporaryFile("w", dir=path.parent) as draft, contextlib.suppress(FileExistsError):
            draft.write(secrets.token_hex(32))
            draft.flush()
            os.link(draft.name, path)
    if not path.read_text().strip():
        raise InputError(f"The cluster's token at {path} is empty. Delete that file, and a new one is made.")
    refuse_if_readable(path)
    return _in_file(path)


def refuse_if_readable(path: Path) -> None:
    if path.stat().st_mode & 0o077:
        raise InputError(f"Other users can read the cluster's token. Run: chmod 600 {path}")


def _available_tokens() -> list[Credentials]:
    if os.environ.get("RAY_AUTH_TOKEN"):
        return [Credentials({"RAY_AUTH_MODE": "token"}, "RAY_AUTH_TOKEN")]
    if os.environ.get("RAY_ENABLE_K8S_TOKEN_AUTH") and not os.environ.get("RAY_AUTH_TOKEN_PATH"):
        return [Credentials({"RAY_AUTH_MODE": "token"}, "the pod's service account")]
    return [_in_file(path) for path in _token_files() if path.is_file()]


def _token_files() -> list[Path]:
    if os.environ.get("RAY_AUTH_TOKEN_PATH"):
        return [token_path()]
    return [Path.home() / ".ray" / "auth_token", token_path()]


def for_running_cluster(address: str) -> Credentials:
    """Returns the credentials that the head accepts. Tries without a token first, to avoid sending one needlessly."""
    tokens = _available_tokens()
    accepted = _first_accepted(address, [NO_TOKEN, *tokens])
    if accepted is None:
        fix = (
            f"Copy the head's token to {' or '.join(map(str, _token_files()))}. It is in ~/.thalweg/token there "
            "if Thalweg started the head, and otherwise `ray get-auth-token` prints it."
        )
        if not tokens:
            raise InputError(f"The cluster at {address} asks for a token, and there is none here. {fix}")
        if tokens[0].place == "RAY_AUTH_TOKEN":
            fix = "Set that variable to the head's token, or unset it."
        places = " and the one in ".join(token.place for token in tokens)
        raise InputError(f"The cluster at {address} refused the token in {places}. {fix}")
    if accepted is NO_TOKEN:
        if os.environ.get("RAY_AUTH_MODE", "").lower() == "token":
            raise InputError(
                f"The cluster at {address} has no token, and RAY_AUTH_MODE=token demands one. "
                "Unset that variable to join it all the same."
            )
        print(f"Warning: the cluster at {address} has no token, so whoever reaches it can run code.", file=sys.stderr)
    return accepted


def _first_accepted(address: str, candidates: list[Credentials]) -> Credentials | None:
    """Tries the candidates in a subprocess, since Ray's client cannot be interrupted and prints every refusal."""
    command = [sys.executable, "-m", __name__, address, json.dumps([candidate.variables for candidate in candidates])]
    asked = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if asked.returncode == -signal.SIGALRM:
        raise InputError(
            f"What listens at {address} does not answer as a Ray head does. "
            "Give the port of `ray start --head`, usually 6379, and not that of the dashboard or of Ray Client."
        )
    if asked.returncode:
        cause = (asked.stderr.strip().splitlines() or ["no reason given"])[-1]
        raise InputError(f"The cluster at {address} cannot be joined ({cause:.300}).")
    verdict = asked.stdout.splitlines()[-1]
    return candidates[int(verdict)] if verdict.isdigit() else None


def _ray_core() -> Any:
    return importlib.import_module("ray._raylet")


def reread_by_ray() -> None:
    """Makes Ray reread the auth mode and token from the environment. It caches the first ones read in a process."""
    _ray_core().Config.initialize("")
    _ray_core().AuthenticationTokenLoader.instance().reset_cache()


def _try_each(address: str, candidates: list[dict[str, str]]) -> int | None:
    from ray.exceptions import AuthenticationError

    signal.alarm(ANSWER_SECONDS)
    for number, variables in enumerate(candidates):
        with environment(variables), contextlib.suppress(AuthenticationError):
            reread_by_ray()
            if number == 0 or _ray_core().AuthenticationTokenLoader.instance().has_token():
                _ray_core().GcsClient(address=address).internal_kv_get(b"thalweg", None)
                return number
    return None


if __name__ == "__main__":
    print(_try_each(sys.argv[1], json.loads(sys.argv[2])))
