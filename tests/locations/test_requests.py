"""The requests that a run makes of a bucket, each of which is paid for."""

from collections import Counter

import pytest

import neuroloom
from neuroloom.io.volumes.opening import open_checked
from tests.io.volume_files import chunked
from tests.support import VOXEL_SIZE


def counted(emulator, bucket, kind):
    own = (bucket.removeprefix("gs://"), kind)
    return Counter({key[2]: n for key, n in emulator.proxy.requests.items() if key[:2] == own})


def test_a_run_makes_about_the_estimated_requests_and_few_needless_ones(
    generated, emulator, bucket
):
    images, options = generated / "images.npy", {"voxel_size": VOXEL_SIZE, "aligned": True}
    neuroloom.run(images, f"{bucket}/run", workers=1, **options)
    made = {kind: counted(emulator, bucket, kind) for kind in ("writes", "listings", "reads")}
    totals = {kind: own.total() for kind, own in made.items()}
    assert neuroloom.info(images, **options).estimated_requests == pytest.approx(totals, rel=0.3)
    assert not [name for name in made["listings"] if name.endswith("tissue/info/")]
    steps = sum(name.endswith("record.json") for name in made["writes"])
    assert made["writes"]["run/run.json"] < steps / 2


def test_a_fingerprint_lists_the_input_once(emulator, bucket, tmp_path):
    chunked(tmp_path, "zarr")
    source = open_checked(emulator.upload(tmp_path, f"{bucket}/images.zarr"))
    before = counted(emulator, bucket, "listings")
    source.fingerprint()
    assert counted(emulator, bucket, "listings") - before == {"images.zarr/": 1}
