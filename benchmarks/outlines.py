"""A synapse model's densities and vesicle clouds, against the outlines of `hippocampus/stack`.

Usage: python -m benchmarks.outlines DATA FOLDER [MODEL]

The stack is only 100 nm deep, so each of four sections is repeated into a volume of its own. A
synapse's area over that volume's depth is then its length in the section. The cells are the
outlined profiles.
"""

import sys
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage.morphology import skeletonize

import neuroloom
from neuroloom.store.run import Run
from neuroloom.synapse_detector.probabilities import SampledProbabilities
from neuroloom.synapse_detector.window import CLOUD, Sampling
from scripts.reference_tissues import read_hippocampus, read_tissue
from scripts.train_synapse_model import DENSITY, VESICLE, clouds_of

PIXEL_NM, SECTION_NM, DEPTH, NEAR_NM = 5, 30, 8, 150
SECTIONS = range(0, 20, 6)


def outlined_length_nm(mask):
    """The length of a thin outline's middle line, and half its width at each end."""
    line = skeletonize(mask)
    straight = (line[1:] & line[:-1]).sum() + (line[:, 1:] & line[:, :-1]).sum()
    slanted = (line[1:, 1:] & line[:-1, :-1]).sum() + (line[1:, :-1] & line[:-1, 1:]).sum()
    width = 2 * np.median(ndimage.distance_transform_edt(mask)[line])
    return PIXEL_NM * (straight + np.sqrt(2) * slanted + width)


def main(data, folder, model=None):
    tissue = read_tissue(data, "hippocampus", images="stack", labels="stack.h5")
    profiles = read_hippocampus(data, "stack").labels.astype(np.uint32)
    folder.mkdir(parents=True, exist_ok=True)
    ratios, outlined, found, shared = [], 0, 0, np.zeros(3)
    for z in SECTIONS:
        np.save(images := folder / f"{z}.npy", np.repeat(tissue.pixels[z : z + 1], DEPTH, 0))
        options = {"voxel_size": (PIXEL_NM, PIXEL_NM, SECTION_NM), "aligned": True, "workers": 1}
        settings = {"synapses.model": model} if model else {}
        np.save(cells := folder / f"{z}-cells.npy", np.repeat(profiles[z : z + 1], DEPTH, 0))
        options["segmentation"] = cells
        neuroloom.run(images, folder / f"run-{z}", until="synapses", settings=settings, **options)
        run = Run.open(folder / f"run-{z}")
        synapses = run.tables.read("synapses").to_pandas()
        pixels = (synapses[["y_nm", "x_nm"]].to_numpy() // PIXEL_NM).astype(int)
        densities, count = ndimage.label(tissue.labels[z] & DENSITY, np.ones((3, 3)))
        outlined, found = outlined + count, found + len(synapses)
        for mask in (densities == number for number in range(1, count + 1)):
            is_near = ndimage.distance_transform_edt(~mask)[*pixels.T] * PIXEL_NM < NEAR_NM
            if is_near.any():
                length_nm = synapses.area_nm2[is_near].sum() / (DEPTH * SECTION_NM)
                ratios.append(length_nm / outlined_length_nm(mask))
        sampling = Sampling(run.frame)
        ours = SampledProbabilities(run).read_ahead(sampling.frame.box)()[CLOUD, DEPTH // 2] > 127
        theirs = clouds_of(tissue.labels[z] & VESICLE > 0)[
            :: sampling.every[1], :: sampling.every[2]
        ]
        shared += ours.sum(), theirs.sum(), (ours & theirs).sum()
    print(f"{len(ratios)} of {outlined} outlined densities are found, among {found} synapses")
    if ratios:
        print("Our length over theirs, quartiles:", np.quantile(ratios, [0.25, 0.5, 0.75]).round(2))
    ours, theirs, both = shared
    print(
        f"Vesicle clouds: Dice {2 * both / (ours + theirs):.2f}, with {ours / theirs:.2f}× the area"
    )


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
