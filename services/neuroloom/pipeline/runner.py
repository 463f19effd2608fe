"""Starts and resumes runs. The Python API and the gRPC services both come through here."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from neuroloom.core.errors import InputError, TaskFailedError
from neuroloom.core.progress import OnProgress, ignore_progress
from neuroloom.core.version import __version__
from neuroloom.pipeline.driver import Driver
from neuroloom.pipeline.order import STAGES, stages_until
from neuroloom.pipeline.plan import plan
from neuroloom.pipeline.requests import Inputs, describe
from neuroloom.pipeline.settings import Settings
from neuroloom.pipeline.status import RunStatus, status_of
from neuroloom.pipeline.tasks import Executor
from neuroloom.storage.manifest import Manifest, StageStatus
from neuroloom.storage.runs import MANIFEST, Run, check_usable_as_run, locked


@dataclass
class Runner:
    executor: Executor
    progress: OnProgress = ignore_progress
    cancelled: threading.Event = field(default_factory=threading.Event)

    def run(self, inputs: Inputs, root: Path, settings: Settings, until: str | None) -> RunStatus:
        """Takes the inputs through the stages, keeping whatever in `root` still holds."""
        stages = stages_until(until)
        check_usable_as_run(root)
        run = Run(root, describe(inputs, root))
        run.manifest.settings = settings.model_dump()
        run.manifest.stages = {stage: StageStatus() for stage in STAGES}
        planned = plan(run, stages)
        with locked(root), _storing(root):
            driver = Driver(run, self.executor, self.progress, self.cancelled)
            if run.files.exists(MANIFEST):
                stored = Run.open(root).manifest
                _carry_over(stored, run, stages)
                if "segment" not in stages and run.manifest.labels != stored.labels:
                    driver.discard_after(planned, "segment")
            driver.complete(planned, stages[0])
            return status_of(run, live=True)

    def run_stage(self, root: Path, stage: str, settings: Settings) -> RunStatus:
        """Runs one stage of an existing run. The others keep their settings."""
        Run.open(root)  # before the lock, which would create the folder
        with locked(root), _storing(root):
            run = Run.open(root)
            run.manifest.settings[stage] = settings.model_dump()[stage]
            run.manifest.package_version = __version__
            planned = plan(run, stages_until(stage))
            Driver(run, self.executor, self.progress, self.cancelled).complete(planned, stage)
            return status_of(run, live=True)


def _carry_over(stored: Manifest, run: Run, stages: Sequence[str]) -> None:
    """Stages past `--until` stay as they are, unless an earlier one turns out to be redone."""
    new = run.manifest
    is_other = new.images.path != stored.images.path
    has_results = any(status.state == "done" for status in stored.stages.values())
    if is_other and has_results and new.images.fingerprint != stored.images.fingerprint:
        raise InputError(
            f"{run.root} holds the results for {stored.images.path}, which would be lost. "
            f"Choose another --out for {new.images.path}, or delete that folder."
        )
    new.stages |= stored.stages
    new.models = stored.models | new.models
    new.settings |= {name: kept for name, kept in stored.settings.items() if name not in stages}
    if "segment" not in stages and run.is_done("segment"):
        new.labels = new.labels or stored.labels


@contextmanager
def _storing(root: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise TaskFailedError(
            f"{root} cannot be read or written ({error}). "
            "Finished work is kept: remove the cause and repeat the command."
        ) from error
