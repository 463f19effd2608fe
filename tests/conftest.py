import os
import tempfile
from pathlib import Path

import pytest

from tests.support import SHARED, VOXEL_SIZE

# Nothing may read the user's own configuration, or probe a cloud's metadata address.
_HOME = tempfile.TemporaryDirectory(prefix="neuroloom-tests-")
Path(_HOME.name, "ray_bootstrap_config.yaml").write_text("{}\n")
os.environ |= {
    "HOME": _HOME.name,
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "NO_GCE_CHECK": "True",
    **dict.fromkeys(["GCE_METADATA_ROOT", "GCE_METADATA_HOST", "GCE_METADATA_IP"], "127.0.0.1:9"),
}
for _name in ("XDG_CONFIG_HOME", "NEUROLOOM_TOKEN"):
    os.environ.pop(_name, None)


@pytest.fixture(scope="session")
def data():
    if not SHARED.is_dir():
        pytest.skip(f"the reference data is not at {SHARED}; set NEUROLOOM_DATA to its folder")
    return SHARED


@pytest.fixture(scope="session")
def tissue():
    from neuroloom.synthetic.tissue import generate_tissue

    return generate_tissue((20, 224, 256), seed=1)


@pytest.fixture(scope="session")
def generated(tissue, tmp_path_factory):
    """The folder with the tissue's images.npy, labels.npy and synapses.csv."""
    folder = tmp_path_factory.mktemp("generated")
    tissue.save(folder)
    return folder


@pytest.fixture(scope="session")
def options():
    """Eight blocks, so that every kind of seam occurs."""
    return {"voxel_size": VOXEL_SIZE, "aligned": True, "block_size": "128x128x12"}


@pytest.fixture(scope="session")
def finished(generated, options, tmp_path_factory):
    """An undisturbed run in one process. Tests that change it take `copied`."""
    import neuroloom

    out = tmp_path_factory.mktemp("finished") / "run"
    neuroloom.run(generated / "images.npy", out, workers=1, **options)
    return out


@pytest.fixture
def copied(finished, tmp_path):
    import shutil

    return shutil.copytree(finished, tmp_path / "run")
