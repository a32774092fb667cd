"""From Hydra overrides to a Config. Hydra composes the groups; values are then set on the plain result.

That order lets a value override reach into a user's space file, or into the stored config of a resumed run.
"""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.utils import setup_globals
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from thalweg.errors import InputError, unknown
from thalweg.experiments.config.groups import GROUPS, PACKAGED, options
from thalweg.experiments.config.moved_keys import update_keys
from thalweg.experiments.config.overrides import Setting, literal
from thalweg.experiments.config.schema import Config, validated
from thalweg.experiments.config.spaces.space_file import read_space_file
from thalweg.experiments.runs.folder import unused_folder
from thalweg.experiments.runs.record import Record
from thalweg.searchers.space import Space, ready_made

_PRIMARY = "thalweg_primary"


@contextlib.contextmanager
def _hydra_errors() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError) as error:
        detail = " ".join(str(error.__cause__ or error).split("Config search path")[0].split())
        raise InputError(f"The config cannot be composed: {detail:.400}") from None


def _compose_groups(groups: Mapping[str, str], config_dir: Path | None, multirun: bool = False) -> dict[str, Any]:
    """A user's folder comes first on the search path, so that their files win over ours."""
    for group, option in groups.items():
        if option not in (valid := options(group, config_dir)):
            raise unknown(group, option, {*valid, *(ready_made.__all__ if group == "space" else ())})
    ConfigStore.instance().store(_PRIMARY, {"defaults": ["thalweg", "_self_"]}, replace=True)
    overrides = [f"{'+' * (group == 'experiment')}{group}='{option}'" for group, option in groups.items()]
    with _hydra_errors(), hydra.initialize_config_dir(str(config_dir or PACKAGED)):
        composed = hydra.compose(
            _PRIMARY, [*overrides, "hydra.searchpath=[pkg://thalweg.conf]"], return_hydra_config=True
        )
    values: Any = OmegaConf.to_container(composed)
    if "experiment" in values:
        raise InputError(f"The file of the experiment '{groups['experiment']}' must start with: # @package _global_")
    from_hydra = from_hydra_node(values.pop("hydra"), multirun)
    return from_hydra | dict(values)


def _space_path(name: str, config_dir: Path | None) -> Path | None:
    """The file that `space=` means, unless it names one of ours. Users' files never go through YAML 1.1."""
    if config_dir and (own := config_dir / "space" / f"{name}.yaml").is_file():
        return own
    is_path = Path(name).suffix.lower() in (".yaml", ".yml", ".json") or Path(name).is_file()
    return Path(name).expanduser().resolve() if is_path else None


def _ready_made_space(name: str) -> dict[str, Any] | None:
    """`random_forest` alone is an experiment's space, so the ready-made one is `spaces.random_forest`."""
    if name in options("space") or (name := name.removeprefix("spaces.")) not in ready_made.__all__:
        return None
    return Space(getattr(ready_made, name)()).describe()


def _assign(values: dict[str, Any], key: str, value: Any) -> None:
    remove, parts = key.startswith("~"), key.lstrip("~").split(".")
    while len(parts) > 1 and ".".join(parts) not in values:
        # A parameter's own name may have dots in it.
        length = next((n for n in range(len(parts) - 1, 0, -1) if ".".join(parts[:n]) in values), 1)
        head, parts = ".".join(parts[:length]), parts[length:]
        if not isinstance(values.get(head), dict):
            values[head] = {}
        values = values[head]
    if not remove:
        values[".".join(parts)] = value
    elif values.pop(".".join(parts), _assign) is _assign:
        raise unknown("config key", key.lstrip("~"), values)


def compose(settings: Sequence[Setting], config_dir: Path | None = None, multirun: bool = False) -> Config:
    """In rising order of rank: the groups or a resumed run's config, then a space file, then the settings."""
    if config_dir is not None and not (config_dir := config_dir.resolve()).is_dir():
        raise InputError(f"The config folder {config_dir} does not exist.")
    settings = [Setting(_key_for(key, value), value) for key, value in settings]
    given = dict(settings)
    stored = _stored_config(Path(given["resume"])) if given.get("resume") else None
    if stored and config_dir is None and stored.get("config_dir") and Path(stored["config_dir"]).is_dir():
        config_dir = Path(stored["config_dir"])
    groups = {key: str(value) for key, value in given.items() if key in GROUPS and not isinstance(value, dict)}
    groups = {group: "none" if option == "None" else option for group, option in groups.items()}
    space_path = _space_path(groups["space"], config_dir) if "space" in groups else None
    usual = _ready_made_space(groups["space"]) if "space" in groups and not space_path else None
    hydras = {group: option for group, option in groups.items() if not (group == "space" and (space_path or usual))}

    values = _compose_groups(hydras, config_dir, multirun) | ({"space": usual} if usual else {})
    if stored is None:
        values |= {"folder": literal(str(Path.cwd())), "config_dir": config_dir and literal(str(config_dir))}
        values.setdefault("name", groups.get("experiment"))
    else:
        values = literal(stored) | _changes(values, stored, groups, _compose_groups({}, config_dir))
    if space_path:
        _add_space_file(values, space_path, given)
    for key, value in settings:
        if key not in groups:
            _assign(values, key, value)
    if "objective" in given and "command" not in given:
        values["command"] = None
    for key in ("constraints", "callbacks"):
        if isinstance(values.get(key), str):
            values[key] = [values[key]]

    update_keys(values)
    config = _resolved(values)
    if given.keys() & {"data", "data.name"}:
        config.data.fallback = None
    config.data_dir = str(Path(config.data_dir).expanduser().absolute())
    return config


