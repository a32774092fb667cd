"""What a training hears back when it reports an epoch."""

from __future__ import annotations

import enum


class Verdict(enum.Enum):
    """A paused training ends for now and keeps its checkpoint, so that it can go on later. A stopped one does not."""

    CONTINUE = "continue"
    PAUSE = "pause"
    STOP = "stop"
