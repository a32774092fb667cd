"""Sets up the environment that W&B's agent gives one run of a sweep, and locates the run's files."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypedDict

import yaml

from thalweg.trainables.evaluation import current_job
from thalweg.trainables.user.code import nest
from thalweg.trainables.user.wandb import hook, login

FLUSH_SECONDS = 0.02  # short, since W&B's service exits soon after a program that exits abruptly


def sweep_config(params: Mapping[str, Any], paths: Mapping[str, Sequence[str]]) -> dict[str, Any]:
    """The parameters as `wandb.config` holds them. Only names in `paths` are nested, whatever dots they contain."""
    return nest(params, paths)


class AgentOptions(TypedDict, total=False):
    """The sweep's settings that apply to each run."""

    paths: dict[str, list[str]]  # of the parameters that are nested
    mode: str
    name: str | None
    project: str | None
    entity: str | None
    fields: bool  # whether the command has {name} fields, which W&B's agent does not support
    unpassed: list[str]  # the parameters that the program receives only through wandb.config


class SweepRun:
    """The current trial's W&B run. `scratch` is an empty folder that lasts as long as the trial."""

    def __init__(self, scratch: Path, options: AgentOptions, offline: bool = False) -> None:
        job = current_job()
        # A trial that is rerun after an interruption gets a new id, so that it does not load its old checkpoints.
        self.id = secrets.token_hex(4)
        self.name = f"{self.id}-sweep-{job.trial if job else 0}"  # some programs parse names like brisk-sweep-3
        self._sweep_id = (job.run_id if job else None) or "thalweg"
        self.group = os.environ.get("WANDB_RUN_GROUP") or f"{options.get('name') or 'sweep':.100}-{self._sweep_id}"
        self.mode, self.reason = login.mode_and_reason()
        if offline and self.mode == "online":
            self.mode, self.reason = "offline", "tracker.mode says so"
        self._options, self._scratch = options, scratch
        self.hook_folder = scratch / "hook"
        self._root = Path(os.environ.get("WANDB_DIR", ".")).expanduser().absolute()

    def variables(self, config: Mapping[str, Any]) -> dict[str, str]:
        """Writes the config's file, and gives the environment variables with which `wandb.init` starts this run."""
        path = self._scratch / f"config-{self.id}.yaml"
        entries = {"wandb_version": 1} | {name: {"value": value} for name, value in config.items()}
        path.write_text(yaml.safe_dump(entries, sort_keys=False))
        defaults = {"WANDB_NAME": self.name, "WANDB_ERROR_REPORTING": "false"}
        if self.mode == "online":
            by_mode = {"WANDB_BASE_URL": login.server()}
        else:
            by_mode = {"WANDB_MODE": "offline"}
            defaults["WANDB_X_DISABLE_STATS"] = "true"  # W&B's system monitor may query cloud metadata hosts
        variables = {
            "WANDB_RUN_ID": self.id,
            "WANDB_RUN_GROUP": self.group,
            "WANDB_SWEEP_ID": self._sweep_id,
            "WANDB_SWEEP_PARAM_PATH": str(path),
            "WANDB_PROJECT": self._options.get("project"),
            "WANDB_ENTITY": self._options.get("entity"),
            "WANDB_X_TRANSACTION_LOG_FLUSH_INTERVAL": str(FLUSH_SECONDS),
            hook.MODE_VARIABLE: self.mode,
            **by_mode,
            **{name: os.environ.get(name, value) for name, value in defaults.items()},
            **self._hook_variables(),
        }
        return {name: value for name, value in variables.items() if value}

    def _hook_variables(self) -> dict[str, str]:
        """The environment variables that load `hook` into each Python process of the program."""
        self.hook_folder.mkdir(exist_ok=True)
        shutil.copyfile(hook.__file__, self.hook_folder / "sitecustomize.py")
        return {"PYTHONPATH": os.pathsep.join(filter(None, [str(self.hook_folder), os.environ.get("PYTHONPATH")]))}

    def files(self) -> list[Path]:
        """The run's files so far, oldest first. Each call of `wandb.init` makes one."""
        folders = []
        with contextlib.suppress(FileNotFoundError):
            lines = (self.hook_folder / hook.RUNS_FILE).read_bytes().split(b"\n")[:-1]
            folders = [Path(os.fsdecode(line)) for line in lines]
        if not folders:
            for name in ("wandb", ".wandb"):
                folders += sorted((self._root / name).glob(f"*run-*-{self.id}*"))
        paths = list(dict.fromkeys(path for folder in folders for path in folder.resolve().glob("run-*.wandb")))
        # A program may start side runs, one for each fold say, or give its only run another id.
        return [path for path in paths if path.stem == f"run-{self.id}"] or paths
