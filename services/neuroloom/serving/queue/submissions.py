"""Remembers the submissions that had a request id, so that repeating one starts nothing."""

from __future__ import annotations

import hashlib
from datetime import datetime

from pydantic import BaseModel, ValidationError

from neuroloom.core.errors import reused_request_id
from neuroloom.locations.paths import AnyPath, write_whole
from neuroloom.pipeline.jobs import REQUESTS, Job
from neuroloom.serving.access.caller import Caller


class _Submission(BaseModel):
    request_digest: str | None
    job_submitted: datetime


def note_submission(root: AnyPath, caller: Caller, job: Job) -> None:
    """Call it before a new job is stored. A note whose job never came is ignored."""
    if caller.request_id:
        note = _Submission(request_digest=caller.request_digest, job_submitted=job.submitted)
        write_whole(_file(root, caller), note.model_dump_json().encode())


def is_repeated(root: AnyPath, caller: Caller, job: Job) -> bool:
    """Whether the run's job, or an earlier one, has answered this call already."""
    if not caller.request_id:
        return False
    try:
        note = _Submission.model_validate_json(_file(root, caller).read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValidationError):
        return False
    if note.request_digest != caller.request_digest:
        raise reused_request_id(caller.request_id)
    return job.submitted >= note.job_submitted


def _file(root: AnyPath, caller: Caller) -> AnyPath:
    key = hashlib.sha256(f"{caller.name} {caller.request_id}".encode()).hexdigest()[:32]
    return root / REQUESTS / f"{key}.json"
