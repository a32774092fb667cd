"""Finished runs, each in a file with the key of the code that made it. A run under another key is made again."""

from __future__ import annotations

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from thalweg.experiments.bench.harness.fingerprint import fingerprint, library_version
from thalweg.experiments.bench.harness.rivals import RIVALS
from thalweg.experiments.runs.folder import write_whole
from thalweg.searchers.registry import SEARCHERS, searcher_class

# Rivals that get one of our searchers from the registry, where a fingerprint does not follow.
CREATED_BY_NAME = {"optuna_sampler": "auto"}


def searcher_key(entrant: str, several: bool = False) -> str:
    """The key of a searcher's code, libraries and options, as in `snowpac:blend=false`.

    A name that is neither a searcher nor a rival stands only for itself.
    """
    name = entrant.partition(":")[0]
    if name in SEARCHERS:
        versions = [library_version(module) for module in SEARCHERS[name].needs]
        return fingerprint([searcher_class(name, several)], (entrant, versions))
    inner = searcher_key(CREATED_BY_NAME[name]) if name in CREATED_BY_NAME else None
    return fingerprint([RIVALS[name]] if name in RIVALS else [], (entrant, inner))


def kept(path: Path, searcher: str, compute: Callable[[], Any]) -> Any:
    """The result of `compute`, which is called again once its own code or that of `searcher` has changed."""
    return kept_under(path, fingerprint([compute], searcher_key(searcher)), compute)


def kept_under(path: Path, key: str, compute: Callable[[], Any]) -> Any:
    """The result of `compute` as JSON gives it back, from `path` if it was stored there under `key`."""
    try:
        stored = json.loads(path.read_text())
        if stored["code"] == key:
            return stored["result"]
    except (FileNotFoundError, ValueError, KeyError, TypeError):  # none, a damaged one, or one without a key
        pass
    text = json.dumps({"code": key, "result": compute()})
    path.parent.mkdir(parents=True, exist_ok=True)
    write_whole(path, text)
    return json.loads(text)["result"]
