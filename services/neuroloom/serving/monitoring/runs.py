"""The metrics of runs. They count what `ListRuns` lists, so each run has one state."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from neuroloom.pipeline.jobs import Job, RunState, now
from neuroloom.serving.monitoring.progress import share_done
from neuroloom.serving.monitoring.usage import SINCE, Accounts
from neuroloom.serving.queue.scheduler import Scheduler

_MOST_NAMED = 100
"""Of the failed runs and of those that have just ended, only the newest have series."""
_SECONDS_AFTER_END = 600

Rows = Iterable[tuple[Sequence[str], float | None]]


class RunMetrics(Collector):
    def __init__(self, scheduler: Scheduler, accounts: Accounts) -> None:
        self._scheduler, self._accounts = scheduler, accounts

    def collect(self) -> Iterable[Metric]:
        jobs = self._scheduler.known_jobs()
        ended = sorted(
            ((job.ended, run) for run, job in jobs.items() if job.ended and not job.is_active),
            reverse=True,
        )
        failed = [run for _, run in ended if jobs[run].state == "failed"]
        recent = [run for at, run in ended if (now() - at).total_seconds() < _SECONDS_AFTER_END]
        return [
            *_counts(self._scheduler.run_counts()),
            _failures({run: jobs[run] for run in failed[:_MOST_NAMED]}),
            *self._running({run: jobs[run] for run in recent[:_MOST_NAMED]}),
            *self._labs(),
        ]

    def _running(self, just_ended: dict[str, Job]) -> Iterator[Metric]:
        live = {str(r.root): r for r in self._scheduler.live_runs() if r.job.state == "running"}
        jobs = {name: run.job for name, run in live.items()}
        latest = {name: job.progress for name, job in jobs.items() if job.progress}
        idle = (([name], time.monotonic() - run.last_task_at) for name, run in live.items())
        yield _gauge("run_idle_seconds", "Since a task of the run last finished.", ["run"], idle)
        done = (([name], share_done(job)) for name, job in jobs.items())
        yield _gauge("run_progress_ratio", "The share of all stages that is done.", ["run"], done)
        left = (([name], progress.run_seconds_left) for name, progress in latest.items())
        yield _gauge("run_seconds_left", "A rough guess from the run's pace.", ["run"], left)
        steps = (
            ([name, jobs[name].owner, p.stage, p.step], p.total - p.done)
            for name, p in latest.items()
        )
        labels = ["run", "lab", "stage", "step"]
        yield _gauge("run_step_tasks_left", "Of the run's present step.", labels, steps)
        # A run that has ended keeps these for a while, so that Prometheus gets their last values.
        used = [
            ([name, job.owner, SINCE], self._accounts.of_run(name))
            for name, job in (just_ended | jobs).items()
        ]
        for quantity in ("tasks", "voxels", "cost"):
            rows = ((labels, usage[quantity]) for labels, usage in used)
            yield _counter(f"run_{quantity}", "Of the run's tasks.", ["run", "lab", "since"], rows)

    def _labs(self) -> Iterator[Metric]:
        labs = self._accounts.of_labs()
        for quantity in ("processor_seconds", "gpu_seconds", "cost"):
            rows = (([lab, SINCE], usage[quantity]) for lab, usage in labs.items())
            yield _counter(f"lab_{quantity}", "Of the lab's tasks.", ["lab", "since"], rows)


def _counts(by_state_and_lab: Counter[tuple[str, str]]) -> Iterator[Metric]:
    states = dict.fromkeys(get_args(RunState), 0)
    for (state, _), count in by_state_and_lab.items():
        states[state] += count
    rows = (([state], count) for state, count in states.items())
    yield _gauge("runs", "Runs by their present state.", ["state"], rows)
    yield _gauge("lab_runs", "Each lab's runs.", ["state", "lab"], by_state_and_lab.items())


def _failures(jobs: dict[str, Job]) -> Metric:
    rows = []
    for run, job in jobs.items():
        where = [job.progress.stage, job.progress.step] if job.progress else ["none", "none"]
        ended = job.ended.timestamp() if job.ended else None
        rows.append(([run, job.owner, *where, job.error_type or ""], ended))
    labels = ["run", "lab", "stage", "step", "error_type"]
    return _gauge("run_failure_timestamp_seconds", "When a failed run ended.", labels, rows)


def _gauge(name: str, text: str, labels: Sequence[str], rows: Rows) -> Metric:
    gauge = GaugeMetricFamily(f"neuroloom_{name}", text, labels=labels)
    for values, number in rows:
        if number is not None:
            gauge.add_metric(values, number)
    return gauge


def _counter(name: str, text: str, labels: Sequence[str], rows: Rows) -> Metric:
    counter = CounterMetricFamily(f"neuroloom_{name}", text, labels=labels)
    for values, number in rows:
        counter.add_metric(values, number or 0)
    return counter
