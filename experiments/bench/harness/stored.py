"""Finished runs, each in a file with the key of the code that made it. A run under another key is made again."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from thalweg.experiments.bench.harness.fingerprint import ALL_PACKAGES, fingerprint
from thalweg.experiments.runs.folder import write_whole


def kept(path: Path, searcher: str, compute: Callable[[], Any]) -> Any:
    """The result of `compute`, which is called again once the source code or `searcher` has changed."""
    return kept_under(path, fingerprint(ALL_PACKAGES, searcher), compute)


def kept_under(path: Path, key: str, compute: Callable[[], Any]) -> Any:
    """The result of `compute` as JSON gives it back, from `path` if it was stored there under `key`."""
    try:
        stored = json.loads(path.read_text())
        if stored["code"] == key:
            return stored["result"]
    except FileNotFoundError, ValueError, KeyError, TypeError:  # none, a damaged one, or one without a key
        pass
    text = json.dumps({"code": key, "result": compute()})
    path.parent.mkdir(parents=True, exist_ok=True)
    write_whole(path, text)
    return json.loads(text)["result"]
