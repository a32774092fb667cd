"""Splits worker time into evaluation, start-up, searcher, platform and idle, from the journal's events.

Between two events, a worker either holds a job or is free. One free worker is waiting to be served, as long as
there is work left; any other is idle. What is neither evaluation, start-up, searcher nor idle is the platform's.
"""

from thalweg.experiments.runs.events import Step


class Timing:
    """A run's clocks, in seconds."""

    def __init__(self) -> None:
        self.wall = self.capacity = 0.0
        self.evaluation = self.startup = self.searcher = self.idle = 0.0
        self.workers = 1
        self._serving = False  # from a leg's first count of its workers to its end

    def advance(self, now: float, open_jobs: int, more_to_ask: bool) -> None:
        """Accounts for the time up to `now`, during which `open_jobs` were asked and unfinished."""
        passed = max(now - self.wall, 0.0)
        self.wall += passed
        self.capacity += passed * self.workers
        if self._serving and (open_jobs or more_to_ask):
            self.idle += passed * max(self.workers - open_jobs - more_to_ask, 0)
        else:
            self.startup += passed * self.workers

    def add(self, event: Step) -> None:
        if event["type"] == "leg":
            self.workers, self._serving = event["workers"], False
        elif event["type"] == "workers":
            self.workers, self._serving = event["workers"], True
        elif event["type"] == "ask" or event["type"] == "resume":
            self.searcher += event["seconds"]
        elif event["type"] == "result":
            self.evaluation += event["seconds"]
            self.startup += event["overhead"] if event.get("cold") else 0.0
        elif event["type"] == "confirm":
            self.evaluation += event["seconds"]
        elif event["type"] == "end":
            self._serving = False

    def split(self) -> dict[str, float]:
        """In worker-seconds, but for `wall`. The last four add up to `non_evaluation`."""
        left = outside = max(self.capacity - self.evaluation, 0.0)
        parts = {}
        for name in ("searcher", "startup", "idle"):
            parts[name] = min(getattr(self, name), left)
            left -= parts[name]
        return {"wall": self.wall, "evaluation": self.evaluation, "non_evaluation": outside, **parts, "platform": left}

    @property
    def share(self) -> float:
        """The part of worker time spent outside evaluations."""
        return max(1 - self.evaluation / self.capacity, 0.0) if self.capacity else 0.0
