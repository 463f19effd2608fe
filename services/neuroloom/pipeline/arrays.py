"""`neuroloom.segment`: a run on an array, in a folder that is deleted afterwards."""

from __future__ import annotations

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from neuroloom.core.errors import InputError, NeuroloomError
from neuroloom.core.progress import OnProgress
from neuroloom.core.results import Segmentation
from neuroloom.pipeline.image_inputs import ImageInputs, Size
from neuroloom.pipeline.request import RunRequest
from neuroloom.pipeline.runner import run_locally
from neuroloom.pipeline.settings import read_settings
from neuroloom.store.run import SEGMENTATION, Run

# It is the last stage that changes the synapses: it types them, and may turn some round.
_LAST_STAGE = "classify"


def checked_array(array: ArrayLike) -> NDArray[Any]:
    try:
        values = np.asarray(array)
    except ValueError as error:
        raise InputError("The array's rows differ in length. Give a 3-D array.") from error
    if values.ndim != 3 or not values.size or values.dtype.kind not in "uif":
        raise InputError(
            f"The array is {values.dtype.name} of the shape {values.shape}. Give grey values with "
            "the three axes z, y, x."
        )
    return values


def segment_array(
    array: ArrayLike,
    voxel_size: Size | None,
    workers: int | None,
    settings: Mapping[str, Any] | None,
    progress: OnProgress,
) -> Segmentation:
    values, chosen = checked_array(array), read_settings(None, settings)
    if voxel_size is None:
        raise InputError("An array states no voxel size. Give voxel_size, like (6, 6, 30).")
    with tempfile.TemporaryDirectory(prefix="neuroloom-array-") as folder:
        images, root = Path(folder, "images.npy"), Path(folder, "run")

        def without_paths(text: str) -> str:
            return text.replace(str(images), "The array").replace(str(root), "The array's run")

        try:
            np.save(images, np.ascontiguousarray(values))
        except OSError as error:
            raise InputError(
                f"The array cannot be written to {tempfile.gettempdir()} ({error}). Set TMPDIR to "
                "a folder with more room."
            ) from error
        inputs = ImageInputs.parse(images, voxel_size, True, None, None, axes="zyx")
        try:
            status = run_locally(root, RunRequest(inputs, chosen, _LAST_STAGE), workers, progress)
        except NeuroloomError as error:
            raise type(error)(without_paths(str(error))) from error
        warnings = list(status.warnings)
        if status.quality and status.quality.verdict != "good":
            reasons = "; ".join(status.quality.reasons)
            if not any(reasons in warning for warning in warnings):
                warnings.append(f"The quality is estimated as {status.quality.verdict}: {reasons}.")
        run = Run.open(root)
        labels = run.volume(SEGMENTATION).read(run.frame.box)
        return Segmentation(labels, run.tables.read("synapses"), [*map(without_paths, warnings)])
