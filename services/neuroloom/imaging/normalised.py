"""A run's image as the networks see it: normalised, and for the segmenters also masked."""

from __future__ import annotations

import json
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from neuroloom.core.boxes import Box
from neuroloom.core.tissue import UNSEGMENTED, Tissue, is_any
from neuroloom.imaging.intensity import NO_DATA_RUN, no_data, normalise
from neuroloom.store.run import DAMAGE, IMAGE, MEMBRANES, TISSUE, Run
from neuroloom.store.schemas import table_path
from neuroloom.store.tables import Columns, columns
from neuroloom.store.volumes import volume_outputs

_MOST_BRIDGED, _CHANCE = 2, 0.05


def is_bridged(sections: Columns) -> NDArray[np.bool_]:
    """The sections that show nothing of the tissue at their place, and so read as no data."""
    if "bridged" in sections:
        return sections["bridged"]
    # Version 0.1.0 stored no such column, and segmented by this rule.
    is_lost = np.isin(sections["status"], ["noisy", "unmatched"]) & ~(
        sections["correlation"] > _CHANCE
    )
    # Where most match nothing, the matching has failed, and not the sections.
    return (sections["status"] == "blank") | (is_lost & (is_lost.mean() < 0.5))


def _has_bright_membranes(run: Run) -> bool:
    if not run.files.is_file(MEMBRANES):
        return False
    return json.loads(run.files.read(MEMBRANES))["membranes"] == "bright"


class NormalisedImage:
    """Each section with mean 0 and deviation 1, and 0 where there is no data.

    If it `inverts`, an image with bright membranes is read as its negative.
    """

    inputs: tuple[str, ...] = (*volume_outputs(IMAGE), table_path("sections"), MEMBRANES)
    """What it reads in the run, for a step's `inputs`."""

    def __init__(self, run: Run, inverts: bool = True) -> None:
        self.is_inverted = inverts and _has_bright_membranes(run)
        self._volume = run.volume(IMAGE)
        self._sections = columns(run.tables.read("sections"))
        self._blank = is_bridged(self._sections)

    def read(self, box: Box) -> NDArray[np.float32]:
        pixels, absent = self._read_with_gaps(box)
        rows = box.slices(self._volume.box)[0]
        values = normalise(pixels, self._sections["mean"][rows], self._sections["std"][rows])
        if self.is_inverted:
            np.negative(values, out=values)
        values[absent] = 0
        return values

    def outside_tissue(self, box: Box) -> NDArray[np.bool_]:
        """Where nothing may be labelled. Neurites are carried across one or two blank sections."""
        wider = box.grown((_MOST_BRIDGED, 0, 0)).clipped(self._volume.box)
        _, absent = self._read_with_gaps(wider)
        outside = absent.copy()
        usable = np.flatnonzero(~self._blank[wider.slices(self._volume.box)[0]])
        for before, after in pairwise(usable):
            if after - before - 1 <= _MOST_BRIDGED:
                outside[before + 1 : after] = absent[before] | absent[after]
        return outside[box.slices(wider)]

    def _read_with_gaps(self, box: Box) -> tuple[NDArray[np.generic], NDArray[np.bool_]]:
        wider = box.grown((0, NO_DATA_RUN, NO_DATA_RUN)).clipped(self._volume.box)
        pixels = self._volume.read(wider)
        absent = no_data(pixels)
        absent[self._blank[box.slices(self._volume.box)[0]]] = True
        return pixels[box.slices(wider)], absent[box.slices(wider)]


class MaskedImage(NormalisedImage):
    """Irregular and damaged voxels read as missing data, which the network has learnt to bridge."""

    inputs = (*NormalisedImage.inputs, *volume_outputs(TISSUE), *volume_outputs(DAMAGE))

    def __init__(self, run: Run, inverts: bool = True) -> None:
        super().__init__(run, inverts)
        self._classes = run.volume(TISSUE) if run.files.is_file(f"{TISSUE}/info") else None
        self._damage = None if run.manifest.aligned else run.volume(DAMAGE)

    def read(self, box: Box) -> NDArray[np.float32]:
        values = super().read(box)
        if self._classes or self._damage:
            values[self._is_irregular(box)] = 0
        return values

    def outside_tissue(self, box: Box) -> NDArray[np.bool_]:
        return super().outside_tissue(box) | self.is_any(box, *UNSEGMENTED)

    def is_any(self, box: Box, *kinds: Tissue) -> NDArray[np.bool_]:
        if self._classes is None:
            return np.zeros(box.shape, bool)
        return is_any(self._classes.read(box), *kinds)

    def unusable(self, box: Box) -> NDArray[np.bool_]:
        """Blank sections and irregular voxels."""
        blank = self._blank[box.slices(self._volume.box)[0]]
        return self._is_irregular(box) | blank[:, None, None]

    def _is_irregular(self, box: Box) -> NDArray[np.bool_]:
        irregular = self.is_any(box, Tissue.IRREGULAR)
        return irregular | (self._damage.read(box) != 0) if self._damage else irregular
