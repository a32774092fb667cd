"""What a training hears back when it reports an epoch."""

import enum


class Verdict(enum.Enum):
    """A scheduler's answer to an epoch.

    Attributes:
        CONTINUE: The training gets another epoch.
        PAUSE: It ends for now and keeps its checkpoint, so that it can go on later.
        STOP: It ends for good.

    Example:
        ```python
        return tw.Verdict.STOP if curve[-1] > 2 * curve[0] else tw.Verdict.CONTINUE
        ```
    """

    CONTINUE = "continue"
    PAUSE = "pause"
    STOP = "stop"
