"""A short hash of the source files and library versions that a stored result depends on."""

import contextlib
import functools
import hashlib
import importlib.metadata
from pathlib import Path
from typing import Any

from thalweg import values

ROOT = Path(__file__).parents[3]
# For results that come from a searcher's `ask` and `tell` alone, and for those that may also use configs or a study.
ASK_TELL = ("searchers", "trainables", "experiments/bench")
ALL_PACKAGES = ("searchers", "trainables", "experiments", "conf")
LIBRARIES = (
    *("numpy", "scipy", "scikit-learn", "torch", "torchvision", "highspy", "coco-experiment", "onnxruntime"),
    *("optuna", "cmaes", "smac", "ConfigSpace", "PyNomadBBO", "cobyqa", "pySOT", "POAP", "prosrs"),
)


def fingerprint(packages: tuple[str, ...], facts: Any = None) -> str:
    """The key of `packages`, the library versions and `facts`, whose repr must be the same in every process."""
    return hashlib.sha256(repr((_source_hash(packages), _versions(), facts)).encode()).hexdigest()[:16]


@functools.cache
def _source_hash(packages: tuple[str, ...]) -> str:
    digest = hashlib.sha256(Path(values.__file__).read_bytes())  # shared by all packages
    for package in packages:
        for path in sorted((ROOT / package).rglob("*")):
            if path.suffix in (".py", ".yaml") and path.is_file():
                digest.update(repr((path.relative_to(ROOT).as_posix(), path.read_bytes())).encode())
    return digest.hexdigest()


@functools.cache
def _versions() -> dict[str, str]:
    versions = {}
    for library in LIBRARIES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[library] = importlib.metadata.version(library)
    return versions
