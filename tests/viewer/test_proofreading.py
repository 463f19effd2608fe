"""One proofreader at work in the page. Stored outputs do not catch up meanwhile."""

import json
import math
import re
import shutil

import numpy as np
import pyarrow as pa
import pytest

import neuroloom
from neuroloom.neurons.cuts import Suggestion
from neuroloom.store.neurons import read_neuron
from neuroloom.store.run import Run
from neuroloom.viewer.session import view
from tests.support import table, volume
from tests.viewer.driving import BIG, HOSTILE, driven

GREEN, CYAN, MAGENTA, BLUE = (0, 255, 0), (0, 255, 255), (255, 0, 255), (61, 139, 255)
TEAL = (0, 150, 136)
SECTION, IN_3D = 0, 1


def logged(run):
    return [(e.kind, e.mark or e.undoes, e.author) for e in neuroloom.list_edits(run) if e.time]


def last_id(run):
    return neuroloom.list_edits(run)[-1].edit_id


def area(user):
    """Of what is drawn in colour in 3-D, in pixels."""
    return (np.ptp(user.pixels(IN_3D), axis=2) > 30).sum()


def test_a_merge_and_a_split_are_drawn_before_anything_is_rewritten(copied, points):
    stored = volume(copied, "segmentation")
    with view(copied, author="Ada") as viewer, driven(viewer) as user:
        user.point_at(points[2], segment=2)
        user.until(lambda: len(np.unique(user.pixels()[..., 1])) > 100)
        user.select(1)
        user.until(lambda: user.page.evaluate("viewer.isReady()") and area(user))
        alone, own = area(user), user.tint()

        user.point_at(points[1], segment=1)
        user.press("m", "Merge 1 with")
        user.point_at(points[2], segment=2)
        user.select(2)
        user.press("m", ": merge of 1 and 2, which gives 1.")
        merge = last_id(copied)
        assert user.selected() == {1}
        user.point_at(points[2], segment=1)
        user.until(lambda: np.abs(user.tint() - own).max() > 8 and area(user) > 1.05 * alone)
        user.shows("lag", "1 edit behind")

        user.press("c", "at least one point")
        for cell, name, answer in [(1, "red", "1 red and 0"), (2, "blue", "Cell 1 parts into")]:
            user.page.click(f"text=add a {name} point")
            user.point_at(points[cell], segment=1)
            user.page.mouse.click(*user.middle())
            user.says(answer)
        user.page.mouse.move(0, 0)
        user.until(lambda: min(user.tinted(c, IN_3D) for c in (0, 2)) > 500)
        user.until(lambda: user.tinted(2, SECTION) > 500)
        assert last_id(copied) == merge
        user.press("c", ": split of 1, which gives 1 and ")
        (part,) = user.selected() - {1}
        user.point_at(points[2], segment=part)

        user.page.locator("#log .edit", has_text="merge of 1 and 2").get_by_text("Show").click()
        user.says(f"after edit {merge}")
        user.point_at(points[2], segment=1)
        assert user.selected() == {1}
        user.press("u", "Return to edit")
        user.page.click("#past button")
        user.point_at(points[2], segment=part)
        user.press("u", f"undo of edit {merge + 1} on 1 and {part}, which gives 1")
        user.point_at(points[2], segment=1)
    assert np.array_equal(volume(copied, "segmentation"), stored)
    assert [edit[:2] for edit in logged(copied)] == [
        ("merge", None),
        ("split", None),
        ("undo", merge + 1),
    ]


def test_a_merge_is_made_with_the_mouse_and_an_older_edit_is_undone_from_the_log(copied, points):
    with view(copied, author="Ada\N{NO-BREAK SPACE}Byron") as viewer, driven(viewer) as user:
        user.point_at(points[1], segment=1)
        user.press("m", "Merge 1 with")
        user.press("j", "uggest")
        user.point_at(points[2], segment=2)
        user.press("m", "Merge 2 with")
        user.page.keyboard.press("Escape")
        assert not logged(copied)

        user.page.click("text=Merge: one segment")
        for cell, answer in [(3, "Merge 3 with"), (4, "merge of 3 and 4")]:
            user.point_at(points[cell], segment=cell)
            user.page.mouse.click(*user.middle())
            user.says(answer)
        neuroloom.merge_segments(copied, 5, 6, author="Bob", apply=False)
        user.shows("log", "merge of 5 and 6, which gives 5, by Bob")
        user.page.locator("#log .edit", has_text="merge of 3 and 4").get_by_text("Undo").click()
        user.says("on 3, which gives 3 and 4")
        user.point_at(points[4], segment=4)
        user.point_at(points[6], segment=5)
        assert "merge of 3 and 4" in user.page.inner_text("#log .undone")


