"""Estimates each supervoxel's axon, dendrite and glia with the subcompartment network."""

from __future__ import annotations

import fastremap
import numpy as np
from numpy.typing import NDArray

from neuroloom.agglomerator.config import AgglomerateConfig
from neuroloom.blockwise.node_inference import (
    CheckAppearance,
    NodeClassifier,
    cutout_voxel_nm,
    sure_parts,
)
from neuroloom.core.boxes import BlockGrid, Box, triple
from neuroloom.core.frames import Frame
from neuroloom.core.steps import BlockStep, Step
from neuroloom.imaging.cutouts import Window, scale_nearest
from neuroloom.models.cards import Model
from neuroloom.neurons.anatomy import AXONAL, Part
from neuroloom.neurons.subsampling import nearest_of_own, thinned
from neuroloom.store.run import SUPERVOXELS, Run
from neuroloom.store.schemas import table_path
from neuroloom.store.supervoxels import from_leaves

_SPACING_NM, _BLOCK_NM, _SAMPLED_NM = 600, 6200, 48
_LEAST_REGION_NM3 = 2e7
_KINDS = {"axon": AXONAL, "dendrite": [Part.DENDRITE], "glia": [Part.GLIA], "soma": [Part.SOMA]}


def voting_steps(run: Run, config: AgglomerateConfig) -> list[Step]:
    looks = CheckAppearance(run, "region-looks", [("subcompartments", config.subcompartment_model)])
    return [looks, ClassifyRegions(run, looks)]


class ClassifyRegions(BlockStep):
    """Classifies sample points in each region, and counts each supervoxel's voxels by class.

    There are no skeletons yet, so the points are the voxels deepest inside the regions. Each voxel
    takes the class of the nearest point in its own region.
    """

    name = "judge-regions"
    network = "small"
    cost = 8
    outputs = (table_path("votes"),)

    def __init__(self, run: Run, looks: CheckAppearance) -> None:
        self._run, self._looks = run, looks
        self.inputs = (
            SUPERVOXELS,
            table_path("regions"),
            *looks.inputs,
            *looks.outputs,
            *Window.inputs,
        )
        self.grid = BlockGrid(run.frame.box, run.frame.voxels_spanning(_BLOCK_NM))

    def run_block(self, index: int, box: Box) -> None:
        run, frame = self._run, self._run.frame
        scale = scale_nearest(frame, _SAMPLED_NM)
        coarse, factor = frame.pyramid()[scale], frame.factor_to(frame.pyramid()[scale])
        # Rounded up at both ends, so that the blocks do not overlap.
        own = Box(*(triple(-(-np.array(end) // factor)) for end in (box.start, box.stop)))
        supervoxels, parts = np.zeros(0, np.uint64), np.zeros(0, np.uint8)
        if own.voxels and (model := self._looks.trusted().get("subcompartments")):
            supervoxels = self._supervoxels(own, scale)
            parts = self._parts(self._regions(supervoxels), coarse.within(own), model)
        ids, rows = np.unique(supervoxels[parts > 0], return_inverse=True)
        votes = {
            name: np.bincount(rows, np.isin(parts[parts > 0], kinds), len(ids)) * np.prod(factor)
            for name, kinds in _KINDS.items()
        }
        votes = {name: voxels.astype(np.int64) for name, voxels in votes.items()}
        run.tables.write("votes", {"supervoxel_id": ids} | votes, index)

    def _parts(self, regions: NDArray[np.uint64], frame: Frame, model: Model) -> NDArray[np.uint8]:
        voxels, ids = np.argwhere(regions), regions[regions > 0]
        points = frame.centres_nm(voxels + frame.box.start)
        nodes = _deepest(regions, frame, points, ids)
        painted = np.zeros(regions.shape, np.uint8)
        if len(nodes):
            scale = scale_nearest(self._run.frame, cutout_voxel_nm(model)[2])
            judge = NodeClassifier(
                self._run,
                points[nodes],
                ids[nodes],
                lambda box: self._regions(self._supervoxels(box, scale)),
            )
            nearest = nearest_of_own(points[nodes], ids[nodes], points, ids, _BLOCK_NM)
            painted[regions > 0] = np.append(sure_parts(judge.chances(model)), 0)[nearest]
        return painted

    def _supervoxels(self, box: Box, scale: int) -> NDArray[np.uint64]:
        """Reads the supervoxels at a coarser scale by subsampling, since they have no pyramid."""
        frame, values = self._run.frame, np.zeros(box.shape, np.uint64)
        factor = frame.factor_to(frame.pyramid()[scale])
        middle = np.array(factor) // 2
        ends = (-((middle - end) // factor) for end in (frame.box.start, frame.box.stop))
        if (present := box.clipped(Box(*map(triple, ends)))).voxels:
            fine = present.finer(factor).shifted(middle).clipped(frame.box)
            values[present.slices(box)] = self._run.volume(SUPERVOXELS).read(fine, factor)
        return values

    def _regions(self, supervoxels: NDArray[np.uint64]) -> NDArray[np.uint64]:
        rows = from_leaves(self._run, "regions", fastremap.unique(supervoxels))
        pairs = zip(rows["supervoxel_id"].to_pylist(), rows["region_id"].to_pylist(), strict=True)
        return fastremap.remap(supervoxels, {0: 0} | dict(pairs))


def _deepest(
    regions: NDArray[np.uint64], frame: Frame, points: NDArray[np.float64], ids: NDArray[np.uint64]
) -> NDArray[np.int64]:
    """Returns the rows of well-spaced points on the ridges of the regions' distance transform."""
    import edt
    from scipy import ndimage

    labels = fastremap.renumber(regions, in_place=False)[0]
    depths = edt.edt(labels, anisotropy=frame.voxel_nm, black_border=True)
    is_ridge = (depths >= ndimage.maximum_filter(depths, 3))[regions > 0]
    _, group, sizes = np.unique(ids, return_inverse=True, return_counts=True)
    rows = np.flatnonzero(is_ridge & (sizes[group] * frame.voxel_nm3 >= _LEAST_REGION_NM3))
    rows = rows[np.argsort(-depths[regions > 0][rows], kind="stable")]
    return rows[thinned(np.column_stack([points[rows], 1e9 * group[rows]]), _SPACING_NM)]
