"""Goes on with a run in a changed space: what may change with it, the event that says so, and the winner's weights."""

import difflib
import re
from collections.abc import Mapping, Set
from pathlib import Path
from typing import Any, cast

from thalweg.experiments.runs import identity
from thalweg.experiments.runs.events import Header, Revise
from thalweg.experiments.runs.folder import keep_weights
from thalweg.experiments.runs.record import Record
from thalweg.experiments.runs.revision import FORBIDDEN
from thalweg.searchers.space.constraints.region import Region
from thalweg.searchers.space.mapping import mapped

# The keys of the command's config that follow the space, and that a later resume must therefore take from here.
CONFIG_KEYS = ("space", "constraints", "command", "sweep_options", "max_epochs")
# The parts of a trainable's description that are derived from the space: a program's, and SearchCV's.
_DERIVED = ("optional", "agent", "choices")
_OF_THE_SEARCHER = ("searcher", "options", "noisy")


def revision_of(record: Record, new: Header, region: Region, folder: Path) -> Revise | None:
    """The event that makes `record` a run of the search `new`, or None if it is one. It refuses other changes."""
    old = record.header
    trainable = _as_far_as_allowed(old.get("trainable", {}), new.get("trainable", {}), _retyped(old, new))
    allowed: dict[str, Any] = {"space": new["space"], "constraints": new["constraints"], "trainable": trainable or None}
    # SearchCV takes a grid while its budget covers one. The command's resumes read their searcher from its config.
    may_change = old["searcher"] == "grid" != new["searcher"] and "config" not in new
    successor = {key: value for key, value in new.items() if may_change and key in _OF_THE_SEARCHER}
    allowed |= successor
    identity.check_same_search(cast(Header, {**old, **allowed}), new, folder)

    forbidden = []
    for point in record.points if region.constrained else ():
        params, outside, _ = mapped(point.params, old["space"], region.space, typed=True)
        if not outside and not region.allows(params):
            forbidden.append(point.number)
    is_same = list(old["space"]) == list(new["space"]) and not any(
        any(identity.differences(old.get(key) or None, value or None, key)) for key, value in allowed.items()
    )
    # A constraint that is a function is in no header, so only the trials that it forbids show a change.
    if is_same and forbidden == [point.number for point in record.points if point.outside == FORBIDDEN]:
        return None

    event = Revise(type="revise", t=record.timing.wall, space=new["space"], constraints=new["constraints"])
    if forbidden:
        event["forbidden"] = forbidden
    if unlike := [trial for header, trials in record.former_headers if not _leads_to(header, new) for trial in trials]:
        event["unlike"] = unlike
    if successor:
        event["successor"] = successor
    if "override_keys" in new:
        event["override_keys"] = new["override_keys"]
    if trainable != old.get("trainable", {}):
        event["trainable"] = trainable
    if "config" in new:
        event["config"] = {key: new["config"][key] for key in CONFIG_KEYS}
    return event


def _leads_to(old: Header, new: Header) -> bool:
    """Whether one revision could make that change to the trainable.

    Several can do more: a fixed argument becomes a parameter, and is then fixed at another value.
    """
    before, after = (_without_target(header) for header in (old, new))
    return not any(identity.differences(_as_far_as_allowed(before, after, _retyped(old, new)), after))


def _without_target(header: Header) -> dict[str, Any]:
    """Its module may have moved since."""
    return {key: value for key, value in header.get("trainable", {}).items() if key != "_target_"}


def _retyped(old: Header, new: Header) -> set[str]:
    """The parameters that were added, dropped or changed."""
    names = {*old["space"], *new["space"]}
    return {name for name in names if any(identity.differences(old["space"].get(name), new["space"].get(name), name))}


def _as_far_as_allowed(old: Mapping[str, Any], new: Mapping[str, Any], names: Set[str]) -> dict[str, Any]:
    """The old description of the trainable, with those of the new one's changes that follow from these parameters."""
    if not names:
        return dict(old)
    allowed = {**old, **{key: new[key] for key in _DERIVED if key in new}}
    if "arguments" in old and _differ_only_in(names, old["arguments"], new.get("arguments", [])):
        allowed["arguments"] = new["arguments"]
    if isinstance(old.get("overrides"), dict) and isinstance(new.get("overrides"), dict):  # a Hydra app's fixed ones
        swept = {name.lstrip("+") for name in names}
        kept = {key: value for key, value in old["overrides"].items() if key.lstrip("+") not in swept}
        allowed["overrides"] = kept | {key: v for key, v in new["overrides"].items() if key.lstrip("+") in swept}
    return allowed


def _differ_only_in(names: Set[str], old: list[str], new: list[str]) -> bool:
    """Whether each stretch in which two commands differ passes one of these parameters, before or now."""
    field = re.compile(r"\{-{0,2}(" + "|".join(map(re.escape, names)) + r")[}:?]")
    edits = difflib.SequenceMatcher(None, old, new, autojunk=False).get_opcodes()
    return all(kind == "equal" or any(map(field.search, old[a:b] + new[c:d])) for kind, a, b, c, d in edits)


def sort_weights(record: Record, folder: Path) -> None:
    """Sets aside the weights of a winner that is now outside the space, and brings back those of one that leads again.

    A kill may fall between the event and this, so it is done at every resume.
    """
    for number in record.former_winners:
        usual, aside = folder / f"weights-{number}.pt", folder / f"outside-weights-{number}.pt"
        if record.points[number].outside and usual.exists():
            usual.replace(aside)
        elif record.points[number] is record.best and aside.exists():
            keep_weights(folder, number, aside.read_bytes())
            aside.unlink()
