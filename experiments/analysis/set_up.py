"""What a run searched and how, as flat facts by which runs are grouped and told apart."""

from collections.abc import Mapping
from typing import Any

from thalweg.experiments.runs.record import Record

SAME_PROBLEM = ("space", "constraints", "metric", "mode", "dataset", "scale", "trainable", "repeats", "measure")
_SCHEDULERS = {"Asha": "asha", "AutoScheduler": "auto"}
_USUAL_OPTIONS = {"grace": "1", "reduction": "3"}


def problem_of(record: Record) -> dict[str, Any]:
    header = record.header
    problem = {key: header.get(key) for key in SAME_PROBLEM}
    if "trainable" not in header:  # its name is all that is known of it, and lambdas have but one
        problem["name"] = header.get("name")
        problem["code"] = header.get("objective", {}).get("code") if header.get("name") == "<lambda>" else None
    return problem


def _scheduler_of(record: Record) -> str:
    leg: Mapping[str, Any] = record.leg or {}
    config = record.header.get("config", {}).get("scheduler", {})
    name = _SCHEDULERS.get(leg.get("scheduler", ""), leg.get("scheduler")) or config.get("name", "none")
    stored = {key: repr(config[key]) for key in _USUAL_OPTIONS if key in config and name == "asha"}
    options = leg.get("scheduler_options", stored)
    unusual = [f"{key}={value}" for key, value in options.items() if _USUAL_OPTIONS.get(key) != value]
    return " ".join([name, *unusual])


def method_of(record: Record) -> str:
    """Runs that differ only in their seeds have the same."""
    header, scheduler = record.header, _scheduler_of(record)
    details = [f"{key}={value}" for key, value in (header.get("options") or {}).items()]
    details += [f"scheduler {scheduler}"] * (scheduler != "none") + ["noisy"] * bool(header.get("noisy"))
    details += ["warm start"] * bool(header.get("earlier")) + ["related runs"] * bool(header.get("related"))
    return f"{header['searcher']} ({', '.join(details)})" if details else str(header["searcher"])


def _flat(value: Any, name: str) -> dict[str, str]:
    if isinstance(value, Mapping) and not name.startswith("space."):
        return {k: text for key, item in value.items() for k, text in _flat(item, f"{name}.{key}").items()}
    if isinstance(value, Mapping):
        return {name: ", ".join(f"{key}={item}" for key, item in value.items())}
    return {} if value in (None, []) else {name: str(value)}


def facts_of(record: Record) -> dict[str, str]:
    limits = {key: getattr(record, key) for key in ("budget", "max_epochs", "epoch_budget", "time_budget")}
    facts = {"searcher": method_of(record), "seed": record.header["seed"], "workers": record.timing.workers}
    facts |= limits | problem_of(record) | {"objective": record.header.get("objective", {}).get("digest")}
    return {key: text for name, value in facts.items() for key, text in _flat(value, name).items()}
