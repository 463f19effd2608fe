"""What is served of a moment does not depend on how far the stored outputs have come."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy

from benchmarks.clicks import Cells
from neuroloom.core.boxes import BlockGrid
from neuroloom.io.precomputed_shapes import decode_graph, decode_mesh
from neuroloom.proofreading.catching_up import apply_logged
from neuroloom.store.edit_state import state_of
from neuroloom.store.run import Run
from neuroloom.viewer.session import view
from tests.support import deep_point, table, volume
from tests.viewer.test_server import ask


def get(viewer, name):
    status, content = ask(viewer, f"data/{name}")
    assert status == 200, content
    return content


def served_labels(viewer, moment, frame, scale):
    labels = np.zeros(frame.box.shape, np.uint64)
    for box in BlockGrid(frame.box, (1, 256, 256)):
        name = "_".join(f"{a}-{b}" for a, b in zip(box.start[::-1], box.stop[::-1], strict=True))
        content = get(viewer, f"{moment}/segments/s{scale}/{name}")
        labels[box.slices(frame.box)] = np.frombuffer(content, "<u8").reshape(box.shape)
    return labels


def served_mesh(viewer, moment, cell):
    names = json.loads(get(viewer, f"{moment}/segments/mesh/{cell}:0"))["fragments"]
    return decode_mesh(get(viewer, f"{moment}/segments/mesh/{names[0]}")) if names else None


def served(viewer, run, moment, cells):
    assert ask(viewer, "action", {"action": "scene"})[0] == 200
    frames = run.frame.pyramid()
    scales = [served_labels(viewer, moment, frames[scale], scale) for scale in (0, 1)]
    return scales, {c: served_mesh(viewer, moment, c) for c in cells}


def check(found, labels, frame):
    """Compares what was served with the stored segmentation of the same edit."""
    (finest, coarse), meshes = found
    assert np.array_equal(finest, labels)
    # A coarse voxel may take the label of any of its fine voxels.
    fine = [labels[:, y::2, x::2] for y in (0, 1) for x in (0, 1)]
    assert np.any([coarse == own for own in fine], axis=0).all()
    for cell, mesh in meshes.items():
        voxels = frame.centres_nm(np.argwhere(labels == cell))[::5, ::-1]
        if len(voxels) < 1000:  # it may have no mesh
            continue
        gaps = scipy.spatial.KDTree(voxels).query(mesh.vertices_nm)[0]
        assert np.mean(gaps < 80) > 0.9, cell
        ends = [np.percentile(own, [0, 100], axis=0) for own in (voxels, mesh.vertices_nm)]
        assert np.abs(ends[0] - ends[1]).max() < 200, cell


def test_sections_and_meshes_are_right_before_while_and_after_edits_are_applied(copied):
    run, unedited = Run.open(copied), volume(copied, "segmentation")
    before = state_of(run).edit_id
    Cells(copied, 0).log_random_edits(8)
    changed = state_of(run).changed_since(before)
    cells, found, steps = [cell for cell, size in changed.items() if size], [], set()

    def look(progress):
        step = (progress.stage, progress.step, progress.done > 0)
        if step not in steps and any(
            word in progress.step for word in ("segmentation", "shapes", "neurons")
        ):
            steps.add(step)
            with view(copied, read_only=True) as new:
                found.extend(served(one, run, "now", cells) for one in (viewer, new))

    with view(copied, read_only=True) as viewer:
        found.append(served(viewer, run, "now", cells))
        assert any(len(decode_graph(get(viewer, f"now/skeletons/{cell}"))[0]) for cell in cells)
        apply_logged(copied, look)
        found.append(served(viewer, run, "now", cells))
    assert len(steps) >= 3
    edited = volume(copied, "segmentation")
    for one in found:
        check(one, edited, run.frame)
    with view(copied, read_only=True) as viewer:
        check(served(viewer, run, before, changed), unedited, run.frame)


@pytest.mark.parametrize("has_work", [True, False])
def test_a_run_of_format_1_is_shown_as_it_is_and_takes_an_edit(tmp_path, has_work):
    archive = Path(__file__).parents[1] / "compatibility/proofread-1.tar.xz"
    shutil.unpack_archive(archive, tmp_path, filter="data")
    root = tmp_path / "images"
    if not has_work:
        shutil.rmtree(root / "work")
    run, labels, synapse = (
        Run.open(root),
        volume(root, "segmentation"),
        table(root, "synapses").iloc[0],
    )
    cells = table(root, "cells").nlargest(2, "volume_nm3").cell_id.tolist()
    with view(root) as viewer:
        check(served(viewer, run, "now", cells), labels, run.frame)
        for name in (
            f"synapses/pre_id/{synapse.pre_id}",
            f"skeletons/{cells[0]}",
        ):
            assert len(get(viewer, f"now/{name}")) > 8
        assert get(viewer, f"now/synapses/id/{synapse.synapse_id}")
        for action in ("start", "cells", "log", "partners", "place"):
            assert ask(viewer, "action", {"action": action, "id": cells[0]})[0] == 200
        assert Run.open(root).manifest.format_version == 1

        first, second = (
            [
                {
                    "segment": cell,
                    "point_nm": run.frame.centres_nm(deep_point(labels == cell))[::-1].tolist(),
                }
            ]
            for cell in cells
        )
        status, answer = ask(
            viewer, "action", {"action": "merge", "first": first, "second": second}
        )
        assert status == 200, answer
        kept = int(json.loads(answer)["segments"][0])
        merged = np.where(np.isin(labels, cells), np.uint64(kept), labels)
        check(served(viewer, run, "now", [kept]), merged, run.frame)