def test_the_lists_of_cells_and_of_partners_follow_the_edits(copied):
    cells = table(copied, "cells").sort_values("cable_nm", ascending=False)
    synapses = table(copied, "synapses")
    synapse = next(synapses.drop_duplicates(["pre_id", "post_id"], keep=False).itertuples())
    pre, post = synapse.pre_id, synapse.post_id
    longest, second = (row for row in cells[:2].itertuples())
    with view(copied) as viewer, driven(viewer) as user:
        rows = user.page.locator("#cells .rows button")
        user.shows("cells", "µm")
        assert rows.first.is_visible()
        texts = rows.first.locator("span").all_inner_texts()
        assert texts[1:] == [
            f"{longest.cable_nm / 1000:.1f} µm",
            *map(str, [longest.inputs, longest.outputs]),
        ]
        rows.nth(1).click()
        user.says(f"Cell {second.cell_id}.")
        assert user.selected() == {second.cell_id}
        position = user.page.evaluate("[...viewer.position.value]") * np.array([6, 6, 30])
        nodes = read_neuron(Run.open(copied), second.cell_id).nodes["point_nm"]
        assert np.linalg.norm(nodes - position, axis=1).min() < 1

        user.select(pre)
        user.page.mouse.move(1000, 5)
        user.press("p", f"connections of {pre}")
        partners = user.page.locator("#partners button")
        assert f"1 to {post}" in partners.all_inner_texts()
        user.point_at((synapse.x_nm, synapse.y_nm, synapse.z_nm), synapse=synapse.synapse_id)
        drawn = user.count(*CYAN)
        user.press("f", f"mark reject on {pre} and {post}")
        user.until(lambda: f"1 to {post}" not in partners.all_inner_texts())
        user.until(lambda: user.page.evaluate("viewer.isReady()") and user.count(*CYAN) <= drawn)

        kept = min({1, 2, 3} - {pre, post})
        (kept,) = neuroloom.merge_segments(copied, kept, pre, apply=False).segments
        assert kept != pre
        user.shows("partners", f"Synapses of {kept}")
        assert user.selected() == {kept}
        live = neuroloom.query(copied, "FROM synapses").to_pandas()
        wanted = ["…", str(sum(live.post_id == kept)), str(sum(live.pre_id == kept))]

        def listed():
            lines = (re.split(r"\n", text) for text in rows.all_inner_texts())
            return {int(first.split()[0]): rest for first, *rest in lines}

        user.until(lambda: listed()[kept] == wanted and pre not in listed())


