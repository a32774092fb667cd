"""A run's header: what it searches. A resumed run must be the same search."""

import functools
import json
import sys
from collections.abc import Iterator, Mapping
from typing import Any

from thalweg.errors import InputError
from thalweg.experiments.runs.digest import digest_of
from thalweg.experiments.runs.events import Header, Identity
from thalweg.experiments.runs.journal import to_json
from thalweg.experiments.runs.record import Record
from thalweg.moved import current_name
from thalweg.searchers.space.mapping import differ_in_type
from thalweg.trainables.job import MAX_CLOSING_REPORTS

# What a resumed run may not change.
FIXED = (
    *("space", "constraints", "metric", "mode", "seed", "noisy", "searcher", "options"),
    *("repeats", "shared_seeds", "measure", "constraint_measure", "dataset", "scale", "trainable"),
)


def as_stored(header: Header) -> Header:
    try:
        stored: Header = json.loads(to_json(header))
    except TypeError as error:
        raise InputError(
            f"A run's folder holds plain JSON only ({error}). Choose among names, and look them up in the objective."
        ) from None
    return stored


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_same, old, new, strict=True))
    return bool(old == new) or (old is None and new in ("inf", "-inf", "nan"))  # older headers have null for those


def differences(old: Any, new: Any, path: str = "") -> Iterator[str]:
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        for key in {**old, **new}:
            where = f"{path}.{key}".lstrip(".")
            if path == "space" and (key in old) != (key in new):
                yield f"{where} was {'removed' if key in old else 'added'}"
            else:
                yield from differences(old.get(key), new.get(key), where)
    elif not _same(old, new) or (path.endswith(".values") and differ_in_type(old, new)):  # of a Choice
        yield f"{path} was {old!r:.80} and is now {new!r:.80}"


def check_same_search(old: Header, new: Header, folder: object) -> None:
    before: dict[str, Any] = {key: old.get(key) for key in FIXED}
    after = {key: new.get(key) for key in FIXED}
    if before["trainable"]:
        before["trainable"] = before["trainable"] | {"_target_": current_name(before["trainable"]["_target_"])}
    changes = list(differences(before, after))
    if not changes and list(old["space"]) != list(new["space"]):
        changes = ["the parameters are in another order"]
    if changes:
        is_revision = any(change.startswith(("space.", "constraints ", "the parameters ")) for change in changes)
        revise = "go on in the changed space with revise=true, " * is_revision
        raise InputError(
            f"{folder} cannot be resumed with these changes: {'; '.join(changes[:5])}. "
            f"Undo them, {revise}or start a new run with warm_start={folder}."
        )


def check_same_length(record: Record, max_epochs: int | str | None, folder: object) -> None:
    """Scores of trainings of different lengths do not compare, so max_epochs may change only where it made none."""
    was = record.max_epochs
    if was == max_epochs and was is not None:
        return
    for point in (point for point in record.points if not point.outside):
        new, old = (point.params.get(key) if isinstance(key, str) else key for key in (max_epochs, was))
        for repeat, result in point.results.items():
            epochs = point.epochs[repeat]
            was_cut = result.get("overran") or (new is not None and epochs == old)
            would_be_cut = new is not None and epochs > new + MAX_CLOSING_REPORTS
            if result["status"] == "complete" and epochs != new and (was_cut or would_be_cut):
                raise InputError(
                    f"{folder} cannot be resumed with max_epochs={max_epochs}: its trial {point.number} was scored "
                    f"after {epochs} epochs. Give max_epochs={was or epochs}, or start a new run."
                )


def identity_of(objective: Any) -> Identity:
    named = objective
    while isinstance(named, functools.partial):
        named = named.func
    name, python = getattr(named, "__name__", type(named).__name__), "{}.{}".format(*sys.version_info)
    return Identity(
        name=name, python=python, digest=digest_of(objective), code=digest_of(getattr(named, "__code__", None))
    )


def change_of_objective(header: Header, new: Identity) -> str | None:
    """The objective that the run began with, in words, if that is known to be another than `new`."""
    old = header.get("objective")
    name = old["name"] if old else header.get("name")
    if name != new["name"] and (old or name != "objective"):  # which older headers have for whatever has no name
        return f"the objective '{name}', and not from '{new['name']}'"
    if old and old["python"] == new["python"] and old["digest"] != new["digest"]:
        return f"an objective '{name}' with other code or arguments"
    return None
