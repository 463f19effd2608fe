import json

import numpy as np
import pytest
from typer.testing import CliRunner

import neuroloom
from neuroloom.cli.main import app
from tests.io.volume_files import (
    CLEAN,
    OFFSET_XYZ,
    VOXEL_XYZ,
    chunked,
    edit_json,
    mrc,
    npy,
    ome_zarr,
)


def test_a_volume_is_described_in_x_y_z(tmp_path):
    found = neuroloom.info(ome_zarr(tmp_path, 3))
    assert (found.kind, found.format, found.data_type) == ("volume", "OME-Zarr (zarr 3)", "uint8")
    assert (found.size, found.voxel_size_nm, found.voxel_offset) == (
        (70, 45, 3),
        VOXEL_XYZ,
        OFFSET_XYZ,
    )
    assert (found.path, found.voxel_size_from, found.warnings) == (
        str(tmp_path / "s0"),
        "multiscales",
        (),
    )
    given = neuroloom.info(tmp_path, voxel_size="6x7x30")
    assert (given.voxel_size_nm, given.voxel_size_from) == ((6, 7, 30), "--voxel-size")
    assert "states a voxel size of 4x5.5x40" in given.warnings[0]


def test_an_unknown_voxel_size_and_a_change_of_type_are_warnings(tmp_path):
    found = neuroloom.info(npy(tmp_path / "v", CLEAN.astype(np.float64)))
    assert (found.voxel_size_nm, found.voxel_size_from) == (None, None)
    assert "--voxel-size" in found.warnings[0]
    assert "stored as float32" in found.warnings[1]


def test_the_estimate_goes_with_the_size_and_with_the_workers_that_have_a_block(tmp_path):
    def estimate(shape, workers, voxel_size="6x6x30"):
        edit_json(tmp_path / ".zarray", lambda own: own.update(shape=shape))
        found = neuroloom.info(tmp_path, voxel_size=voxel_size, workers=workers, aligned=True)
        return np.array(
            [found.estimated_seconds, found.estimated_memory_bytes, found.estimated_disk_bytes]
        )

    chunked(tmp_path, "zarr")
    small = estimate([64, 1024, 1024], 2)
    assert estimate([640, 1024, 1024], 2)[:2] / small[:2] == pytest.approx([10, 1])
    assert estimate([64, 1024, 1024], 100) / small == pytest.approx([0.5, 2, 1])
    # Neither the models nor the report grow, and only the align stage sees the pixels as they are.
    larger, largest = (estimate([depth, 1024, 1024], 2)[2] for depth in (6400, 64_000))
    assert largest / larger == pytest.approx(10, rel=0.05)
    assert 3 < estimate([64, 1024, 1024], 2, "12x12x30")[0] / small[0] < 4


@pytest.mark.parametrize(
    ("text", "kind", "recognised"),
    [
        ("From;To;note\n1;2;a\n3;4;b", "synapse table", ("pre_id=from", "post_id=to")),
        ("root_id,class\n1,a\n2,b", "cell table", ("cell_id=root_id", "type=class")),
        ("a,b\n1,2\n3,4", "table", ()),
    ],
)
def test_a_table_has_its_recognised_columns(text, kind, recognised, tmp_path):
    (path := tmp_path / "t.csv").write_text(text)
    found = neuroloom.info(path)
    assert (found.kind, found.rows, found.recognised_columns) == (kind, 2, recognised)


@pytest.mark.parametrize(("length", "unit"), [(300, "um"), (5000, None), (300_000, "nm")])
def test_cells_have_their_counts_and_a_likely_unit(length, unit, tmp_path):
    (tmp_path / "c.swc").write_text(f"1 1 0 0 0 5 -1\n2 3 {length} 2 1 1 1")
    (tmp_path / "c.obj").write_text(f"v 0 0 0\nv {length} 0 1\nv 0 2 0\nf 1 2 3")
    skeleton, mesh = neuroloom.info(tmp_path / "c.swc"), neuroloom.info(tmp_path / "c.obj")
    assert (skeleton.nodes, mesh.vertices, mesh.faces) == (2, 3, 1)
    assert {(f.extent, f.likely_unit) for f in (skeleton, mesh)} == {((length, 2, 1), unit)}


def test_the_command_prints_text_or_json(tmp_path):
    path = str(mrc(tmp_path / "v"))
    assert "4x5.5x40 nm, from MRC header" in CliRunner().invoke(app, ["info", path]).stdout
    assert json.loads(CliRunner().invoke(app, ["info", path, "--json"]).stdout)["size"] == [
        70,
        45,
        3,
    ]


def test_a_run_folder_is_pointed_to_status(finished):
    with pytest.raises(neuroloom.InputError, match="neuroloom status"):
        neuroloom.info(finished)
    assert neuroloom.info(finished / "image").kind == "volume"
