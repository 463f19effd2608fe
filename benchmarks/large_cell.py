"""The time to log a merge, splits and an undo of a generated cell of a million supervoxels.

Usage: python -m benchmarks.large_cell [SUPERVOXELS]

The cell is two random trees of cable, five supervoxels thick, with four edges to a supervoxel. Only
the base segmentation is written, and the voxels under the points. The peer is the minimum cut of
the whole graph, with the graph already in memory.
"""

import math
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import neuroloom
from benchmarks.measuring import perform
from neuroloom.agglomerator.base_graphs import IndexBaseGraphs
from neuroloom.core.boxes import Box, triple
from neuroloom.pipeline.settings import Settings
from neuroloom.proofreading.min_cut import minimum_cut
from neuroloom.store.base_segmentation import BASE_SEGMENTATION, BaseSegmentation
from neuroloom.store.edit_log import Entry
from neuroloom.store.manifest import Input, Manifest
from neuroloom.store.run import SUPERVOXELS, Run
from neuroloom.store.supervoxels import leaves_of
from neuroloom.store.volume_creation import create_volume

THICK, BRANCH_RINGS, PER_BLOCK, BLOCK = 5, 400, 1024, (32, 32, 8)


def tree_edges(rings, rng):
    """Each ring of supervoxels touches the one before it, or starts a branch on an earlier one."""
    own = np.arange(1, rings)
    before = np.where(own % BRANCH_RINGS, own - 1, rng.integers(own))
    places = np.arange(THICK)
    pairs = [
        (own[:, None] * THICK + places, before[:, None] * THICK + (places + turn) % THICK)
        for turn in (0, 1, 2)
    ]
    firsts = np.arange(rings)[:, None] * THICK
    pairs.append((firsts + places, firsts + (places + 1) % THICK))
    return np.sort(np.concatenate([np.column_stack([a.ravel(), b.ravel()]) for a, b in pairs]))


def generated_run(root, count, rng):
    half, side = count // 2 // THICK * THICK, math.ceil((count / PER_BLOCK) ** (1 / 3))
    ends = np.concatenate([tree_edges(half // THICK, rng) + first for first in (0, half)])
    ends = np.concatenate([ends, [[half - 1, half]]])  # the two trees touch here
    rows = np.arange(2 * half, dtype=np.uint64)
    ids = (rows // PER_BLOCK << np.uint64(32)) + rows % PER_BLOCK + np.uint64(1)
    settings = Settings().model_dump(mode="json")
    settings["agglomerate"]["leaf_voxels"] = 64 * math.prod(BLOCK)
    size = triple(np.multiply(BLOCK, side))
    source = Input(path="generated", fingerprint="")
    run = Run(root, Manifest(source=source, size=size, block_size=BLOCK, settings=settings))
    run.save()
    areas = rng.uniform(2e3, 8e4, len(ends)).astype(np.float32)
    _write_edges(run, ids[ends], areas)
    blocks = (ids >> np.uint64(32)).astype(int)
    leaves = leaves_of(run, settings["agglomerate"]["leaf_voxels"])
    for leaf, box in enumerate(leaves):
        own = np.isin(blocks, run.grid.overlapping(box))
        lut = {"supervoxel_id": ids[own], "segment_id": (rows[own] >= half) + np.uint64(1)}
        run.tables.write("unedited", lut | {"voxels": np.full(own.sum(), 8)}, leaf)
    run.tables.write_rows("base_merges", [], 0)
    base = BaseSegmentation(digest="generated", largest_id=2, automatic_edits=0)
    run.files.write(BASE_SEGMENTATION, base.model_dump_json())
    perform(IndexBaseGraphs(run).steps())
    create_volume(run, SUPERVOXELS, [run.frame], "uint64", kind="segmentation")
    # The first edit seals the run's steps, and this run has none.
    mark = Entry(edit_id=1, kind="mark", author="-", base_digest=base.digest, point_nm=None)
    run.edits.append(mark, 0)
    return run, ids, ends, areas


def _write_edges(run, pairs, areas):
    blocks = pairs[:, 1] >> np.uint64(32)
    order = np.argsort(blocks, kind="stable")
    starts = np.searchsorted(blocks[order], np.arange(1, len(run.grid), dtype=np.uint64))
    for block, own in enumerate(np.split(order, starts)):
        rows = {"a": pairs[own, 0], "b": pairs[own, 1], "strength": areas[own]}
        rows |= {"along_area": areas[own], "along_affinity": 0.8 * areas[own]}
        rows |= dict.fromkeys(["across_area", "across_affinity", *"xyz"], 0 * areas[own])
        run.block_table("edges").write(block, rows)


def point_in(run, supervoxel):
    """Writes the voxels of the supervoxel's block, and returns one of its own as x, y, z."""
    block, number = divmod(int(supervoxel), 2**32)
    box: Box = run.grid[block]
    numbers = np.arange(box.voxels, dtype=np.uint64) % PER_BLOCK + 1
    run.volume(SUPERVOXELS).write(box, (numbers + np.uint64(block << 32)).reshape(box.shape))
    return np.add(np.unravel_index(number - 1, box.shape), box.start)[::-1].tolist()


def timed(name, function, *arguments, **options):
    started = time.perf_counter()
    result = function(*arguments, **options)
    print(f"{name}: {time.perf_counter() - started:.2f} s", *getattr(result, "voxels", ()))
    return result


def main(count=1_000_000):
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        run, ids, ends, areas = generated_run(Path(folder), int(count), rng)
        half, logged = len(ids) // 2, {"apply": False, "units": "voxels"}
        print(f"{len(ids):,} supervoxels and {len(ends):,} edges, in {len(run.grid):,} blocks")

        def split(name, *rows):
            sides = [[point_in(run, ids[row])] for row in rows]
            timed(name, neuroloom.split_segment, folder, *sides, **logged)
            timed("  its undo", neuroloom.undo_edit, folder, apply=False)

        timed("merge by ids", neuroloom.merge_segments, folder, 1, 2, **logged)
        split("split at that merge", half - 50, half + 50)
        split("split between near points", half // 2 + 100, half // 2 + 200)
        split("split near the root", 100, 200)
        split("split between far points", half // 3, half - 100)
        sides = np.array([[half // 3], [half - 100]])
        timed("peer, for the last split", minimum_cut, len(ids), ends, areas.astype(float), *sides)


if __name__ == "__main__":
    main(*sys.argv[1:])
