"""Our inference on one tile and one core, against plain PyTorch and the fastest convolution.

Usage: python -m benchmarks.inference IMAGES
"""

import sys
import time
from functools import partial

import numpy as np
import torch
from torch.nn import functional
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.measuring import measured
from benchmarks.plain_segmentation import plain_network
from neuroloom.core.boxes import Box
from neuroloom.imaging.intensity import moments, normalise
from neuroloom.io.volumes.opening import open_checked
from neuroloom.models.cards import load_model
from neuroloom.models.device import Backend, best_backend
from neuroloom.models.inference import HALO, TILE, Predictor

WIDTHS, SIDES = (32, 64, 128, 256), (34, 66, 130)


def least_seconds(function, repeats):
    seconds = []
    for _ in range(repeats):
        started = time.process_time()
        function()
        seconds.append(time.process_time() - started)
    return min(seconds)


def operations(function):
    with FlopCounterMode(display=False) as counter:
        function()
    return counter.get_total_flops()


def peak_gflops(dtype):
    """The best of wide 3×3 convolutions, unpadded, whose features stay in the cache."""
    rates = []
    for width in WIDTHS:
        for side in SIDES:
            features, weights = (
                torch.randn(shape, dtype=dtype).contiguous(memory_format=torch.channels_last)
                for shape in ((2, width, side, side), (width, width, 3, 3))
            )
            layer = partial(functional.conv2d, features, weights)
            rates.append(operations(layer) / least_seconds(layer, 5) / 1e9)
    return max(rates)


@torch.inference_mode()
def rates(images):
    """GFLOP/s of ours, of plain fp32 and of the peak; and our Mvox/s."""
    source = open_checked(images)
    box = Box.of_shape(TILE).grown((0, 0, 0), HALO).clipped(Box.of_shape(source.shape))
    pixels = source.read(box)
    _, mean, variance = moments(pixels).T
    tile = normalise(pixels, mean, np.sqrt(variance))
    backend = Backend("cpu", best_backend().dtype)
    predictor, plain = Predictor(load_model(None, "segmenter"), 3, backend), plain_network()
    tensor = torch.from_numpy(tile)[None, None]
    gflop = operations(lambda: plain(tensor[:, :, :1])) * len(tile) / 1e9
    own = least_seconds(lambda: predictor.probabilities(tile), 2)
    other = least_seconds(lambda: plain(tensor).sigmoid(), 1)
    return gflop / own, gflop / other, peak_gflops(backend.dtype), tile.size / own / 1e6


def compare(images):
    own, plain, peak, mvox = measured(rates, str(images))[2]
    return (
        f"{own:.0f} GFLOP/s, or {mvox:.1f} Mvox/s, against {peak:.0f}. Plain PyTorch: {plain:.0f}",
        f"{own / peak:.0%}",
        own / peak >= 0.4,
    )


if __name__ == "__main__":
    print(*compare(sys.argv[1])[:2], sep="\n")
