"""Exports right after an edit and of earlier states, and the edit that each file records."""

import json

import h5py
import networkx
import numpy as np
import pyarrow.parquet as pq
import pytest
import scipy.sparse
import tifffile

import neuroloom
from neuroloom.outputs.live import tables
from tests.support import command, table, volume

KEY = "neuroloom_edit_id"
TABLES = ("supervoxels", "segments", "synapses", "connections", "edits")


def exported(run, folder, after_edit=None):
    found = {}
    for name in TABLES:
        path = neuroloom.export(
            run, name, folder / "t.parquet", overwrite=True, after_edit=after_edit
        )
        rows = pq.read_table(path)
        found[name] = rows.select(range(min(rows.num_columns, 13))).to_pylist()
    for name in ("segmentation", "supervoxels"):
        path = neuroloom.export(run, name, folder / "v.npy", overwrite=True, after_edit=after_edit)
        found[f"the volume {name}"] = np.load(path).tobytes()
    return found


def test_exports_do_not_depend_on_what_has_been_applied(copied, tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "_BATCH_ROWS", 2)
    synapses, first = table(copied, "synapses"), len(table(copied, "edits"))
    before = exported(copied, tmp_path)
    labels = volume(copied, "supervoxels")
    voxels = np.argwhere(labels == table(copied, "supervoxels").nlargest(1, "voxels").iloc[0, 0])
    ends = ([voxels[n][::-1].tolist()] for n in (0, -1))
    neuroloom.split_segment(copied, *ends, units="voxels", apply=False)
    neuroloom.merge_segments(copied, synapses.pre_id[0], synapses.post_id[1], apply=False)
    live = exported(copied, tmp_path)
    assert all(live[name] != before[name] for name in before)
    neuroloom.apply_edits(copied)
    assert live == exported(copied, tmp_path)
    assert live["the volume segmentation"] == volume(copied, "segmentation").tobytes()
    assert live["supervoxels"] == table(copied, "supervoxels").to_dict("records")
    assert exported(copied, tmp_path, first) == before
    for layer, file in (("cells", "c.csv"), ("1", "c.swc"), ("image", "i.npy")):
        with pytest.raises(neuroloom.InputError, match="Leave --after-edit out"):
            neuroloom.export(copied, layer, tmp_path / file, after_edit=first)
        assert not (tmp_path / file).exists()


def test_every_format_records_its_edit(copied, tmp_path):
    edit_id = neuroloom.merge_segments(copied, 1, 2).edit_id

    def written(layer, name):
        return neuroloom.export(copied, layer, tmp_path / name)

    def in_json(path):
        return json.loads(path.read_text())[KEY]

    with h5py.File(written("segmentation", "a.h5")) as file:
        assert file["main"].attrs[KEY] == edit_id
    assert in_json(written("segmentation", "a.zarr") / ".zattrs") == edit_id
    assert in_json(written("segmentation", "a.n5") / "attributes.json") == edit_id
    with tifffile.TiffFile(written("segmentation", "a.tif")) as file:
        assert f'<M K="{KEY}">{edit_id}</M>' in file.ome_metadata
    with tifffile.TiffFile(written("supervoxels", "b.tif")) as file:
        assert file.shaped_metadata[0][KEY] == edit_id
    assert pq.read_schema(written("cells", "a.parquet")).metadata[KEY.encode()] == b"%d" % edit_id
    assert networkx.read_graphml(written("connections", "a.graphml")).graph[KEY] == edit_id
    assert np.load(written("connections", "a.npz"))[KEY] == edit_id
    assert scipy.sparse.load_npz(tmp_path / "a.npz").sum() == len(table(copied, "synapses"))
    assert f"\n# {KEY} {edit_id}\n" in written("1", "a.swc").read_text()
    assert f"\ncomment {KEY} {edit_id}\n".encode() in written("1", "a.ply").read_bytes()
    written("segmentation", "a.npy")
    assert in_json(tmp_path / "a.npy.neuroloom.json") == edit_id
    ended = command("export", copied, "synapses", tmp_path / "a.csv")
    assert f"a.csv is the state after edit {edit_id}." in ended.stderr
    assert in_json(tmp_path / "a.csv.neuroloom.json") == edit_id
