"""What an encoder in 8-bit integers would do to each tissue's segmentation.

Usage: python -m benchmarks.integers DATA FOLDER [SIDE]   (needs a CPU with bf16 and VNNI)

Only the first SIDE pixels along x and y are used. VOI moves by chance with any rounding, so the
Brier score of the affinities within the sections is given too, which is steady.
"""

import os
import sys
from pathlib import Path
from unittest import mock

import h5py
import numpy as np

import neuroloom
from neuroloom.io.volumes.opening import open_checked
from neuroloom.models import inference
from neuroloom.store.run import AFFINITIES, Run

TISSUES = {
    "cortex-train": ("images", "labels.h5", "6x6x30", slice(80, 100)),
    "larva-tem": ("images", "profiles.h5", "4x4x50", slice(0, 30)),
    "fly-tem": ("images", "profiles.h5", "8x8x40", slice(0, 36)),
    "fly-isotropic": ("images.tif", "labels.h5", "10x10x10", slice(0, 125)),
}


def brier_score(run, labels):
    opened = Run.open(run)
    along_x = opened.volume(AFFINITIES).read(opened.frame.box)[2, :, :, 1:] / np.float32(255)
    is_known = (labels[:, :, 1:] > 0) & (labels[:, :, :-1] > 0)
    is_same = is_known & (labels[:, :, 1:] == labels[:, :, :-1])
    is_border = labels[:, :, 1:] != labels[:, :, :-1]
    return (np.mean((1 - along_x[is_same]) ** 2) + np.mean(along_x[is_border] ** 2)) / 2


def scored(folder, precision, labels, truth, voxel_size):
    inference._loaded.clear()
    run, settings = folder / precision, {"segment.keep_affinities": True}
    with (
        mock.patch.dict(os.environ, NEUROLOOM_FP32=str(int(precision == "fp32"))),
        mock.patch.object(
            inference, "QUANTIZED_KINDS", ["segmenter"] if precision == "int8" else []
        ),
    ):
        options = {"aligned": True, "until": "agglomerate", "workers": 1, "settings": settings}
        neuroloom.run(folder / "images.npy", run, voxel_size=voxel_size, **options)
    voi = neuroloom.evaluate(run, **{truth: folder / "labels.npy"}).segmentation.voi
    return f"{precision}: VOI {voi:.3f}, Brier {brier_score(run, labels):.5f}"


def main(data, folder, side=1024):
    for name, (images, labelled, voxel_size, sections) in TISSUES.items():
        (own := Path(folder, name)).mkdir(parents=True)
        part, source = (sections, slice(int(side)), slice(int(side))), Path(data, name)
        volume = open_checked(str(source / images))
        np.save(own / "images.npy", volume.read(volume.box)[part])
        with h5py.File(source / labelled) as file:
            np.save(own / "labels.npy", labels := file["main"][part])
        truth = Path(labelled).stem
        rows = (scored(own, kind, labels, truth, voxel_size) for kind in ("fp32", "bf16", "int8"))
        print(name, *rows, sep="; ", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
