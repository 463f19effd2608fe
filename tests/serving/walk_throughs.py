"""Runs the walk-throughs in docs/other-languages.md, and checks what they fetch."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np

import neuroloom
from neuroloom.serving.access.tokens import stored_token
from tests.docs.pages import blocks
from tests.support import REPOSITORY, table, volume
from tests.tools import NODE_MODULES, missing, tool

SHAPE = (16, 160, 160)


def follow(language, server, images, folder):
    """Returns the client's own folder, and the run."""
    own, run = folder / "client", folder / "run"
    own.mkdir()
    np.save(folder / "images.npy", images)
    script = dict(blocks("docs/other-languages.md"))[language]
    path = os.environ["PATH"]
    if language == "js":
        if not NODE_MODULES.is_dir():
            missing("@grpc/grpc-js")
        (own / "node_modules").symlink_to(NODE_MODULES)
        (own / "walk.mjs").write_text(script)
        words = [tool("node"), "walk.mjs"]
    else:
        path = os.pathsep.join([*(str(Path(tool(n)).parent) for n in ("grpcurl", "jq")), path])
        words = [tool("bash"), "-c", script]
    variables = {
        "PATH": path,
        "SERVER": f"127.0.0.1:{server.port}",
        "NEUROLOOM_TOKEN": stored_token(),
        "IMAGES": folder / "images.npy",
        "RUN": run,
        "PROTOS": REPOSITORY / "protos",
    }
    ended = subprocess.run(
        words, cwd=own, env=variables, capture_output=True, text=True, timeout=600
    )
    assert ended.returncode == 0, ended.stderr[-3000:]
    return own, run


def raw_labels(file, shape=SHAPE):
    return np.fromfile(file, "<u8").reshape(shape)


def check_fetched(own, run):
    edit = neuroloom.list_edits(run)[-1]
    assert (edit.kind, edit.author) == ("merge", "Ada")
    segments, (cell,) = volume(run, "segmentation"), edit.segments
    assert np.array_equal(raw_labels(own / "segments.raw"), segments)
    assert json.loads((own / "point.json").read_text())["segment_id"] == str(segments[8, 60, 80])
    for name in ("cell.ply", "cell.swc"):
        exported = neuroloom.export(run, str(cell), run.with_name(name))
        assert (own / name).read_bytes() == exported.read_bytes()
    assert cell in set(table(run, "cells").cell_id)
    assert (own / "report.html").read_bytes() == (run / "report.html").read_bytes()
    before = neuroloom.query(run, "FROM synapses", after_edit=edit.edit_id - 1).to_pylist()
    cells = set(edit.segments_before)
    expected = [str(s["synapse_id"]) for s in before if cells & {s["pre_id"], s["post_id"]}]
    fetched = json.loads((own / "synapses.json").read_text())
    assert sorted(row["synapse_id"] for row in fetched) == sorted(expected) != []
