"""Progress on standard error: a bar in a terminal, and plain lines in a log."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich import progress as bars
from rich.console import Console

from neuroloom.core.progress import OnProgress, Progress

_SECONDS_BETWEEN_LINES = 5


@contextmanager
def showing_progress() -> Iterator[OnProgress]:
    console = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)
    bar = bars.Progress(
        bars.SpinnerColumn(),
        bars.BarColumn(),
        bars.TextColumn("{task.description}", markup=False),
        console=console,
        transient=True,
        disable=not console.is_terminal,
    )
    task = bar.add_task("starting", total=None)
    last_stage, last_time = "", 0.0

    def show(progress: Progress) -> None:
        nonlocal last_stage, last_time
        if progress.note:
            console.print(progress.note)
        if not progress.total:
            return
        text = f"{progress.stage}: {progress.step} {progress.done}/{progress.total}"
        if progress.seconds_left is not None and progress.done < progress.total:
            text += f", {timedelta(seconds=round(progress.seconds_left))} left"
        bar.update(task, description=text, completed=progress.done, total=progress.total)
        is_due = (
            progress.stage != last_stage or time.monotonic() > last_time + _SECONDS_BETWEEN_LINES
        )
        if is_due and not console.is_terminal:
            console.print(text)
            last_stage, last_time = progress.stage, time.monotonic()

    if console.is_terminal:
        bar.start()
    try:
        yield show
    finally:
        if console.is_terminal:
            bar.stop()
