import numpy as np
import pytest

import neuroloom
from neuroloom.core.boxes import Box
from neuroloom.core.frames import Frame
from neuroloom.storage.points import SynapsePoints
from neuroloom.synapse_detector.config import SynapsesConfig
from neuroloom.synapse_detector.examples import Zone, draw_zones
from neuroloom.synapse_detector.pairing import find_synapses
from tests.support import table, write_precomputed

VOXEL_NM = (30, 10, 12)
BIG = 2**63 + 5


@pytest.fixture
def contact():
    """Two cells that meet at x = 40, with a site on each side: 300 nm by 300 nm."""
    labels = np.full((20, 90, 80), BIG, np.uint64)
    labels[:, :, 40:] = 7
    sites = np.zeros((2, *labels.shape), np.uint8)
    sites[0, 5:15, 20:50, 36:40] = sites[1, 5:15, 20:50, 40:44] = 230
    return sites, labels


def find(sites, labels):
    return find_synapses(sites, labels, VOXEL_NM, SynapsesConfig())


def test_a_planted_synapse_has_its_partners_place_and_area(contact):
    sites, labels = contact
    (synapse,) = find(sites, labels)
    assert (synapse.pre_id, synapse.post_id) == (BIG, 7)
    assert synapse.point_nm == pytest.approx([285, 345, 474], abs=20)
    assert synapse.area_nm2 == pytest.approx(300 * 300, rel=0.1)
    assert synapse.score == pytest.approx(230 / 255)
    assert [(s.pre_id, s.post_id) for s in find(sites[::-1], labels)] == [(7, BIG)]


def test_one_bouton_may_have_two_targets(contact):
    sites, labels = contact
    labels[:, 35:, 40:] = 8
    assert sorted(s.post_id for s in find(sites, labels)) == [7, 8]


def test_a_long_site_takes_a_distant_second_bouton_but_not_a_split_one(contact):
    sites, labels = contact
    labels[:, 38:, :40] = 8
    assert [s.pre_id for s in find(sites, labels)] == [BIG]
    sites[1, 5:15, 20:90, 40:44] = sites[0, 5:15, 70:90, 36:40] = 230
    labels[:, 60:, :40] = 9
    assert sorted(s.pre_id for s in find(sites, labels)) == [9, BIG]


def test_sites_in_one_segment_or_far_apart_or_alone_are_no_synapse(contact):
    sites, labels = contact
    assert find(sites, labels * 0 + 1) == []
    assert find(np.stack([sites[0], np.roll(sites[1], 10, axis=2)]), labels) == []
    assert find(np.stack([sites[0], sites[1] * 0]), labels) == []


def test_training_zones_lie_on_their_own_side_and_unknown_points_are_no_negatives(contact):
    _, labels = contact
    points = np.array([[300, 200, 480], [300, 850, 100]], float)
    synapses = SynapsePoints(points, np.array([BIG, 0], np.uint64), np.array([7, 0], np.uint64))
    complete = np.ones(labels.shape, bool)
    complete[0] = False
    zones, drawn = draw_zones(
        Frame(Box.of_shape(labels.shape), VOXEL_NM), labels, synapses, complete
    )
    assert drawn == 1
    assert (set(labels[zones == Zone.PRE]), set(labels[zones == Zone.POST])) == ({BIG}, {7})
    assert zones[10, 85, 8] == zones[0, 0, 79] == Zone.UNKNOWN
    assert zones[10, 20, 70] == Zone.NONE


def test_the_shipped_model_finds_planted_synapses(finished, generated):
    truth = {"labels": generated / "labels.npy", "synapses": generated / "synapses.csv"}
    scores = neuroloom.evaluate(finished, **truth).synapses
    assert (scores.f1, scores.partner_accuracy) == (1, 1)
    counted = table(finished, "synapses").groupby(["pre_id", "post_id"]).size()
    assert table(finished, "connections").set_index(["pre_id", "post_id"]).synapses.equals(counted)


def test_seams_and_offsets_neither_double_nor_lose_nor_move_a_synapse(tissue, generated, tmp_path):
    first = tissue.synapses[0].voxel
    seams_through_it = [max(first[2], 32), max(first[1], 32), max(first[0], 4)]
    found = []
    for name, offset, block in (
        ("whole", (0, 0, 0), None),
        ("cut", (101, -33, 7), seams_through_it),
    ):
        images = write_precomputed(tmp_path / f"{name}-images", tissue.images, (6, 6, 30), offset)
        labels, out = generated / "labels.npy", tmp_path / name
        neuroloom.run(
            images,
            out,
            aligned=True,
            segmentation=labels,
            block_size=block,
            until="synapses",
            workers=1,
        )
        rows = table(out, "synapses").sort_values(["pre_id", "post_id", "z_nm"])
        rows[["x_nm", "y_nm", "z_nm"]] -= np.multiply(offset, (6, 6, 30))
        found.append(rows[["pre_id", "post_id", "x_nm", "y_nm", "z_nm"]].to_numpy())
    assert len(found[0]) == len(tissue.synapses)
    assert np.array_equal(found[0][:, :2], found[1][:, :2])
    assert found[1] == pytest.approx(found[0], abs=31)
