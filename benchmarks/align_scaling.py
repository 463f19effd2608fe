"""The align stage on ten times the sections and on ten times the tiles.

Usage: python -m benchmarks.align_scaling IMAGES FOLDER   (a new folder)
"""

import math
import sys
from pathlib import Path

import cv2
import numpy as np

import neuroloom
from benchmarks.measuring import measured
from tests.aligner.planting import cut_tiles, distorted, distortions

SECTIONS, TILES_ACROSS = (64, 640), (10, 32)


def align(folder, options):
    options = {"voxel_size": "6x6x30", "until": "align", "workers": 1, **options}
    return neuroloom.run(folder, folder.with_suffix(".run"), **options).warnings


def stack(sections, count, folder):
    """Goes back and forth through the sections."""
    folder.mkdir(parents=True)
    order = [*range(len(sections)), *range(len(sections) - 2, 0, -1)]
    shape = sections[0].shape
    for z, at in enumerate(distortions(count, shape, min(shape) // 2, np.random.default_rng(0))):
        cv2.imwrite(str(folder / f"{z}.png"), distorted([sections[order[z % len(order)]]], [at])[0])
    return {}


def mosaic(sections, count, folder):
    across = math.isqrt(len(sections))
    rows = [np.hstack(sections[n : n + across]) for n in range(0, across**2, across)]
    cut_tiles(np.vstack(rows), folder, np.random.default_rng(0), count=count)
    return {"tiles": "t_{row}_{col}.png", "overlap": 0.17}


def main(images, folder):
    sections = [cv2.imread(str(file), 0) for file in sorted(images.iterdir())]
    for make, counts in ((stack, SECTIONS), (mosaic, TILES_ACROSS)):
        places = [folder / f"{make.__name__}-{count}" for count in counts]
        small, large = (
            measured(align, place, make(sections, count, place))
            for count, place in zip(counts, places, strict=True)
        )
        print(
            f"{make.__name__} of {counts[1]} against {counts[0]}: {large[0] / small[0]:.1f}× the "
            f"time of {small[0]:.0f} s, {large[1] / small[1]:.2f}× the memory of "
            f"{small[1]:.2f} GiB. {' '.join(large[2])}"
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
