"""Whether and where a run is logged to W&B: by its config, its folder, and the user's own settings."""

from __future__ import annotations

import contextlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from thalweg.experiments.runs.folder import write_whole
from thalweg.trainables.user.wandb import login

if TYPE_CHECKING:
    from thalweg.experiments.study.settings import TrackerConfig

_KEPT = Path("wandb", "destination.json")


@dataclass(frozen=True)
class Destination:
    """Where a run's curves go."""

    mode: str  # "online", "offline" or "disabled"
    host: str
    entity: str | None  # None is the default entity of the key's owner
    project: str
    why: str  # the reason for the mode

    @property
    def place(self) -> str:
        owner = f"entity {self.entity}" if self.entity else "your default entity"
        return f"project {self.project} of {owner} at {self.host}"

    def __str__(self) -> str:
        if self.mode == "online":
            return f"online, to {self.place}, as {self.why}"
        return f"{self.mode}, as {self.why}"


def destination(config: TrackerConfig, folder: Path | None = None) -> Destination:
    """The mode, the place and the reason. A run in `folder` keeps its project and entity, unless `config` has some."""
    if config.name == "none":
        mode, why = "disabled", "tracker=none is set"
    else:
        asked = None if config.mode == "auto" else login.Setting(config.mode, "tracker.mode")
        mode, why = login.mode_and_reason(asked)
    kept = kept_names(folder) if folder else {}
    entity = config.entity or kept.get("entity") or login.setting("entity")
    project = config.project or kept.get("project") or login.setting("project") or "thalweg"
    return Destination(mode, login.server(), entity, project, why)


def keep_names(destination: Destination, folder: Path) -> None:
    """The shell that resumes or uploads a run may lack the variables or the settings file that named its project."""
    write_whole(folder / _KEPT, json.dumps({"entity": destination.entity, "project": destination.project}))


def kept_names(folder: Path) -> dict[str, str]:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        kept = json.loads((folder / _KEPT).read_text())
        return {name: str(kept[name]) for name in ("entity", "project") if kept[name]}
    return {}