def _key_for(key: str, value: Any) -> str:
    """FILE.py:CLASS is no option of a group, so it becomes the group's name."""
    names_a_class = key in ("searcher", "scheduler") and isinstance(value, str) and ":" in value
    return f"{key}.name" if names_a_class else our_key(key)


def _changes(
    values: dict[str, Any], stored: dict[str, Any], groups: Mapping[str, str], defaults: dict[str, Any]
) -> dict[str, Any]:
    """What the groups that a resume names change in the stored config."""
    changes = {key: value for key, value in values.items() if key in groups or value != defaults.get(key)}
    for group in groups.keys() & changes.keys() - {"space"}:
        # Naming the same searcher or data set again keeps the options that the run gave it.
        if "name" in changes[group] and changes[group]["name"] == stored[group].get("name"):
            del changes[group]
    return {key: value for key, value in changes.items() if key not in ("budget", "epoch_budget")}


def _add_space_file(values: dict[str, Any], path: Path, given: Mapping[str, Any]) -> None:
    from_file = literal(read_space_file(path))
    values["tracker"] |= from_file.pop("tracker", {})
    overridden = set(given) - {"space"} | ({"command"} if "objective" in given else set())
    values |= {key: value for key, value in from_file.items() if key not in overridden}


def _resolved(values: Mapping[str, Any]) -> Config:
    """A config that refers to the run's folder has that folder chosen now."""
    name = values.get("name") or "search"
    chosen: list[str] = []

    def output_dir(root: Any) -> str:
        if not (root.resume or root.output_dir or chosen):
            chosen.append(str(unused_folder(root.name or name, root.searcher.get("name", "custom"), root.seed)))
        return str(root.resume or root.output_dir or chosen[0])

    with hydra_resolver(str(name), output_dir):
        config = validated(values)
    config.output_dir = chosen[0] if chosen else config.output_dir
    return config


def _stored_config(folder: Path) -> dict[str, Any]:
    header = Record.read(folder).header
    if "config" not in header:
        raise InputError(f"{folder} holds no run of the command. Resume it with the call that started it.")
    budgets = {"budget": None, "epoch_budget": None}  # the journal has the latest
    once = {"output_dir": None, "warm_start": None, "related": None, "retry_failed": False, "revise": False}
    return header["config"] | budgets | once


def as_yaml(config: Config) -> str:
    return yaml.safe_dump(dataclasses.asdict(config), sort_keys=False, allow_unicode=True)


# Hydra's keys that have one of ours.
OURS = {"hydra.run.dir": "output_dir", "hydra.sweep.dir": "output_dir", "hydra.job.name": "name"}
# Hydra's keys that would change what a job does, and their values when they do not.
_INERT: dict[str, tuple[Any, ...]] = {
    "job.chdir": (None, False),
    "job.env_set": ({},),
    "callbacks": ({},),
    "sweep.subdir": ("${hydra.job.num}",),
    "launcher._target_": ("hydra._internal.core_plugins.basic_launcher.BasicLauncher",),
    "sweeper._target_": ("hydra._internal.core_plugins.basic_sweeper.BasicSweeper",),
    "sweeper.params": (None,),
}
_DEFAULT_FOLDERS = {"run.dir": "outputs", "sweep.dir": "multirun"}
_CLOCK = "/${now:%Y-%m-%d}/${now:%H-%M-%S}"


def our_key(key: str) -> str:
    if key.lstrip("~").startswith(("hydra.", "hydra/")) and key not in OURS:
        raise InputError(f"'{key}' is not used. Set output_dir= for a run's folder, and --config-dir for your configs.")
    return OURS.get(key, key)


def _at(node: Any, path: str) -> Any:
    for key in path.split("."):
        node = node.get(key) if isinstance(node, Mapping) else None
    return node


def from_hydra_node(node: Mapping[str, Any], multirun: bool) -> dict[str, Any]:
    """Our keys for what config files set under `hydra:`, with a note for each that has no effect."""
    values: dict[str, Any] = {}
    key = "sweep.dir" if multirun else "run.dir"
    if _at(node, key) != _DEFAULT_FOLDERS[key] + _CLOCK:
        values["output_dir"] = _at(node, key)
    unused = [path for path, inert in _INERT.items() if _at(node, path) not in inert]
    if unused:
        values["notes"] = [f"'hydra.{path}' is not used: Thalweg launches the trials itself." for path in unused]
    return values


@contextlib.contextmanager
def hydra_resolver(name: str, output_dir: Any) -> Iterator[None]:
    """Resolves `${hydra:KEY}` in the block. `output_dir` gives the run's folder from the whole config."""

    def resolve(key: str, *, _root_: Any) -> str:
        if key == "runtime.cwd":
            return str(Path.cwd())
        if key in ("runtime.output_dir", "run.dir"):
            return str(Path(output_dir(_root_)).absolute())
        if key == "job.name":
            return name
        raise ValueError(f"${{hydra:{key}}} is not supported. Use runtime.cwd, runtime.output_dir or job.name")

    OmegaConf.register_resolver("hydra", resolve, replace=True)
    try:
        yield
    finally:
        setup_globals()  # Hydra's own again, for an objective that uses it
