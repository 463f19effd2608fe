"""Cutouts, points, cells and the report, before and after their edits are applied."""

import io

import numpy as np
import pytest
import trimesh
from typer.testing import CliRunner

import neuroloom
from neuroloom.cli.main import app
from neuroloom.core.errors import InputError, NotReadyError
from neuroloom.outputs import cutouts
from neuroloom.store.run import Run
from tests.support import deep_point, run_on_labels, volume

BIG = 2**63 + 1
OFFSET = (-21, 1003, 7)


@pytest.fixture
def planted(tmp_path):
    """Noise, so that the order of merging and downsampling matters. Its offset is odd."""
    labels = np.random.default_rng(0).integers(0, 4, (6, 70, 90)).astype(np.uint64) + np.uint64(BIG)
    return run_on_labels(tmp_path, labels, (6, 6, 30), OFFSET, until="agglomerate"), labels


def whole(run, layer, scale, **options):
    box = Run.open(run).frame.pyramid()[scale].box
    place = {"offset": box.start[::-1], "size": box.shape[::-1], "scale": scale}
    return neuroloom.get_cutout(run, layer, **place, **options)


def test_cutouts_and_points_have_the_planted_labels(planted):
    run, labels = planted
    found = neuroloom.get_cutout(run, "segmentation", offset="-11,1005,8", size=(30, 20, 4))
    assert np.array_equal(found.array, labels[1:5, 2:22, 10:40])
    assert (found.offset, found.voxel_size_nm, found.edit_id) == ((-11, 1005, 8), (6, 6, 30), 0)
    for point, units in (((-11, 1005, 8), "voxels"), ((-60.5, 6035.9, 240), "nm")):
        assert neuroloom.get_segment_at(run, point, units=units).segment_id == int(labels[1, 2, 10])


def test_every_scale_shows_a_logged_edit_as_applying_it_will(planted, monkeypatch):
    run, labels = planted
    monkeypatch.setattr(cutouts, "_PART", (2, 9, 7))
    scales = range(len(Run.open(run).frame.pyramid()))
    first = [volume(run, "segmentation", scale) for scale in scales]
    edit = neuroloom.merge_segments(run, BIG, BIG + 1, apply=False)
    logged = [whole(run, "segmentation", scale) for scale in scales]
    assert np.array_equal(logged[0].array, np.where(labels <= BIG + 1, edit.segments[0], labels))
    point = np.argwhere(labels == sum(edit.segments_before) - edit.segments[0])[0][::-1] + OFFSET
    found = neuroloom.get_segment_at(run, point, units="voxels")
    assert (found.segment_id, found.edit_id) == (edit.segments[0], edit.edit_id)
    neuroloom.apply_edits(run)
    assert len(scales) > 2
    for scale in scales:
        assert logged[scale].edit_id == edit.edit_id
        assert np.array_equal(logged[scale].array, volume(run, "segmentation", scale))
        assert np.array_equal(whole(run, "segmentation", scale).array, logged[scale].array)
        assert np.array_equal(whole(run, "segmentation", scale, after_edit=0).array, first[scale])
    monkeypatch.setattr(cutouts, "_MOST_VOXELS_TO_DOWNSAMPLE", 100)
    with pytest.raises(NotReadyError, match="smaller box"):
        whole(run, "segmentation", 1, after_edit=0)


def test_the_other_layers(finished):
    assert np.array_equal(whole(finished, "image", 2).array, volume(finished, "image", 2))
    fine = volume(finished, "supervoxels")
    assert np.array_equal(whole(finished, "supervoxels", 0).array, fine)
    coarse = whole(finished, "supervoxels", 1).array
    assert np.any([coarse == fine[:, y::2, x::2] for y, x in np.ndindex(2, 2)], axis=0).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"layer": "../tables"}, "no layer"),
        ({"layer": "damage"}, "no damage was looked for"),
        ({"scale": 9}, "scale cannot be 9"),
        ({"offset": (250, 0, 0)}, "leaves the volume"),
        ({"size": (8, 0, 1)}, "is empty"),
        ({"size": (8.5, 8, 1)}, "three whole numbers"),
        ({"offset": "1,2"}, "three whole numbers"),
        ({"size": (200, 200, 2)}, "A cutout is at most"),
    ],
)
def test_a_bad_cutout_is_refused(finished, change, message, monkeypatch):
    monkeypatch.setattr(cutouts, "LARGEST_CUTOUT_BYTES", 2**16)
    usual = {"layer": "image", "offset": (0, 0, 0), "size": (8, 8, 1)}
    with pytest.raises(InputError, match=message):
        neuroloom.get_cutout(finished, **usual | change)


def test_a_point_outside_is_refused(finished):
    with pytest.raises(InputError, match="outside the volume"):
        neuroloom.get_segment_at(finished, (-0.5, 0, 0))


def test_what_is_behind_the_edits_says_so_or_is_refused(copied):
    old = {cell: neuroloom.get_mesh(copied, cell) for cell in (1, 3)}
    report = neuroloom.get_report(copied)
    assert (old[1].note, report.note) == (None, None)
    assert report.content == (copied / "report.html").read_bytes()
    points = [deep_point(volume(copied, "segmentation") == cell)[::-1] for cell in (1, 2)]
    neuroloom.merge_segments(copied, 1, 2, apply=False)
    neuroloom.merge_segments(copied, 1, 4, apply=False)
    split = neuroloom.split_segment(copied, points[:1], points[1:], units="voxels", apply=False)
    for fetch in (neuroloom.get_mesh, neuroloom.get_skeleton):
        for cell in {1, 2, 4, *split.segments}:
            with pytest.raises(NotReadyError, match="not applied yet"):
                fetch(copied, cell)
    other, behind = neuroloom.get_mesh(copied, 3), neuroloom.get_report(copied)
    assert (other.content, other.edit_id) == (old[3].content, old[3].edit_id)
    assert "not applied yet" in other.note
    assert (behind.note, behind.edit_id) == ("The report is 3 edits behind.", report.edit_id)
    assert b"This report is 3 edits behind" in behind.content
    neuroloom.apply_edits(copied)
    new = neuroloom.get_mesh(copied, split.segments[-1])
    assert (new.edit_id, new.note, neuroloom.get_report(copied).note) == (split.edit_id, None, None)
    mesh = trimesh.load(io.BytesIO(new.content), "ply", process=False)
    assert len(mesh.faces) == len(neuroloom.load_neuron(copied, split.segments[-1]).faces)
    with pytest.raises(InputError, match="has no cell 4"):
        neuroloom.get_skeleton(copied, 4)


def test_the_commands_write_files(finished, tmp_path):
    def get(*words):
        return CliRunner().invoke(app, ["get", *map(str, words)], catch_exceptions=False).stdout

    box = ["--offset", "3,2,1", "--size", "9x8x7"]
    get("cutout", finished, "image", *box, "--out", tmp_path / "a.npy")
    assert np.array_equal(np.load(tmp_path / "a.npy"), volume(finished, "image")[1:8, 2:10, 3:12])
    get("skeleton", finished, 1, "--out", tmp_path / "a.swc")
    assert (tmp_path / "a.swc").read_bytes() == neuroloom.get_skeleton(finished, 1).content
    point = ",".join(map(str, deep_point(volume(finished, "segmentation") == 2)[::-1]))
    assert "segment_id: 2\n" in get("segment-at", finished, point, "--units", "voxels")
