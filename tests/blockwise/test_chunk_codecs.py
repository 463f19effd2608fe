"""Our own encoder and decoders of chunks, against TensorStore's."""

import gzip

import imagecodecs
import numpy as np
import pytest
import tensorstore as ts

from neuroloom.core.boxes import Box, triple
from neuroloom.store import (
    chunk_reading,
    label_decoding,
    label_encoding,
    png_decoding,
    png_encoding,
)
from neuroloom.store.manifest import Input, Manifest
from neuroloom.store.run import Run
from neuroloom.store.volume_creation import create_volume

BLOCK = (8, 8, 8)


def random_labels(random, shape, dtype="uint64"):
    """Runs of labels, so few or so many that every number of bits occurs."""
    ids = random.integers(0, np.iinfo(dtype).max, random.choice([1, 2, 3, 9, 200, 9999]), dtype)
    runs = random.choice(ids, np.prod(shape)).repeat(random.choice([1, 5, 300]))
    return runs[: np.prod(shape)].reshape(shape)


def by_tensorstore(labels):
    scale = {"key": "s", "size": labels.shape[::-1], "chunk_size": labels.shape[::-1]}
    scale |= {"resolution": (1, 1, 1), "encoding": "compressed_segmentation"}
    spec = {
        "driver": "neuroglancer_precomputed",
        "kvstore": "memory://",
        "multiscale_metadata": {"type": "segmentation", "num_channels": 1},
        "scale_metadata": scale | {"compressed_segmentation_block_size": BLOCK},
    }
    store = ts.open(spec, create=True, dtype=labels.dtype).result()
    store.T.write(labels[None]).result()
    return store.kvstore["s/" + "_".join(f"0-{side}" for side in labels.shape[::-1])]


@pytest.mark.parametrize("seed", range(40))
def test_labels_are_encoded_as_tensorstore_does(seed):
    random = np.random.default_rng(seed)
    labels = random_labels(random, random.integers(1, 30, 3), ("uint64", "uint32")[seed % 2])
    assert label_encoding.encoded(labels, BLOCK) == by_tensorstore(labels)


@pytest.mark.parametrize("spread", [0, 4, 20, 1000])
@pytest.mark.parametrize("shape", [(16, 128, 128), (3, 151, 150), (700, 100, 1)])
def test_libpng_reads_the_image(shape, spread):
    pixels = np.random.default_rng(0).normal(128, spread, shape).astype(int).astype(np.uint8)
    content, rows = png_encoding.encoded(pixels), pixels.reshape(-1, shape[2])
    assert np.array_equal(imagecodecs.png_decode(content), rows)
    assert np.array_equal(png_decoding.decoded(content, shape), pixels)
    assert len(content) < 1.1 * len(png_encoding._by_libpng(rows))


def test_no_code_is_too_long_and_none_is_left_unused():
    counts = np.zeros(257, np.int64)
    counts[:40] = 1.62 ** np.arange(40)  # the deepest tree there is
    lengths = png_encoding._code_lengths(counts)
    assert lengths.max() <= 15
    assert (0.5**lengths).sum() == 1


def stored(root, random, kind):
    geometry = {"size": (70, 45, 21), "block_size": (32, 32, 8), "voxel_offset": (-5, 7, 3)}
    run = Run(root, Manifest(source=Input(path="", fingerprint=""), **geometry))
    shape = run.frame.box.shape
    values = random.integers(256, size=shape, dtype=np.uint8)
    values = values if kind == "image" else random_labels(random, shape)
    create_volume(run, kind, [run.frame], values.dtype, kind=kind)
    for block in run.grid:
        run.volume(kind).write(block, values[block.slices(run.frame.box)])
    return run, values


@pytest.mark.parametrize("kind", ["image", "segmentation"])
@pytest.mark.parametrize("seed", range(6))
def test_any_box_is_read_at_any_stride(tmp_path, seed, kind):
    random = np.random.default_rng(seed)
    run, values = stored(tmp_path, random, kind)
    reader, whole = run.volume(kind)._reader, run.frame.box
    for _ in range(10):
        corners = np.sort(random.integers(whole.start, whole.stop, (2, 3)), axis=0)
        box = Box(triple(corners[0]), triple(corners[1] + 1))
        every = triple(random.choice([1, 2, 3, 19], 3))
        wanted = values[box.slices(whole)][:: every[0], :: every[1], :: every[2]]
        assert np.array_equal(reader.read_ahead(box, every)(), wanted)
    if kind == "segmentation":
        voxels = random.integers(whole.shape, size=(500, 3))
        assert np.array_equal(reader.labels_at(voxels + whole.start), values[*voxels.T])


def test_a_rewritten_shard_is_not_read_from_the_cache(tmp_path):
    run, values = stored(tmp_path, np.random.default_rng(0), "image")
    volume, whole, block = run.volume("image"), run.frame.box, run.grid[0]
    volume.read(whole)
    values[block.slices(whole)] = 7
    volume.write(block, values[block.slices(whole)])
    assert np.array_equal(volume.read(whole), values)


def test_the_cache_drops_the_chunk_that_was_used_longest_ago(monkeypatch):
    monkeypatch.setattr(chunk_reading, "CACHE_BYTES", 25)
    cache, chunk = chunk_reading.ChunkCache(), chunk_reading.Chunk(b"", np.zeros(10, np.uint8))
    for number in (0, 1, 1):
        cache.put(("s0", number), chunk)
    cache.get(("s0", 0))
    cache.put(("s0", 2), chunk)
    assert [cache.get(("s0", number)) is chunk for number in range(3)] == [True, False, True]


@pytest.mark.parametrize("kind", ["image", "segmentation"])
def test_a_damaged_or_lost_shard_is_an_error(tmp_path, kind):
    run, _ = stored(tmp_path, np.random.default_rng(0), kind)
    shard = min((tmp_path / kind / "s0").iterdir())
    content = bytearray(shard.read_bytes())
    content[80] ^= 255
    shard.write_bytes(content)
    with pytest.raises(
        ValueError, match=r"Error reading|Error decoding|DATA_LOSS|FAILED_PRE|INVALID_ARG"
    ):
        run.volume(kind).read(run.frame.box)
    shard.unlink()
    with pytest.raises(FileNotFoundError):
        run.volume(kind).read(run.frame.box)


def test_a_png_with_another_filter_is_declined():
    pixels = np.random.default_rng(0).integers(256, size=(3, 5, 7), dtype=np.uint8)
    other = imagecodecs.png_encode(pixels.reshape(15, 7), filter=imagecodecs.PNG.FILTER.UP)
    assert png_decoding.decoded(other, pixels.shape) is None
    assert np.array_equal(png_decoding.decoded(png_encoding.encoded(pixels), pixels.shape), pixels)


@pytest.mark.parametrize(("word", "value"), [(1, 2**24 - 1), (1, 3 << 24), (2, 2**32 - 1)])
def test_a_header_that_points_beyond_the_chunk_is_declined(word, value):
    labels = np.arange(512, dtype=np.uint64).reshape(BLOCK)
    words = np.frombuffer(label_encoding.encoded(labels, BLOCK), np.uint32).copy()
    words[word] = value
    words = label_decoding.inflated(gzip.compress(words.tobytes()), BLOCK, BLOCK)
    zeros, ones = np.zeros(3, int), np.ones(3, int)
    assert not label_decoding.paste(words, BLOCK, BLOCK, zeros, ones, labels, zeros, 8 * ones)
    assert not label_decoding.look_up(words, BLOCK, BLOCK, zeros[None], labels.ravel(), zeros[:1])
