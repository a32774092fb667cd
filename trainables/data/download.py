"""Fetches a file once, checks it, and gives up quickly where there is no network."""

from __future__ import annotations

import concurrent.futures
import hashlib
import http.client
import os
import shutil
import sys
import threading
import urllib.request
from pathlib import Path
from typing import Any

PATIENCE = 8.0  # seconds for the server to answer


def _connect(url: str) -> Any:
    # urlopen's timeout does not cover looking up the name, which can take a minute without a network.
    answer: concurrent.futures.Future[Any] = concurrent.futures.Future()

    def attempt() -> None:
        try:
            answer.set_result(urllib.request.urlopen(url, timeout=30))
        except Exception as error:
            answer.set_exception(error)

    threading.Thread(target=attempt, daemon=True).start()
    try:
        return answer.result(PATIENCE)
    except concurrent.futures.TimeoutError:
        raise OSError(f"no answer in {PATIENCE:.0f} s") from None


def download(url: str, target: Path, checksum: str) -> None:
    """Raises OSError, leaving no file, unless `target` ends up with the MD5 or SHA-256 `checksum`."""
    if os.environ.get("THALWEG_OFFLINE"):
        raise OSError("THALWEG_OFFLINE is set")
    draft = target.with_name(f"{target.name}.{os.getpid()}.part")
    try:
        with _connect(url) as response:
            print(f"Downloading {url}", file=sys.stderr)
            target.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("wb") as file:
                shutil.copyfileobj(response, file)
        digest = hashlib.new("md5" if len(checksum) == 32 else "sha256", draft.read_bytes(), usedforsecurity=False)
        if digest.hexdigest() != checksum:
            raise OSError(f"{url} arrived with the wrong checksum")
        draft.replace(target)
    except http.client.HTTPException as error:
        raise OSError(repr(error)) from None
    finally:
        draft.unlink(missing_ok=True)
