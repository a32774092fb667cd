"""Carries files to and from nodes that share no file system with the driver."""

import os
import re
from pathlib import Path
from typing import Any

from thalweg.errors import InputError
from thalweg.experiments.execution.tune import resources
from thalweg.experiments.runs import journal
from thalweg.trainables.checkpoints.store import Store

MAX_PROJECT_BYTES = 200 * 2**20
MAX_PROJECT_FILES = 5000
STORE_THREADS = 8
_SECRET = re.compile(r"\.(env(rc|\..*)?|netrc|pgpass|pypirc|npmrc|.*(credentials|history|token|secret|key).*)")
_SKIPPED = {"__pycache__", "node_modules", "wandb"}


def project_files(root: Path) -> list[Path]:
    """The user's files, without hidden folders, secrets, virtual environments and runs."""
    files, size = [], 0
    for folder, subfolders, names in os.walk(root):
        subfolders[:] = sorted(
            name
            for name in subfolders
            if not (name.startswith(".") or name in _SKIPPED)
            and not any(Path(folder, name, mark).exists() for mark in ("pyvenv.cfg", journal.NAME))
        )
        for path in (Path(folder, name) for name in sorted(names) if not _SECRET.fullmatch(name)):
            if path.is_file():
                files.append(path)
                size += path.stat().st_size
        if size > MAX_PROJECT_BYTES or len(files) > MAX_PROJECT_FILES:
            raise InputError(
                f"{root} is too large to copy to the nodes (over {MAX_PROJECT_BYTES // 2**20} MB or "
                f"{MAX_PROJECT_FILES} files). Move data out of it, or set cluster.shared_files=true if nodes see it."
            )
    return files


def ship(root: Path, files: list[Path]) -> dict[str, Any]:
    import ray

    return {str(path.relative_to(root)): (ray.put(path.read_bytes()), path.stat().st_mode & 0o777) for path in files}


def serve(store: Store) -> Any:
    """An actor on this node, through which the others reach the store. It lives as long as its handle."""
    import ray

    here = resources.on_node(ray.get_runtime_context().get_node_id())
    actor: Any = ray.remote(Store)
    options = {"num_cpus": 0, "max_concurrency": STORE_THREADS, "max_restarts": -1, "scheduling_strategy": here}
    return actor.options(**options).remote(store.root)
