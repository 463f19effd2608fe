"""The small measurements that `benchmarks.scale` extrapolates."""

import math
import os
import shutil
import threading
import time
import tracemalloc
from concurrent.futures import Future
from contextlib import suppress
from itertools import pairwise

import numpy as np
import pyarrow as pa

from benchmarks.measuring import perform
from neuroloom.core.boxes import Box
from neuroloom.core.errors import CancelledError
from neuroloom.core.progress import ignore_progress
from neuroloom.models.cards import load_model
from neuroloom.pipeline.dispatch import Dispatcher
from neuroloom.pipeline.graph import Node
from neuroloom.pipeline.settings import Settings
from neuroloom.pipeline.stages import steps_of
from neuroloom.pipeline.tasks import Result
from neuroloom.store import parts as table_parts
from neuroloom.store.run import BASE, LEDGER, Run
from neuroloom.store.schemas import table_paths


def step_named(run, stage, name):
    return next(step for step in steps_of(run, stage) if step.name == name)


def open_faces_um2(run, cells, box):
    """Of the cells in a box: the faces that do not lie at the volume's edge."""
    whole, area = run.frame.box, 0
    for cell in (cells[index] for index in cells.overlapping(box)):
        sides = np.multiply(cell.shape, run.frame.voxel_nm) / 1e3
        faces = np.not_equal([cell.start, cell.stop], [whole.start, whole.stop]).sum(axis=0)
        area += faces @ (sides.prod() / sides)
    return area


def hierarchy_of(run, **changes):
    from neuroloom.agglomerator.merge.hierarchy import Hierarchy

    config = Settings.model_validate(run.manifest.settings).agglomerate
    return Hierarchy(run, config.model_copy(update=changes))


def merging_per_um2(root, scratch):
    """Merges the sample again with a leaf for each block.

    For a µm² of open face: the bytes that the level above holds, and that the leaves store for it.
    """
    shutil.copytree(root / BASE, scratch / BASE)
    run = Run(scratch, Run.open(root).manifest)
    tree = hierarchy_of(run, leaf_voxels=math.prod(run.grid.block))
    leaves, above, *_ = tree.steps()
    perform([leaves])
    passed = table_paths("open-nodes-0", "open-edges-0", "outer-edges-0", "border-0")
    stored = sum(path.stat().st_size for name in passed for path in run.files.below(name))
    above.run_task(0)  # so that nothing is compiled or imported under the trace
    tracemalloc.start()
    above.run_task(0)
    held = tracemalloc.get_traced_memory()[1] / open_faces_um2(run, tree.leaves, tree.levels[1][0])
    return held, stored / open_faces_um2(run, tree.leaves, run.frame.box)


def seam_bytes(run, per_um2):
    """What each step of merging stores for open faces. Stitching is given what the top stores."""
    tree, found = hierarchy_of(run), {}
    sides = np.multiply(run.frame.box.shape, run.frame.voxel_nm) / 1e3
    for number, step in enumerate(tree.steps()[:-1]):
        planes = np.subtract(tree.levels[min(number, len(tree.levels) - 1)].counts, 1)
        found[step.name] = 2 * planes @ (sides.prod() / sides) * per_um2
    return found


def shuffled_bytes(sample, folder):
    """The memory that the rows of a shuffle's round take."""
    files = (sample.root / folder).glob("*.arrow")
    return sum(pa.ipc.open_file(str(path)).read_all().nbytes for path in files)


def merging_tasks(run, per_um2):
    """Above the leaves: each step's name, its tasks, and the GiB of the first or an inner one."""
    tree = hierarchy_of(run)
    groupings = [*pairwise(tree.levels), *((tree.levels[-1], own) for own in tree.windows)]
    for step, (cells, groups) in zip(tree.steps()[1:], groupings, strict=False):
        _, rows, columns = groups.counts
        inner = min(rows * columns + columns + 1, len(groups) - 1)
        area = max(open_faces_um2(run, cells, groups[n]) for n in (0, inner))
        yield step.name, step.task_count(), area * per_um2 / 2**30


def scan(root, scratch, parts, rows):
    """A query that sums a table of many parts, which are links to one. Its seconds."""
    sample, table_parts.MOST_AT_ONCE = Run.open(root), 100  # as if they were many
    run = Run(scratch, sample.manifest)
    run.tables.write("supervoxels", sample.tables.read("supervoxels").slice(0, rows), 0)
    first = scratch / "tables/supervoxels.parquet/part-00000000.parquet"
    for part in range(1, parts):
        os.link(first, first.with_name(f"part-{part:08d}.parquet"))
    sql = "SELECT segment_id, sum(voxels) FROM supervoxels GROUP BY 1"
    sample.tables.query(sql, ["supervoxels"])  # imports
    started = time.process_time()
    run.tables.query(sql, ["supervoxels"])
    return time.process_time() - started


def solve_alignment(sections):
    """On generated links from each section to the three before it."""
    from neuroloom.aligner.sections.poses import Link, solve_poses
    from neuroloom.imaging.rigid import Rigid

    path = np.random.default_rng(0).normal(size=(sections, 3)) * (0.01, 500, 500)
    links = [
        Link(z - k, z, Rigid(*(path[z] - path[z - k]).tolist()), 0.5)
        for z in range(sections)
        for k in (1, 2, 3)
        if z >= k
    ]
    solve_poses(sections, links, 3e5, 2000)


def flops_per_voxel(kind, frame):
    """Of the shipped network, for a voxel of the image, with the tiles' halos."""
    import torch
    from torch.utils.flop_counter import FlopCounterMode

    from neuroloom.models.inference import HALO, TILE
    from neuroloom.models.resampling import Resampling
    from neuroloom.models.unet import network_of

    model, image = load_model(None, kind), torch.zeros(1, 1, 8, 64, 64)
    with torch.no_grad(), FlopCounterMode(display=False) as counter:
        network_of(model)(image)
    halo = Box.of_shape(TILE).grown(HALO).voxels / math.prod(TILE)
    coarser = math.prod(Resampling.between(frame.voxel_nm, model).ratio)
    return counter.get_total_flops() / image.numel() * halo / coarser


class Idle:
    """An executor that does nothing, and cancels the run after so many tasks."""

    def __init__(self, tasks):
        self.left, self.cancelled = tasks, threading.Event()

    def capacity(self, stage):
        return 1000

    def submit(self, task):
        self.left -= 1
        if self.left <= 0:
            self.cancelled.set()
        future = Future()
        future.set_result(Result(0))
        return future


def drive(root, tasks):
    """The real dispatcher and ledger on the first tasks of a step. Seconds and ledger bytes."""
    run, executor = Run.open(root), Idle(tasks)
    node = Node("agglomerate", step_named(run, "agglomerate", "region-graph"), (), False)
    started = time.process_time()
    with suppress(CancelledError):
        Dispatcher(run, executor, executor.cancelled).run_tasks(node, "simulated", ignore_progress)
    files = list(run.files.below(LEDGER))
    return time.process_time() - started, len(files), sum(path.stat().st_size for path in files)
