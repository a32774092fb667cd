"""The one exception that means "your input is wrong", shared by every layer."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the cause and the fix; the command prints it without a traceback."""


def unknown(kind: str, name: object, valid: Iterable[object]) -> InputError:
    """The error for a name that does not exist, with the nearest one that does."""
    names = sorted(map(str, valid))
    nearest = difflib.get_close_matches(str(name), names, n=1, cutoff=0.5)
    hint = f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(names[:40]) or 'none'}."
    return InputError(f"Unknown {kind} '{name}'. {hint}")
