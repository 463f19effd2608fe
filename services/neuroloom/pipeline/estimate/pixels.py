"""A few windows of the input, which show how well its images will compress."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from neuroloom.core.boxes import Box, triple
from neuroloom.core.errors import InputError
from neuroloom.core.frames import Frame
from neuroloom.io.volumes.opening import Images
from neuroloom.io.volumes.source import Source
from neuroloom.pipeline.image_inputs import WINDOW_PIXELS

_WINDOWS, _SIDE = 16, 512


def sampled_pixels(source: Source) -> NDArray[Any] | None:
    """Returns windows from all over the volume as one stack, or None if none can be read."""
    whole = Box.of_shape(source.shape)
    is_slow = (
        source.by_section and not source.piece and whole.voxels > WINDOW_PIXELS * whole.stop[0]
    )
    count = 1 if is_slow else _WINDOWS
    shape = triple(np.minimum((1, _SIDE, _SIDE), source.shape))
    room = np.subtract(source.shape, shape) + 1
    rng, images, windows = np.random.default_rng(0), Images(source, Frame(whole, (1, 1, 1))), []
    # Each axis is covered evenly, and the axes are shuffled against one another.
    places = np.transpose([rng.permutation(count) + 0.5 for _ in range(3)]) / count
    for place in places:
        with suppress(InputError):  # the run reports a damaged section
            windows.append(images.read(Box.of_shape(shape, triple((place * room).astype(int)))))
    return np.concatenate(windows) if windows else None


def coarser(pixels: NDArray[Any], rows: int, columns: int) -> NDArray[Any]:
    """Averages so many rows and columns, as a coarser scale of the images does."""
    count, height, width = pixels.shape
    rows, columns = min(rows, height), min(columns, width)
    cut = pixels[:, : height - height % rows, : width - width % columns]
    means = cut.reshape(count, height // rows, rows, width // columns, columns).mean(axis=(2, 4))
    return np.asarray(means if pixels.dtype.kind == "f" else means.round(), pixels.dtype)