def test_one_key_judges_a_suggestion_and_a_suggested_split_is_shown_first(copied, points):
    run = Run.open(copied)
    neuron = read_neuron(run, 1)
    branch = max(neuron.branches, key=lambda branch: branch.length_nm)
    node = (branch.nodes.start + branch.nodes.stop) // 2
    planted = [
        {"kind": "merge", "cell_id": 3, "other_id": 4, "node": 0, "other_node": 0},
        {"kind": "merge", "cell_id": 5, "other_id": 6, "node": 0, "other_node": 0},
        {"kind": "split", "cell_id": 1, "node": node},
    ]
    rows = []
    for number, row in enumerate(planted, 1):
        other = read_neuron(run, row.get("other_id", 1))
        ends = (other, 0) if row["kind"] == "merge" else None
        point = Suggestion(read_neuron(run, row["cell_id"]), row["node"], ends).point_nm
        row |= dict(zip(("x_nm", "y_nm", "z_nm"), point, strict=True))
        row["values"] = json.dumps({"gap_nm": math.dist(point, other.nodes["point_nm"][0])})
        rows.append(row | {"suggestion_id": number, "rule": "planted", "confidence": 1})
    schema = run.tables.read("suggestions").schema
    run.tables.write("suggestions", pa.Table.from_pylist(rows, schema))
    with view(copied, author="Ada") as viewer, driven(viewer) as user:
        user.press("g", "Press J")
        user.press("j", "Suggestion 1 of 3: merge 3 and 4")
        user.press("g", "which gives 3. Suggestion 1 of 2: merge 5 and 6")
        user.press("i", "dismiss on 5 and 6. Suggestion 1 of 1: split 1. Cell 1 parts into")
        user.until(lambda: min(user.tinted(c, IN_3D) for c in (0, 2)) > 200)
        sizes = list(map(float, re.findall(r"([\d.e-]+) µm³", user.page.inner_text("#status"))))
        assert len(logged(copied)) == 2
        user.press("g", "No edit is suggested")
    made = neuroloom.list_edits(copied)[-1]
    assert (made.kind, made.author) == ("split", "Ada")
    assert np.multiply(made.voxels, run.frame.voxel_nm3 / 1e9) == pytest.approx(sizes, rel=0.01)


def test_a_cell_from_a_file_is_marked_and_its_suggestion_judged(from_files, tmp_path):
    run = shutil.copytree(from_files, tmp_path / "run")
    sent = table(run, "synapses").query(f"pre_id == {BIG}")[:2]
    (true, false), places = sent.synapse_id, sent[["x_nm", "y_nm", "z_nm"]].to_numpy()
    with view(run, author=HOSTILE) as viewer, driven(viewer) as user:
        assert user.selected() == {BIG}
        user.until(lambda: user.count(*CYAN) and user.count(*MAGENTA) and user.count(*BLUE))
        assert not user.count(*GREEN)

        user.point_at((0, 45_000, 0), segment=BIG)
        user.press("y", "Point at a synapse")
        user.press("d", f"Edit 1: mark done on {BIG}")
        user.until(lambda: user.count(*GREEN) > 100)
        user.point_at(places[0], synapse=true)
        user.press("y", f"Edit 2: mark accept on {BIG} and {BIG + 1}")
        user.page.mouse.move(0, 0)
        user.until(lambda: user.count(*TEAL))
        user.point_at(places[1], synapse=false)
        user.press("f", "Edit 3: mark reject")
        user.page.select_option("#keys select", "cilium")
        user.point_at((0, 45_000, 0), segment=BIG)
        user.press("t", "Edit 4: mark cilium")

        user.page.evaluate("viewer.projectionOrientation.restoreState([0.3, 0.3, 0, 0.9])")
        user.page.evaluate("viewer.layerManager.getLayerByName('inputs').setVisible(false)")
        assert not user.count(0, 0, 255)
        user.press("j", f"Cell {BIG} keeps the red part")
        user.until(lambda: user.count(0, 0, 255) and user.count(255, 0, 0))
        user.press("g", f"Edit 5: split of {BIG}")
        assert user.selected() == {BIG}
        user.press("u", "Edit 6: undo of edit 5")
        user.press("j", "keeps the red part")
        user.press("i", "No edit is suggested")
        user.until(lambda: user.count(*CYAN) and not user.count(*MAGENTA))

        user.press("p", "2 of 2 connections")
        user.page.click(f"text=6 to {BIG + 1}")
        assert user.selected() == {BIG, BIG + 1}
        user.page.keyboard.press(";")
        user.until(lambda: "<img_src=x" in user.page.inner_text("#panel"))
        assert HOSTILE in user.page.inner_text("#log")
        assert not user.page.locator("img[src=x]").count()

    assert Run.open(run).edits.entries()[4].rule == table(run, "suggestions").rule.item()
    neuroloom.apply_edits(run)
    marks = [mark for _, mark, _ in logged(run)]
    assert marks == ["done", "accept", "reject", "cilium", None, 5, "dismiss"]
    synapses = table(run, "synapses").set_index("synapse_id")
    assert list(synapses.index[synapses.accepted.eq(True)]) == [true]
    assert false not in synapses.index
    assert table(run, "branches").query("done").compartment.tolist() == ["cilium"]
