"""The peer of our segmentation: the released network in plain PyTorch, scikit-image and waterz.

Usage: python -m benchmarks.plain_segmentation IMAGES OUT.npy   (after `pip install waterz`)

It is what a lab would write first: all in memory, with PyTorch's own threads.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from skimage.io import imread
from skimage.segmentation import watershed
from torch import nn

from neuroloom.core.boxes import BlockGrid, Box
from neuroloom.models.cards import SHIPPED, load_model
from neuroloom.models.inference import HALO, TILE
from neuroloom.models.unet import Conv, network_of

THRESHOLD = 0.5
RELEASED = str(SHIPPED / "segmenter-cortex.safetensors")


def plain_network(model=None):
    network = network_of(load_model(model, "segmenter"))
    for module in network.modules():
        if isinstance(module, Conv):
            module.__class__ = nn.Conv3d
    network.head.weight.data, network.head.bias.data = (
        values.data[:12] for values in network.head.parameters()
    )
    return network


@torch.inference_mode()
def affinities_of(pixels):
    image = pixels.astype(np.float32)
    image = (image - image.mean((1, 2), keepdims=True)) / image.std((1, 2), keepdims=True)
    network, whole = plain_network(RELEASED), Box.of_shape(image.shape)
    affinities = np.empty((3, *image.shape), np.float32)
    for tile in BlockGrid(whole, TILE):
        seen = tile.grown(HALO).clipped(whole)
        found = network(torch.tensor(image[seen.slices()])[None, None])[0].sigmoid().numpy()
        affinities[:, *tile.slices()] = found[:, *tile.slices(seen)]
    return affinities


def supervoxels(affinities):
    """From affinities of 0–1, or bytes."""
    labels, count = np.empty(affinities.shape[1:], np.uint64), 0
    for z in range(len(labels)):
        inside = affinities[1:, z].mean(axis=0, dtype="float32")
        inside /= 255 if affinities.dtype == np.uint8 else 1
        depth = ndimage.distance_transform_edt(inside > 0.8)
        seeds, found = ndimage.label((depth == ndimage.maximum_filter(depth, 21)) & (depth > 0))
        labels[z] = watershed(1 - inside, seeds) + count
        count += found
    return labels


def main(images, out):
    import waterz

    affinities = affinities_of(np.stack([imread(path) for path in sorted(Path(images).iterdir())]))
    segments = next(waterz.agglomerate(affinities, [THRESHOLD], fragments=supervoxels(affinities)))
    np.save(out, segments.astype(np.uint32))


if __name__ == "__main__":
    main(*sys.argv[1:])
