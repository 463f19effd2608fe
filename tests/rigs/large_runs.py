"""Makes a run of a few blocks take the ways of a large one."""

import pandas as pd

from neuroloom.blockwise import shuffle
from neuroloom.morphology import stages, suggestions
from neuroloom.pipeline import tasks
from neuroloom.store.files import Files
from tests.support import table


def as_large(monkeypatch, cells_per_batch=7, parts_per_task=2):
    """For runs in this process. Returns the folders that each step's tasks list to the end."""
    monkeypatch.setattr(shuffle, "PARTS_PER_TASK", parts_per_task)
    monkeypatch.setattr(shuffle, "MOST_FILES_PER_TASK", 2)
    monkeypatch.setattr(stages, "BATCH_CELLS", cells_per_batch)
    monkeypatch.setattr(suggestions, "REGION_NM", 500)
    # A worker process would not have these patches.
    monkeypatch.setattr("neuroloom.pipeline.edit_executor.PATIENCE_SECONDS", float("inf"))
    listed, running, perform, below = {}, [], tasks._perform, Files.below

    def watched(task, *rest):
        running.append(task.step)
        try:
            return perform(task, *rest)
        finally:
            running.pop()

    def listing(files, name):
        yield from below(files, name)
        if running and (files.root / name).is_dir():
            listed.setdefault(running[0], set()).add(name)

    monkeypatch.setattr(tasks, "_perform", watched)
    monkeypatch.setattr(Files, "below", listing)
    return listed


def check_same_rows(first, second, name):
    tables = [table(run, name) for run in (first, second)]
    exact = [column for column in tables[0] if tables[0][column].dtype.kind != "f"]
    order = exact + [column for column in tables[0] if column not in exact]
    pd.testing.assert_frame_equal(*(t.sort_values(order, ignore_index=True) for t in tables))
