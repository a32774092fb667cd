"""The config groups: ours, and those in a user's folder."""

from pathlib import Path

import yaml

import thalweg.conf

PACKAGED = Path(thalweg.conf.__file__).resolve().parent
GROUPS = ("experiment", "searcher", "trainable", "space", "data", "scale", "scheduler", "cluster", "tracker")


def options(group: str, config_dir: Path | None = None) -> list[str]:
    folders = [folder / group for folder in (PACKAGED, config_dir) if folder]
    return sorted({str(p.relative_to(f).with_suffix("")) for f in folders for p in f.rglob("*.yaml")})


def packaged_options(target: str) -> list[str] | None:
    """The keys that a trainable of ours takes, from its file."""
    files = (yaml.safe_load(path.read_text()) for path in sorted((PACKAGED / "trainable").glob("*.yaml")))
    return next((list(file) for file in files if file and file.get("_target_") == target), None)
