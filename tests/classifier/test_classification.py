from collections import Counter

import numpy as np
import pandas as pd
import pytest

import neuroloom
from neuroloom.classifier.compartments import Segment, compartment
from neuroloom.classifier.config import ClassifyConfig
from neuroloom.classifier.dendrites import DendriteFeatures, measure_dendrite
from neuroloom.classifier.ei import cell_type
from neuroloom.core.skeletons import Skeleton
from neuroloom.models.cards import load_model
from neuroloom.storage.runs import Run
from tests.support import run_on_labels, table, volume

THIN = {"volume_nm3": 5e7, "cable_nm": 5000, "radius_nm": 50}
THICK = {"volume_nm3": 2e9, "cable_nm": 5000, "radius_nm": 350}


@pytest.mark.parametrize(
    ("segment", "expected"),
    [
        (Segment(0, 2, 1e7), ("axon", "synapses")),
        (Segment(9, 1, **THICK), ("dendrite", "synapses and calibre")),
        (Segment(0, 0, **THIN), ("axon", "calibre")),
        (Segment(1, 0, **THIN), ("dendrite", "synapses")),
        (Segment(0, 0, **THIN | {"volume_nm3": 9e8}), (None, None)),
        (Segment(0, 0, **THICK), (None, None)),
        (Segment(0, 1, **THICK), (None, None)),
        (Segment(2, 2, 1e7), (None, None)),
        (Segment(9, 0, **THICK, has_soma=True), (None, None)),
    ],
)
def test_compartments(segment, expected):
    assert compartment(segment, ClassifyConfig()) == expected


def test_planted_axons_and_dendrites_reach_the_table_and_the_swc_files(finished, tissue):
    result, cells = volume(finished, "segmentation"), table(finished, "cells").set_index("cell_id")
    assert cells.type.isna().all()
    for synapse in tissue.synapses:
        for label, name, code in ((synapse.pre_id, "axon", 2), (synapse.post_id, "dendrite", 3)):
            ((cell_id, _),) = Counter(result[tissue.labels == label].tolist()).most_common(1)
            assert cells.compartment[cell_id] == name
            assert set(np.loadtxt(finished / "cells" / f"{cell_id}.swc")[:, 1]) == {code}


def test_planted_densities_are_measured():
    points = [(x, 0, 0) for x in range(0, 20_001, 100)]
    parents, radii = list(range(-1, 200)), [300] * 201
    for node in range(20, 181, 16):
        for step in range(1, 16):
            parents.append(node if step == 1 else len(points) - 1)
            points.append((node * 100, step * 100, 0))
            radii.append(60)
    skeleton = Skeleton(
        np.array(points, np.float32), np.array(radii, np.float32), np.array(parents)
    )
    on_heads = [(node * 100, 1550, 0) for node in range(20, 181, 16)]
    inputs = np.array([*on_heads, *[(x, -310, 0) for x in (2000, 9000, 9500, 15000)]], float)
    assert measure_dendrite(skeleton, inputs, 15_000) == DendriteFeatures(11 / 20, 4 / 20)
    assert measure_dendrite(skeleton, inputs, 25_000) is None


def test_a_long_spiny_dendrite_is_excitatory_and_a_smooth_one_inhibitory(tmp_path):
    labels = np.zeros((14, 70, 400), np.uint8)
    z, y = np.ogrid[:14, :70]
    labels[np.hypot(z - 7, y - 7) < 6], labels[np.hypot(z - 7, y - 60) < 6] = 1, 2
    for x in range(25, 390, 25):
        labels[6:9, 7:36, x : x + 3] = 1
    out = run_on_labels(tmp_path, labels, [45, 45, 45], until="morphology")
    run = Run.open(out)
    sites = [(1, x, 36) for x in range(25, 390, 25)] + [(2, x, 66) for x in range(10, 390, 20)]
    rows = [
        {"pre_id": 9, "post_id": i, "x_nm": 45 * x, "y_nm": 45 * y, "z_nm": 340, "area_nm2": 1}
        for i, x, y in sites
    ]
    run.tables.write_rows("synapses", rows)
    neuroloom.run(
        tmp_path / "blank", out, aligned=True, segmentation=tmp_path / "labels.npy", workers=1
    )
    cells = table(out, "cells")
    assert cells.type.tolist() == ["excitatory", "inhibitory"]
    assert cells.spines_per_um.tolist() == pytest.approx([15 / 18, 0], abs=0.12)
    assert cells.shaft_synapses_per_um.tolist() == pytest.approx([0, 19 / 18], abs=0.12)


def test_the_ei_model_on_the_proofread_cells(data):
    cells, model = pd.read_csv(data / "cell-features/ei_proofread.csv"), load_model(None, "ei")
    called = [
        cell_type(DendriteFeatures(c.spine_density, c.syn_density_shaft), model)[0]
        for c in cells.itertuples()
    ]
    assert np.mean(cells.cell_type == called) >= 0.98
