"""What a `revise` event makes of the trials and the warm-start results before it."""

from __future__ import annotations

from collections.abc import Container, Iterator
from typing import TYPE_CHECKING, Any, cast

from thalweg.experiments.runs.events import EarlierResult, Header, Revise
from thalweg.experiments.runs.steered import VOIDED
from thalweg.searchers.space import Space
from thalweg.searchers.space.mapping import mapped

if TYPE_CHECKING:
    from thalweg.experiments.runs.record import Record

FORBIDDEN = "it breaks a known constraint"
UNLIKE = "it ran with other fixed arguments"


def apply_revision(record: Record, event: Revise) -> None:
    """Afterwards the record's header describes the revised search, so that readers need know of no other."""
    space, old_names = Space.from_description(event["space"]), record.header["space"]
    named = dict.fromkeys(event.get("unlike", ()), UNLIKE) | dict.fromkeys(event.get("forbidden", ()), FORBIDDEN)
    record.former_headers.append((record.header, range(record.revised_at, len(record.points))))
    record.former_winners |= {point.number for point in (record.best, *record.front) if point}
    for point in record.points:
        # An added parameter's start says what the fixed argument was last, and not what it was before that.
        known = {*old_names, *space.parameters} if point.number in record.unlike else old_names
        params, outside, _ = mapped(point.params, known, space, typed=True)
        point.params, point.outside = params, outside or named.get(point.number, "")
        point.outside = point.outside or VOIDED * point.is_voided
        # The other notes refer to the old unit cube, and to rows of the old history.
        point.notes = {"step": "start"} if point.is_start else {}
        if len(point.results) < record.repeats:  # in flight at a kill. It goes on only inside the space.
            point.status = "stopped" if point.outside else "pending"

    record.unlike, header = set(event.get("unlike", ())), record.header
    earlier = [
        row | {"params": mapped(row["params"], old_names, space, typed=True).params}
        for row in header.get("earlier", [])
    ]
    changes: dict[str, Any] = {"space": event["space"], "constraints": event["constraints"], "earlier": earlier}
    changes |= {key: value for key, value in event.items() if key in ("trainable", "override_keys")}
    changes |= event.get("successor", {})
    if "config" in event:
        changes["config"] = header.get("config", {}) | event["config"]
    record.header = cast(Header, {**header, **changes})
    record.earlier = list(_fitted(record.header["earlier"], space))

    pending = [point for point in record.points if point.status == "pending"]
    record.open_jobs = sum(record.repeats - len(point.results) for point in pending)
    record.paused = {trial for trial in record.paused if not record.points[trial].outside}
    record.added = [moved.params for point in record.added if not (moved := mapped(point, old_names, space)).outside]
    record.start_over()
    record.revisions, record.revised_at = record.revisions + 1, len(record.points)


def _fitted(rows: list[EarlierResult], space: Space) -> Iterator[EarlierResult]:
    return (fit for row in rows if (fit := fitted(row, space.parameters, space, typed=True)[0]) is not None)


def fitted(
    row: EarlierResult, old_names: Container[str], space: Space, typed: bool
) -> tuple[EarlierResult | None, str]:
    """The result at a point of `space`, if it says anything about one, and why that is not its own point."""
    _, outside, nearest = mapped(row["params"], old_names, space, typed)
    if nearest is None or (outside and row["value"] is None):  # what changed may be why it failed
        return None, outside
    fit: EarlierResult = {**row, "params": space.stored(nearest)}
    if outside:
        fit["approximate"] = True
    return fit, outside
