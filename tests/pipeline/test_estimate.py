"""What `info` says that a run will take."""

import numpy as np
import pytest
from typer.testing import CliRunner

import neuroloom
from benchmarks.large_run import mirrored, weighed
from neuroloom.cli.main import app
from neuroloom.core.boxes import Box
from neuroloom.core.frames import Frame
from neuroloom.pipeline.estimate.sample import shipped_sample

OPTIONS = {"voxel_size": "6x6x30", "aligned": True}


def test_bytes_and_files_are_those_of_a_run_on_other_real_sections(data, tmp_path):
    images = mirrored(data / "cortex-train/images", tmp_path / "images", 2**24, 1)
    found = neuroloom.info(images, **OPTIONS)
    neuroloom.run(images, tmp_path / "run", workers=1, **OPTIONS)
    size, files = weighed(tmp_path / "run")
    assert found.estimated_final_bytes == pytest.approx(size, rel=0.15)
    # These 16 sections cut their neurites into more cells than the estimate expects.
    assert found.estimated_final_files == pytest.approx(files, rel=0.25)
    assert found.estimated_disk_bytes > found.estimated_final_bytes


def test_the_bytes_follow_how_well_the_images_compress(tmp_path):
    def estimated(greys):
        pixels = np.random.default_rng(0).integers(greys, size=(8, 512, 512), dtype=np.uint8)
        np.save(tmp_path / "images.npy", pixels)
        return neuroloom.info(tmp_path / "images.npy", **OPTIONS).estimated_final_bytes

    # Noise takes a byte a voxel, and a quarter of a byte more in the coarser scales.
    assert (estimated(256) - estimated(1)) / (8 * 512 * 512) == pytest.approx(1.25, abs=0.1)


@pytest.mark.parametrize(("faces", "times"), [("000", 9), ("100", 5), ("200", 1), ("022", 9)])
def test_a_segment_that_continues_is_not_counted_again(faces, times):
    sample = shipped_sample().model_copy(update={"segments_by_faces": {faces: 7}})
    deeper = Box.of_shape((9 * sample.shape[0], *sample.shape[1:]))
    assert sample.segments_in(Frame(deeper, sample.voxel_nm)) == pytest.approx(times)


def test_the_costs_are_the_amounts_at_the_given_prices(generated):
    prices = {"gb_month": 1000, "1000_writes": 1000, "1000_listings": 2000, "1000_reads": 0}
    found = neuroloom.info(generated / "images.npy", prices=prices | {"gpu_hour": 3}, **OPTIONS)
    requests, hours = found.estimated_requests, found.estimated_hours
    assert 0 < hours["gpu"] < hours["processor_beside_gpus"] < hours["processor_without_gpus"]
    assert found.estimated_costs == pytest.approx(
        {
            "storage_per_month": found.estimated_final_bytes / 1e6,
            "requests": requests["writes"] + 2 * requests["listings"],
            "computing_without_gpus": 0.05 * hours["processor_without_gpus"],
            "computing_with_gpus": 0.05 * hours["processor_beside_gpus"] + 3 * hours["gpu"],
        }
    )


def test_the_command_prints_the_prices_and_the_assumptions(generated):
    words = ["info", str(generated / "images.npy"), "--price", "gpu_hour=2.5"]
    text = CliRunner().invoke(app, words).stdout
    for part in ("gpu_hour=2.5", "a month for storage", "examples", "taken to be 6x6x30 nm"):
        assert part in text


@pytest.mark.parametrize("price", [{"gpu": 1}, {"gpu_hour": -1}, {"gpu_hour": "much"}])
def test_a_wrong_price_is_refused(price, generated):
    with pytest.raises(neuroloom.InputError, match="gpu_hour"):
        neuroloom.info(generated / "images.npy", prices=price)
