"""A replica of one service. It keeps nothing but loaded models."""

from __future__ import annotations

import asyncio
import os
import threading
from collections.abc import AsyncIterator, Mapping
from typing import Any

import neuroloom
from neuroloom.core.errors import CancelledError
from neuroloom.core.progress import OnProgress, Progress
from neuroloom.pipeline.tasks import Result, Task, execute
from neuroloom.serving import conversion
from neuroloom.serving.streams import events_of
from neuroloom.v1 import common_pb2


class Worker:
    def __init__(self, environment: Mapping[str, str]) -> None:
        os.environ.update(environment)

    async def run_task(self, task: Task) -> Result:
        return await asyncio.to_thread(execute, task)

    async def answer(self, method: str, request: Any) -> AsyncIterator[Any]:
        """Training runs here, where the service's GPU is."""
        async for event in events_of(lambda *channels: _train(method, request, *channels)):
            yield event


def _train(
    method: str, request: Any, progress: OnProgress, hung_up: threading.Event
) -> dict[str, Any]:
    def report(event: Progress) -> None:
        if hung_up.is_set():
            raise CancelledError("The training was cancelled.")
        progress(event)

    training = request.training
    start = conversion.field(training, "start")
    arguments = {
        "images": conversion.path_in(training, "images_uri"),
        "out": conversion.path_in(training, "model_uri"),
        "labels": conversion.path_in(training, "labels_uri"),
        "start": start if start in (None, "scratch") else conversion.absolute(start, "start"),
        **{n: conversion.tuple_in(training, n) for n in ("voxel_size", "sections", "validate")},
        **{n: conversion.field(training, n) for n in ("steps", "seed", "credit", "overwrite")},
    }
    if method == "TrainSegmenter":
        card = neuroloom.train_segmenter(**arguments, progress=report)
    else:
        card = neuroloom.train_synapses(
            **arguments,
            synapses=conversion.path_in(request, "synapses_uri"),
            annotated=conversion.optional_path_in(request, "annotated_uri"),
            progress=report,
        )
    shown = card.model_dump(include=set(common_pb2.ModelCard.DESCRIPTOR.fields_by_name))
    return {"card": shown}
