"""A search in progress: hands out jobs, journals their outcomes, and only then tells the searcher and listeners."""

import dataclasses
import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from thalweg.experiments.runs import events
from thalweg.experiments.runs import folder as files
from thalweg.experiments.runs.journal import FORMAT
from thalweg.experiments.runs.record import Point, Record
from thalweg.experiments.study import confirming
from thalweg.experiments.study.limits import Limits
from thalweg.experiments.study.recorder import Recorder
from thalweg.experiments.study.remarks import kind_of, remarks_on
from thalweg.experiments.study.restarts import Restarts
from thalweg.experiments.study.retries import Retries
from thalweg.experiments.study.running_jobs import RunningJob, RunningJobs, curve_of, outcome_of
from thalweg.experiments.study.settings import Settings
from thalweg.experiments.study.steering import take_requests
from thalweg.experiments.study.suggester import Step, Suggester
from thalweg.searchers.base import Searcher
from thalweg.searchers.stopping.base import Scheduler
from thalweg.trainables.job import MAX_CLOSING_REPORTS, STOPPED_BY_REQUEST, Job, JobKey, Outcome

type Listener = Callable[[Record, Point], Any]


class Study:
    """It is called from one thread, but for `suggest` and `running.verdict_on`, which may each come from another."""

    def __init__(self, settings: Settings, scheduler: Scheduler, recorder: Recorder, workers: int = 1) -> None:
        self.settings, self.goal = settings, settings.goal
        self.record, self.folder, self._recorder = recorder.record, recorder.folder, recorder
        self.listeners: list[Listener] = []
        self.say: Callable[[str], Any] = lambda remark: None  # shows a line to the user
        self.reason: str | None = None  # set once no more points will be asked
        self.trouble = ""  # why the search cannot succeed, if so
        self._is_scheduled = settings.is_scheduled
        self._suggester = Suggester(scheduler, self.record)
        self._limits = Limits(settings, self.record)
        self.running = RunningJobs(self._suggester, self._limits, recorder, self._is_scheduled)
        self.restarts = Restarts(self.record, self.folder, settings, self.searcher, self.remark)
        self._retries = Retries(self.restarts)
        self._queue: deque[JobKey] = deque(key for point in self.record.points for key in self._next_jobs(point))
        self._said: set[str] = set()
        self._results_at_last_step = self._idle_at = -1  # counts of the record's endings
        self._most_workers = workers
        self._winner_is_taken = False
        self._to_confirm: deque[JobKey] | None = None  # known once the winner is
        self._tidy_checkpoints()
        self._begin_leg(scheduler, workers)

    @property
    def searcher(self) -> Searcher:
        return self._suggester.searcher

    def _begin_leg(self, scheduler: Scheduler, workers: int) -> None:
        settings, record = self.settings, self.record
        leg = events.Leg(type="leg", t=record.timing.wall, budget=self.searcher.budget, workers=workers, format=FORMAT)
        if self._is_scheduled:
            leg["scheduler"] = type(scheduler).__name__
            if options := {name: f"{value!r:.80}" for name, value in settings.scheduler.options.items()}:
                leg["scheduler_options"] = options
        if settings.max_epochs:
            leg["max_epochs"] = settings.max_epochs
        if settings.epoch_budget:
            leg["epoch_budget"] = settings.epoch_budget
        if settings.time_budget is not None:
            leg["time_budget"] = settings.time_budget
        if record.revisions:
            leg["revisions"] = record.revisions
        self._recorder.write(leg)

    def remark(self, text: str) -> None:
        """Shows a line, unless one of its kind has been shown."""
        if (kind := kind_of(text)) not in self._said:
            self._said.add(kind)
            self.say(text)

    def steer(self) -> None:
        """Takes in the waiting requests. The searcher must not be in a step."""
        if self.reason in ("failures", "interrupted") or self.running.are_after_the_search:
            return
        for event in take_requests(self._recorder, self.searcher.region):
            if "refused" in event:
                self.say(f"A request to {event['action']} is refused. {event['refused']}")
            else:
                self._follow(event)

    def _follow(self, event: events.Steer) -> None:
        action = event["action"]
        if action == "add":
            self._suggester.add_point(event["params"], place=len(self.record.added) - 1)
        elif action == "stop":
            self._suggester.keep_paused(event["trial"])
        elif action in ("void", "retry"):
            searcher = self.settings.new_searcher(self.record.timing.workers)
            self._suggester.start_over(self.settings.new_scheduler(searcher))
            self._queue.extend(self._next_jobs(self.record.points[event["trial"]]))
            self.restarts.searcher = searcher
        self.searcher.budget = self.record.budget
        self.reason = self.reason if self.reason == "callback" else None  # the limits are asked again
        self._idle_at, self._winner_is_taken, self._to_confirm = -1, False, None

    def set_workers(self, workers: int) -> None:
        self.searcher.workers = max(workers // self.record.repeats, 1)
        self._most_workers = max(self._most_workers, workers)
        self._recorder.write(events.Workers(type="workers", t=self._recorder.now(), workers=workers))

    @property
    def watches_epochs(self) -> bool:
        """Whether each epoch needs a verdict."""
        return self._is_scheduled or self.settings.epoch_budget is not None

    @property
    def wants_point(self) -> bool:
        """Whether a free worker needs the searcher."""
        self.reason = self.reason or self._limits.reason_to_stop(self._recorder.now())
        awaits_result = self._idle_at == len(self.record.endings)
        return not (self.reason or self._queue or awaits_result) and self._limits.has_epochs_for_a_job()

    @property
    def jobs_left(self) -> int:
        """At most, counting those that run and leaving out those that are paused."""
        unasked = 0 if self.reason else self.record.budget - len(self.record.points)
        return self.record.open_jobs + unasked * self.record.repeats + len(self._to_confirm or ())

    @property
    def _search_is_over(self) -> bool:
        return not (self.wants_point or self._queue or self.running)

    @property
    def done(self) -> bool:
        has_winner = self._winner_is_taken or not self._lacks_winner
        return self._search_is_over and has_winner and not self._confirming_jobs()

    @property
    def _lacks_winner(self) -> bool:
        return self.record.leader is not None and self.record.winner is None

    def suggest(self) -> Step:
        self._results_at_last_step = len(self.record.endings)
        self.running.judge_waiting_epochs()
        return self._suggester.suggest(may_be_new=self._limits.has_epochs_for_a_point())

    def record_suggestion(self, step: Step) -> None:
        if (suggestion := step.suggestion) is None:
            has_news = self.record.open_jobs or self._results_at_last_step < len(self.record.endings)
            if self._is_scheduled and has_news:  # a result may give it a paused trial to go on with
                self._idle_at = self._results_at_last_step
            else:
                lacks_epochs = not self._limits.has_epochs_for_a_point()
                self.reason = self.reason or self.searcher.stop_reason or ("epochs" if lacks_epochs else "exhausted")
            return
        trial = suggestion.trial
        event: Any = {"type": "resume", "t": self._recorder.now(), "trial": trial.number}
        optional = {"state": step.state or None, "ask_at": suggestion.ask_at}
        if trial.number == len(self.record.points):
            event |= {"type": "ask", "params": self.searcher.space.stored(trial.params)}
            if event["params"] in (*self.record.added, *self._suggester.checked_estimates):
                trial.notes["added"] = True
            optional = {"notes": dict(trial.notes) or None, **optional, "start_from": suggestion.start_from}
        event["seconds"] = round(step.seconds, 6)
        self._recorder.write(event | {key: value for key, value in optional.items() if value is not None})
        self._queue.extend(self._next_jobs(self.record.points[trial.number]))

    def _next_jobs(self, point: Point) -> list[JobKey]:
        """Under a scheduler, the first repeat shows whether the others are worth running."""
        repeats = 1 if self._is_scheduled and 0 not in point.results else self.record.repeats
        return [
            (point.number, repeat) for repeat in range(repeats) if repeat not in point.results and not point.outside
        ]

    def take(self) -> Job | None:
        """The next job that is waiting for a worker."""
        while self._queue:
            trial, repeat = key = self._queue.popleft()
            job = self._job_for(*key)
            if (outcome := self._foregone_outcome(self.record.points[trial], repeat)) is not None:
                self._settle(RunningJob(job, self._recorder.now()), outcome)
                continue
            keeping = self.restarts.keeping_for(job)
            job = dataclasses.replace(job, keeping=keeping, seed=keeping.start.seed if keeping.start else job.seed)
            self.running.add(job)
            return job
        return None

    def take_winner(self) -> Job | None:
        """Once the search is over, the job that scores its winner, and then those that confirm it."""
        if self._to_confirm or (self._search_is_over and self._confirming_jobs()):
            return self._take_confirming()
        if not self._search_is_over or self.done or (best := self._suggester.best()) is None:
            return None
        self._winner_is_taken = True
        weights = files.weights_of(self.folder, best) if self.folder else None
        self.running.add(job := dataclasses.replace(self._job_for(best, 0), scoring=True, weights=weights))
        return job

    def _confirming_jobs(self) -> deque[JobKey]:
        """Once the search is over, those that wait for a worker."""
        if self._to_confirm is None and self.record.winner and self.settings.confirm:
            self._to_confirm = deque(confirming.missing_jobs(self.record, self.settings.confirm))
        return self._to_confirm or deque()

    def _take_confirming(self) -> Job:
        trial, repeat = self._confirming_jobs().popleft()
        seed = confirming.confirming_seed(self.searcher.seed, repeat - self.record.repeats)
        job = self._job_for(trial, repeat)
        job = dataclasses.replace(job, seed=seed, confirming=True, to_beat=-self.record.sign * math.inf)
        keeping = dataclasses.replace(self.restarts.keeping_for(job), noisy=False, watched=False)
        self.running.add(job := dataclasses.replace(job, keeping=keeping))
        return job

    def _foregone_outcome(self, point: Point, repeat: int) -> Outcome | None:
        """Of a job that was killed after its verdict, or whose trial has already ended with its first repeat."""
        if point.is_told_to_stop and repeat not in point.verdicts:
            return Outcome("stopped", message=STOPPED_BY_REQUEST)
        if repeat in point.verdicts:
            return outcome_of(point.verdicts[repeat], self.goal)
        if repeat and self._is_scheduled and point.results[0]["status"] == "stopped":
            return Outcome("stopped")
        return None

    def _job_for(self, trial: int, repeat: int) -> Job:
        record, seed, point = self.record, self.searcher.seed, self.record.points[trial]
        max_epochs = self.settings.epochs_of(point.params)
        if self.settings.shared_seeds:
            seed = seed * record.repeats + repeat  # so that its remainder can name a fold
        elif self.searcher.noisy or record.repeats > 1:
            seed = int(np.random.SeedSequence([seed, trial, repeat]).generate_state(1)[0] >> 1)
        to_beat = record.leader.value if record.leader else record.sign * math.inf
        # A training that ends by itself must get to return its result. Only one that goes on shows that it does not.
        spare_reports = 0 if record.overran else MAX_CLOSING_REPORTS + 1
        return Job(
            trial,
            repeat,
            self.searcher.space.own_copy(self.searcher.trials[trial].params),
            seed,
            to_beat=to_beat if record.repeats == 1 and not record.objectives.several else None,
            run_id=record.header["id"],
            folder=str(self.folder) if self.folder else None,
            max_epochs=max_epochs,
            last_report=max_epochs and max_epochs + spare_reports,
            paid_epochs=0 if repeat else point.paid_epochs,
            alone=(trial, repeat) in self._retries.alone,
        )

    def finish(self, job: Job, outcome: Outcome) -> None:
        """Takes in what a job gave, or has it run again if that says nothing about its point."""
        running = self.running.remove(job)
        retry = self._retries.decide(job, outcome, self._most_workers)
        if job.scoring:
            self._winner_is_taken = retry is None
            if retry is None:
                self._record_winner(job.trial, outcome)
        elif job.confirming and retry is None:
            self._recorder.write(confirming.event_for(job, outcome, self.record, self._recorder.now()))
            self._tidy_checkpoints()
        elif retry is None:
            self._settle(running, outcome)
            self._tidy_checkpoints()
        else:
            if retry.why is not None:
                now = self._recorder.now()
                self._recorder.write(
                    events.Lost(type="lost", t=now, trial=job.trial, repeat=job.repeat, message=retry.why)
                )
            for remark in outcome.remarks:
                self.remark(remark)
            queue = self._to_confirm if job.confirming and self._to_confirm is not None else self._queue
            queue.appendleft(job.key)
            self.restarts.job_has_left(job)

    def _settle(self, running: RunningJob, outcome: Outcome) -> None:
        job, record = running.job, self.record
        if not outcome.curve:  # its process may have died with it
            outcome.curve, outcome.inherited = curve_of(running.epochs, self.goal), running.inherited
        point = self._recorder.write_result(job, outcome, held=self._recorder.now() - running.since)
        self.restarts.job_has_left(job)
        if self.folder:
            files.keep_log(self.folder, job.log_name, outcome.log)
        elif outcome.log:
            print(outcome.log, end="")
        if point is not None and point is record.leader:
            self._keep_weights(job.trial, outcome.weights)
        for remark in remarks_on(outcome, record, self.settings):
            self.remark(remark)
        outcome.weights, outcome.log, outcome.curve = None, "", []  # Tune holds on to every trial's last result
        if point is None and self._is_scheduled and not job.repeat:
            waiting = set(self._next_jobs(record.points[job.trial])) - set(self._queue)
            self._queue.extendleft(sorted(waiting, reverse=True))
        if outcome.fatal and record.failed == len(record.finished):
            self.give_up(outcome.message)
        if point is None:
            return
        self._suggester.add_result(point)
        if failures := self._limits.failures_to_give_up_on():
            self.give_up(f"The first {failures} trials all failed, the last with: {point.message}")
        for listener in self.listeners:
            listener(record, point)

    def _keep_weights(self, trial: int, weights: bytes | None) -> None:
        if self.folder and weights is not None:
            files.keep_weights(self.folder, trial, weights)

    def _tidy_checkpoints(self) -> None:
        if self.restarts.checkpoints.in_use:
            self.restarts.tidy(self._suggester.worth_continuing() if self.record.paused else set())

    def give_up(self, trouble: str) -> None:
        self.reason, self.trouble = "failures", self.trouble or trouble
        self._queue.clear()

    def _record_winner(self, trial: int, scores: Outcome) -> None:
        self._keep_weights(trial, scores.weights)
        recommended = self._suggester.recommended()
        event = events.Winner(type="winner", t=self._recorder.now(), trial=trial, test=scores.metrics)
        event["recommended"] = trial if recommended is None else recommended
        self._recorder.write(event)

    def end(self) -> None:
        if self.record.added and (key := {"time": "time_budget", "epochs": "epoch_budget"}.get(self.reason or "")):
            self.say(f"A point that was added is not tried, since {key} is spent. Resume with a larger one.")
        self._recorder.write(events.End(type="end", t=self._recorder.now(), reason=self.reason))
        if self.reason != "interrupted":
            self.restarts.conclude()

    def close(self) -> None:
        self.restarts.close()
        self.searcher.close()
