import pkgutil
import tempfile

import numpy as np
import pyarrow.parquet as pq
import pytest

import neuroloom
from neuroloom.api.catalogue import OPERATIONS
from tests.support import volume


def test_an_array_gives_what_a_run_gives_and_leaves_nothing(tissue, tmp_path, monkeypatch):
    images = tissue.images[4:, 40:200, 96:]
    options = {"voxel_size": (6, 6, 30), "workers": 1, "settings": {"agglomerate.threshold": 0.6}}
    np.save(tmp_path / "images.npy", images)
    neuroloom.run(tmp_path / "images.npy", tmp_path / "run", aligned=True, **options)
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.chdir(scratch)
    found = neuroloom.segment(np.asfortranarray(images), **options)
    assert np.array_equal(found.labels, volume(tmp_path / "run", "segmentation"))
    assert found.synapses.equals(pq.read_table(tmp_path / "run/tables/synapses.parquet"))
    assert len(found.synapses)
    assert found.warnings == neuroloom.status(tmp_path / "run").warnings
    assert not list(scratch.glob("neuroloom-array-*"))


@pytest.mark.parametrize(
    "array", [np.ones((9, 9)), np.ones((0, 9, 9)), np.ones((4, 9, 9), bool), "a.npy", [[1], [1, 2]]]
)
def test_what_is_no_volume_is_refused(array):
    with pytest.raises(neuroloom.InputError, match="The array"):
        neuroloom.segment(array, voxel_size=(6, 6, 30))


def test_no_operation_has_the_name_of_a_module():
    """Importing that module would replace the function in the package."""
    assert not {module.name for module in pkgutil.iter_modules(neuroloom.__path__)} & {*OPERATIONS}
