import numpy as np
import pytest
import torch

from neuroloom.core.boxes import Box
from neuroloom.core.frames import Frame
from neuroloom.models import inference
from neuroloom.models.batching import Batcher
from neuroloom.models.cards import load_model
from neuroloom.models.device import Backend
from neuroloom.models.inference import Predictor
from neuroloom.models.unet import UNet

CPU = Backend("cpu", torch.float32)


class Cramped:
    """Sums three neighbouring sections, on a device with room for so many voxels."""

    def __init__(self, room):
        self.room, self.asked = room, []

    def __call__(self, images):
        self.asked.append(len(images))
        if images.numel() > self.room:
            raise torch.OutOfMemoryError
        padded = torch.nn.functional.pad(images, (0, 0, 0, 0, 1, 1))
        return (padded[:, :, :-2] + images + padded[:, :, 2:]).to(torch.uint8)


def tiles_of(*depths):
    random = np.random.default_rng(0)
    return [random.integers(80, size=(depth, 2, 2)).astype(np.float32) for depth in depths]


def asked_for(tiles, room, voxels):
    network = Cramped(room)
    found = Batcher(network, CPU, 1, voxels).map(tiles)
    for tile, result in zip(tiles, found, strict=True):
        assert np.array_equal(result, Cramped(np.inf)(torch.tensor(tile)[None, None])[0])
    return network.asked


def test_tiles_of_one_shape_go_together_but_not_on_a_cpu():
    assert asked_for(tiles_of(5, 5, 5, 5, 4, 4), np.inf, 60) == [3, 1, 2]
    assert asked_for(tiles_of(5, 5), np.inf, None) == [1, 1]


def test_a_batch_that_does_not_fit_is_halved_and_stays_so():
    assert asked_for(tiles_of(*[5] * 12), 50, 160) == [8, 4, 2, 2, 2, 2, 2, 2]


@pytest.mark.parametrize("depth", range(4, 24, 3))
def test_a_tile_that_does_not_fit_goes_in_parts_with_the_same_result(depth):
    assert len(asked_for(tiles_of(depth), 12, 0)) > 2


def test_a_device_without_any_room_says_so_and_may_be_tried_again():
    network = Cramped(0)
    batcher = Batcher(network, CPU, 1)
    with pytest.raises(MemoryError, match="fewer workers"):
        list(batcher.map(tiles_of(9)))
    network.room, network.asked = np.inf, []
    list(batcher.map(tiles_of(9)))
    assert network.asked == [1]


@pytest.mark.parametrize("kind", ["segmenter", "synapses"])
def test_batches_and_a_lack_of_memory_leave_the_prediction_alone(kind, monkeypatch):
    image = np.random.default_rng(0).normal(size=(40, 16, 60)).astype(np.float32)
    frame, shapes, packed = Frame(Box.of_shape(image.shape), (30, 6, 6)), [], UNet.packed

    def predicted(predictor):
        return predictor.predict(lambda box: image[box.slices()], frame, frame.box).astype(int)

    def cramped(self, images):
        shapes.append(images.shape)
        if images.numel() > room:
            raise torch.AcceleratorError("CUDA error: out of memory")
        return packed(self, images)

    monkeypatch.setattr(inference, "TILE", (64, 16, 30))
    expected = predicted(Predictor(load_model(None, kind), 3, CPU))
    monkeypatch.setattr(inference, "Batcher", lambda *given: Batcher(*given, voxels=10**6))
    predictor = Predictor(load_model(None, kind), 3, CPU)
    predictor._encoder = None  # as on a GPU, which takes whole batches
    monkeypatch.setattr(UNet, "packed", cramped)
    for room in (10**6, 30_000):  # noqa: B007
        assert np.abs(predicted(predictor) - expected).max() <= 1
    assert shapes[0][0] == 2
    assert shapes[-1][2] < 40
