"""Tables right after an edit is logged, against those that applying it gives."""

from contextlib import suppress

import numpy as np
import pytest

import neuroloom
from neuroloom.outputs.live.tables import LiveTables
from neuroloom.store.run import Run
from tests.support import table
from tests.synapse_detector.test_edited_synapses import edit_at_random

KEYS = {
    "segments": ["segment_id"],
    "synapses": ["synapse_id"],
    "connections": ["pre_id", "post_id"],
    "edits": ["edit_id"],
}
PROMISED = [
    *("synapse_id", "pre_id", "post_id", "x_nm", "y_nm", "z_nm", "score", "probability"),
    *("area_nm2", "contact_area_nm2", "direction_score", "bouton_id", "rescued", "accepted"),
    *("pre_supervoxel_id", "post_supervoxel_id", "pre_type", "post_type", "flipped"),
]


def rows_of(run, name, after=None):
    columns = ", ".join(PROMISED) if name == "synapses" else "*"
    sql = f"SELECT {columns} FROM {name} ORDER BY {', '.join(KEYS[name])}"
    return neuroloom.query(run, sql, after_edit=after).to_pylist()


def all_rows(run, after=None, names=KEYS):
    return {name: rows_of(run, name, after) for name in names}


def assert_same(found, expected):
    for name, rows in expected.items():
        assert found[name] == [pytest.approx(row) for row in rows], name


def last_edit(run):
    return LiveTables(Run.open(run)).state.edit_id


def judge_at_random(run, rng, candidates):
    with suppress(neuroloom.InputError):  # its partners may be one cell
        verdict = rng.choice(["accept", "reject"])
        neuroloom.mark_synapse(run, int(rng.choice(candidates)), verdict, apply=False)


def check_cell_by_cell(run, after):
    live, everything = LiveTables(Run.open(run), after), rows_of(run, "synapses", after)
    for cell in {row["pre_id"] for row in everything}:
        own = [row for row in everything if cell in (row["pre_id"], row["post_id"])]
        assert live.synapses_of([cell]).select(PROMISED).to_pylist() == own
    for row in everything[:3]:
        assert row.items() <= live.synapse(row["synapse_id"]).items()


@pytest.mark.parametrize("seed", range(2))
def test_live_tables_equal_the_applied_ones_at_every_edit(seed, copied):
    rng, true = np.random.default_rng(seed), table(copied, "synapses")
    base_ids = table(copied, "candidates").synapse_id
    applied = {last_edit(copied): all_rows(copied)}
    for _ in range(3):
        for _ in range(5):
            edit_at_random(copied, rng, true, apply=False)
            judge_at_random(copied, rng, true.synapse_id if rng.random() < 0.6 else base_ids)
        live = all_rows(copied)
        check_cell_by_cell(copied, None)
        neuroloom.apply_edits(copied)
        applied[last_edit(copied)] = all_rows(copied)
        assert_same(live, applied[last_edit(copied)])
    assert len({repr(state["connections"]) for state in applied.values()}) > 2
    for edit_id, expected in applied.items():
        assert_same(all_rows(copied, edit_id), expected)
        check_cell_by_cell(copied, edit_id)
