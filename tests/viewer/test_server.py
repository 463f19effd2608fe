import json
import shutil
from functools import partial
from http.client import HTTPConnection
from urllib.parse import urlsplit

import numpy as np
import pytest

import neuroloom
from neuroloom.store.run import Run
from neuroloom.viewer import dots
from neuroloom.viewer.actions import Proofreader
from neuroloom.viewer.moments import Timeline
from neuroloom.viewer.requests import Pick
from neuroloom.viewer.sections import Sections
from neuroloom.viewer.session import view
from tests.support import deep_point, table, volume
from tests.viewer.driving import BIG


def ask(viewer, name, request=None, **headers):
    """The name is sent as it is written."""
    url = urlsplit(viewer.url)
    connection = HTTPConnection(url.netloc)
    path = name if name.startswith("/") else url.path + name
    connection.request("POST" if request else "GET", path, request and json.dumps(request), headers)
    with connection.getresponse() as response:
        return response.status, response.read()


def test_only_the_runs_layers_are_served_and_only_to_the_holder_of_the_address(copied, tmp_path):
    (tmp_path / "private").write_text("private")
    (copied / "image/s0/1_2").symlink_to(tmp_path / "private")
    (copied / "image/s9").symlink_to(tmp_path)
    (tmp_path / "3_4").write_text("private")
    with view(copied) as viewer:
        assert urlsplit(viewer.url).hostname == "127.0.0.1"
        assert ask(viewer, "data/x/image/info") == (200, (copied / "image/info").read_bytes())
        for name in [
            "/",
            "/v/guess/revision",
            "/v/guess/",
            "../private",
            "data/x/run.json",
            "data/x/image/s0/1_2",
            "data/x/image/s9/3_4",
            "data/x/image/../../private",
            "data/x/image/%2e%2e%2f%2e%2e%2fprivate",
            f"data/x/{tmp_path}/private",
            "data/x/image/info%00",
            f"data/x/skeletons/{2**64}",
            "data/x/synapses/all/0_0_0",
            "data/x/segments/s0/0-999_0-999_0-20",
        ]:
            assert ask(viewer, name)[0] == 404, name
        assert ask(viewer, "revision", Host="127.0.0.1.example.org")[0] == 403
        assert ask(viewer, "action", {"action": "undo"}, Origin="http://example.org")[0] == 403
        assert ask(viewer, "action", {"action": "synapse", "id": -1})[0] == 400
        with pytest.raises(neuroloom.InputError, match="--port"):
            view(copied, port=urlsplit(viewer.url).port)
    with pytest.raises(ConnectionError):
        ask(viewer, "revision")


def test_a_read_only_viewer_changes_nothing_and_a_blank_author_is_refused(from_files, tmp_path):
    run = shutil.copytree(from_files, tmp_path / "run")
    neuroloom.mark_synapse(run, 2, "accept", apply=False)
    request = {"action": "synapse", "id": "1", "mark": "reject"}
    with view(run, read_only=True) as viewer:
        assert b"read-only" in ask(viewer, "action", request)[1]
        lag = json.loads(ask(viewer, "revision")[1])["lag"]
    assert lag == {"edits": 1, "is_working": False, "error": None, "unfinished": []}
    assert len(neuroloom.list_edits(run)) == 1
    with pytest.raises(neuroloom.InputError, match="--author"):
        view(run, author=" ")


def test_a_run_in_a_bucket_gives_a_bounded_list_of_a_cells_own_synapses(
    from_files, emulator, bucket, monkeypatch
):
    sent = table(from_files, "synapses").query(f"pre_id == {BIG}").set_index("synapse_id")
    monkeypatch.setattr(dots, "MOST_POINTS", 5)
    with view(emulator.upload(from_files, f"{bucket}/run")) as viewer:
        assert ask(viewer, "revision")[0] == ask(viewer, "data/x/segmentation/mesh/info")[0] == 200
        assert ask(viewer, "data/x/image/info")[0] == 404
        assert ask(viewer, f"data/x/synapses/pre_id/{BIG + 1}") == (200, bytes(8))
        content = ask(viewer, f"data/x/synapses/pre_id/{BIG}")[1]
    ids = np.frombuffer(content, "<u8", offset=8 + 5 * 16)
    points = np.frombuffer(content, "<f4", 5 * 4, 8).reshape(5, 4)[:, :3]
    assert points == pytest.approx(sent.loc[ids, ["x_nm", "y_nm", "z_nm"]].to_numpy())


def test_a_point_just_outside_a_mesh_moves_into_its_segment(finished):
    run, labels = Run.open(finished), volume(finished, "segmentation")
    z, y, x = deep_point(labels == 1)
    beside = min(np.flatnonzero(labels[z, y] != 1), key=lambda other: abs(other - x))
    point = run.frame.centres_nm([z, y, beside])[::-1].tolist()
    timeline = Timeline(run)
    inside = partial(Proofreader(timeline, Sections(), "Ada", False).inside, timeline.now())
    moved = inside(Pick(segment=1, point_nm=point))
    assert labels[*run.frame.voxels_at(moved[::-1])] == 1
    assert np.linalg.norm(np.subtract(moved, point)) <= run.frame.voxel_nm[2]
    with pytest.raises(neuroloom.InputError, match="not in segment"):
        inside(Pick(segment=1, point_nm=(-1e6, 0, 0)))


def test_a_run_from_tables_has_nothing_to_view(tmp_path):
    (tmp_path / "s.csv").write_text("pre,post\n1,2\n")
    neuroloom.import_connectome(tmp_path / "s.csv", tmp_path / "run")
    with pytest.raises(neuroloom.InputError, match="from tables alone"):
        view(tmp_path / "run")
