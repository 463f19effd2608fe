import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from neuroloom.core.boxes import Box
from neuroloom.store.manifest import Input, Manifest
from neuroloom.store.run import Run
from neuroloom.synapse_detector.config import SynapsesConfig
from neuroloom.synapse_detector.index import IndexCandidates
from neuroloom.synapse_detector.probabilities import (
    PROBABILITIES,
    SampledProbabilities,
    convert_probabilities,
)
from neuroloom.synapse_detector.stages import steps


@pytest.mark.parametrize(("group", "shards"), [((1, 1, 1), 36), ((2, 4, 2), 4)])
@pytest.mark.parametrize("voxel_nm", [(4, 4, 30), (6, 3, 4), (12, 12, 12)])
def test_samples_are_read_back_where_blocks_do_not_start_on_one(voxel_nm, group, shards, tmp_path):
    manifest = Manifest(
        source=Input(path="images", fingerprint=""),
        size=(65, 50, 21),
        voxel_offset=(5, -7, 2),
        voxel_size_nm=voxel_nm,
        block_size=(32, 14, 8),
        group_size=group,
    )
    run = Run(tmp_path, manifest)
    values = np.random.default_rng(0).integers(0, 256, (4, 21, 50, 65), np.uint8)
    sampled = SampledProbabilities(run)
    sampled.create()
    for block in run.grid:
        sampled.write(block, values[:, *block.slices(run.frame.box)])
    assert len(list((tmp_path / PROBABILITIES).glob("c/0/*/*/*"))) == shards
    z, y, x = (max(12 // size, 1) for size in voxel_nm[::-1])
    samples = values[:, ::z, ::y, ::x]
    for box in (Box.of_shape(samples.shape[1:]), Box((2, 3, 9), (6, 11, 20))):
        assert np.array_equal(sampled.read_ahead(box)(), samples[:, *box.slices()])


def test_the_probabilities_of_format_1_give_its_synapses_with_their_verdicts(tmp_path):
    archive = Path(__file__).parents[1] / "compatibility/proofread-1.tar.xz"
    shutil.unpack_archive(archive, tmp_path, filter="data")
    run = Run.open(tmp_path / "images")
    names = ["synapse_id", "pre_id", "post_id", "accepted", "rejected"]

    def judged():
        rows = run.tables.read("candidates").to_pandas().sort_values("synapse_id")[names]
        return rows[rows.rejected.isna() | (rows.rejected == "proofreader")].reset_index(drop=True)

    stored = judged()
    assert set(stored.accepted.dropna()) == {True, False}
    convert_probabilities(run)
    run.files.delete("work/sites")
    # This folder is not migrated, and only format 2 has a place for the index.
    indexing = {step.name for step in IndexCandidates(run).steps()}
    for step in steps(run, SynapsesConfig())[1:]:
        if step.name in indexing:
            continue
        for output in step.outputs:
            run.files.delete(output)
        step.prepare()
        for index in range(step.task_count()):
            assert not step.run_task(index).warnings
    pd.testing.assert_frame_equal(judged(), stored)
