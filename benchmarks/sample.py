"""Measures the run from which `neuroloom info` extrapolates, and writes the package's sample.json.

Usage: python -m benchmarks.sample IMAGES FOLDER [OUT.json]

IMAGES are of 6 × 6 × 30 nm, such as those of `cortex-test`. They are run with default settings into
FOLDER, which keeps its intermediates and is used again the next time. Repeat this with a new FOLDER
when a step's outputs or speed have changed.
"""

import json
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from unittest import mock

import numpy as np
import pyarrow.parquet as pq

import neuroloom
from benchmarks.scale_probes import flops_per_voxel
from neuroloom.pipeline import tasks
from neuroloom.pipeline.estimate.sample import SHIPPED, Sample, Stored, filled_voxels
from neuroloom.pipeline.graph import graph_of
from neuroloom.pipeline.ledger import Ledger
from neuroloom.pipeline.stages import STAGES
from neuroloom.store.run import LEDGER, REPORT, SEGMENTATION, Run
from neuroloom.synthetic.tissue import generate_tissue

SECONDS = "processor-seconds.json"
NETWORKS = {"affinities": "segmenter", "sites": "synapses"}


def keeping_intermediates():
    """A sample must keep them, so that they can be weighed."""
    return mock.patch.object(Ledger, "release")


def run_sample(images, folder):
    """Makes the run, unless it is there, and notes each step's processor time in it."""
    if not (folder / SECONDS).exists():
        options, seconds, perform = (
            {"voxel_size": "6x6x30", "workers": 1},
            Counter(),
            tasks._perform,
        )
        with tempfile.TemporaryDirectory() as warm:  # imports and compiling must not count
            generate_tissue((20, 224, 256), seed=1).save(Path(warm))
            neuroloom.run(Path(warm, "images.npy"), Path(warm, "run"), **options)

        def timed(task, *more):
            started = time.process_time()
            outcome = perform(task, *more)
            seconds[task.step] += time.process_time() - started
            return outcome

        with keeping_intermediates(), mock.patch.object(tasks, "_perform", timed):
            neuroloom.run(images, folder, **options)
        (folder / SECONDS).write_text(json.dumps(seconds))
    return Run.open(folder)


def weighed(paths):
    footers = [pq.read_metadata(p).serialized_size for p in paths if p.suffix == ".parquet"]
    size = sum(path.stat().st_size for path in paths)
    return Stored(files=len(paths), size=size, footer=round(np.mean(footers or [0])))


def segments_by_faces(run):
    labels = run.volume(SEGMENTATION).read(run.frame.box)
    faces = [[set(np.unique(labels.take(end, axis))) for end in (0, -1)] for axis in range(3)]
    return Counter(
        "".join(str((segment in first) + (segment in last)) for first, last in faces)
        for segment in run.tables.read("segments")["segment_id"].to_numpy()
    )


def sample_of(run):
    """Weighs a finished run that has kept its intermediates."""
    graph = graph_of(run, STAGES)
    paths = {out: list(run.files.below(out)) for node in graph for out in node.step.outputs}
    outputs = {output: weighed(own) for output, own in paths.items() if own}
    others = set(run.files.below("")).difference(run.files.below(LEDGER), *paths.values())
    per_voxel, rows = {}, {}
    for output, stored in outputs.items():
        name, _, key = output.rpartition("/")
        if run.files.exists(f"{output}/zarr.json"):
            per_voxel[output] = [round(stored.size / filled_voxels(run, output), 5)]
        elif key[:1] == "s" and key[1:].isdigit():
            voxels = filled_voxels(run, name, int(key[1:]))
            per_voxel.setdefault(name, []).append(round(stored.size / voxels, 5))
        elif output.endswith(".parquet"):
            rows[Path(output).stem] = sum(pq.read_metadata(p).num_rows for p in paths[output])
    seconds = json.loads(run.files.read(SECONDS)) if run.files.exists(SECONDS) else {}
    return Sample(
        shape=run.frame.box.shape,
        voxel_nm=run.frame.voxel_nm,
        outputs=outputs,
        others=weighed(list(others - {run.root / SECONDS})),
        report_bytes=(run.root / REPORT).stat().st_size,
        bytes_per_voxel=per_voxel,
        rows=rows,
        segments_by_faces=dict(sorted(segments_by_faces(run).items())),
        seconds={node.name: round(seconds.get(node.name, 0), 2) for node in graph},
        flops_per_voxel={s: round(flops_per_voxel(k, run.frame)) for s, k in NETWORKS.items()},
    )


def main(images, folder, out=SHIPPED):
    sample = sample_of(run_sample(images, Path(folder)))
    lines = (
        f" {json.dumps(key)}: {json.dumps(value)}" for key, value in sample.model_dump().items()
    )
    Path(out).write_text("{\n" + ",\n".join(lines) + "\n}\n")
    print(f"{out}: {sum(sample.seconds.values()):.0f} processor seconds in all steps")


if __name__ == "__main__":
    main(*sys.argv[1:])
