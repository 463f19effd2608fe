import pandas as pd
import pytest

import neuroloom
from neuroloom.io.swc import swc_text
from neuroloom.neurons.anatomy import Part
from neuroloom.store.run import Run
from tests.morphology.planting import drawn
from tests.morphology.test_rules import ERRORS
from tests.support import deep_point, volume
from tests.viewer.driving import BIG, HOSTILE


@pytest.fixture(autouse=True)
def no_catching_up(monkeypatch):
    """Whatever a test then sees comes from the log. Calling the result lets the work begin."""
    for name in ("PAUSE_SECONDS", "LONGEST_WAIT_SECONDS"):
        monkeypatch.setattr(f"neuroloom.proofreading.catching_up.{name}", 3600)
    return monkeypatch.undo


@pytest.fixture(scope="session")
def points(finished):
    """A point deep inside each of the largest segments, by id."""
    labels, frame = volume(finished, "segmentation"), Run.open(finished).frame
    return {n: frame.centres_nm(deep_point(labels == n))[::-1].tolist() for n in range(1, 7)}


@pytest.fixture(scope="session")
def from_files(tmp_path_factory):
    """A cell with a foreign axon, which a rule suggests to cut, and its partner."""
    folder = tmp_path_factory.mktemp("viewed")
    neuron = drawn(
        (-1, (0, 90, 0), 90, Part.AXON, 0, 4),
        *[(p + (p >= 0), *rest) for p, *rest in ERRORS["axon_on_dendrite"][0]],
    )
    (folder / f"{BIG}.swc").write_text(swc_text(neuron))
    (folder / f"{BIG + 1}.swc").write_text("1 1 -40 40 0 5 -1\n2 3 -20 40 0 1 1\n")
    sends = neuron.synapses["is_pre"]
    ids = {"pre": [BIG if s else 1 for s in sends], "post": [BIG + 1 if s else BIG for s in sends]}
    rows = pd.DataFrame(neuron.synapses["point_nm"], columns=["x_nm", "y_nm", "z_nm"]).assign(**ids)
    rows.to_csv(folder / "synapses.csv", index=False)
    (folder / "cells.csv").write_text(f"cell_id,type\n{BIG},{HOSTILE}\n")
    neuroloom.cells(
        [folder / f"{cell}.swc" for cell in (BIG, BIG + 1)],
        folder / "run",
        units="um",
        synapses=folder / "synapses.csv",
        cells=folder / "cells.csv",
        settings={"morphology": {"proofread": "suggest"}},
        workers=1,
    )
    return folder / "run"
