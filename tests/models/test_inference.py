import numpy as np
import pytest
import torch

from neuroloom import InputError
from neuroloom.core.boxes import Box
from neuroloom.core.frames import Frame
from neuroloom.models import device, inference
from neuroloom.models.cards import SHIPPED, load_model
from neuroloom.models.device import Backend
from neuroloom.models.fused import fuse
from neuroloom.models.inference import Predictor
from neuroloom.models.quantized import QuantizedEncoder
from neuroloom.models.resampling import Resampling
from neuroloom.models.slabs import encoder_for, packed_slabs
from neuroloom.models.unet import Conv, network_of

FP32 = Backend("cpu", torch.float32)
CORTEX_MODEL = str(SHIPPED / "segmenter-cortex.safetensors")


@pytest.fixture(scope="module")
def model():
    return load_model(None, "segmenter")


@pytest.fixture(scope="module")
def image(tissue):
    return ((tissue.images - tissue.images.mean()) / tissue.images.std()).astype(np.float32)


def predict(model, image, voxel_nm=(30, 6, 6), start=(0, 0, 0)):
    frame = Frame(Box.of_shape(image.shape, start), voxel_nm)
    read = lambda box: image[box.slices(frame.box)]  # noqa: E731
    return Predictor(model, 3, FP32).predict(read, frame, frame.box).astype(float)


def test_the_fused_network_equals_plain_3d_convolutions(model, image, monkeypatch):
    crop = image[:6, :64, :80]
    fused = Predictor(model, 3, FP32).probabilities(crop)
    monkeypatch.delattr(Conv, "forward")
    with torch.no_grad():
        plain = network_of(model)(torch.tensor(crop)[None, None])[0, :3].sigmoid().numpy()
    assert np.abs(fused - 255 * plain).max() < 0.51


def test_bf16_stays_close_to_fp32(model, image):
    exact, half = (
        Predictor(model, 3, Backend("cpu", dtype)).probabilities(image[:4, :48, :48])
        for dtype in (torch.float32, torch.bfloat16)
    )
    assert 0 < np.abs(exact.astype(int) - half).mean() < 2


@pytest.mark.parametrize("depth", [1, 8, 9, 19])
def test_slabs_give_what_the_whole_tile_gives(depth, model, image):
    network = network_of(model)
    fused, tile = fuse(network, FP32, 3), torch.tensor(image[:depth, :32, :48])[None, None]
    with torch.inference_mode():
        slabs = list(
            packed_slabs(fused, encoder_for(network, fused, FP32, may_quantize=True), tile)
        )
        assert torch.allclose(torch.cat(slabs, 2), fused.packed(tile), atol=1e-4)


@pytest.mark.skipif(not device.cpu_has_vnni(), reason="this CPU has no VNNI")
@pytest.mark.parametrize("file", [None, str(SHIPPED / "synapses-cortex.safetensors")])
def test_the_encoder_in_bytes_stays_close_to_fp32(file, image):
    model, crop = load_model(file, "synapses"), image[:10, :96, :96]
    in_bytes = Predictor(model, 3, Backend("cpu", torch.bfloat16))
    assert isinstance(in_bytes._encoder, QuantizedEncoder)
    exact = Predictor(model, 3, FP32).probabilities(crop).astype(int)
    assert np.abs(exact - in_bytes.probabilities(crop)).mean() < 1.5


def test_a_model_whose_features_outgrow_a_byte_keeps_its_floats(model):
    network, half = network_of(model), Backend("cpu", torch.bfloat16)
    network.down[0][0].norm.running_var /= 10**4
    encoder = encoder_for(network, fuse(network, half, 3), half, may_quantize=True)
    assert not isinstance(encoder, QuantizedEncoder)


@pytest.mark.parametrize(("native", "dtype"), [(True, torch.bfloat16), (False, torch.float32)])
def test_bf16_is_chosen_only_where_the_cpu_has_it_and_is_let(native, dtype, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(device, "cpu_has_bf16", lambda: native)
    monkeypatch.delenv("NEUROLOOM_FP32", raising=False)
    assert device.best_backend() == Backend("cpu", dtype)
    monkeypatch.setenv("NEUROLOOM_FP32", "1")
    assert device.best_backend() == FP32


def test_tiles_leave_no_seams_whatever_the_offset(image, monkeypatch):
    # The default model is unsure of generated tissue, and so reacts to context beyond the overlap.
    model, crop = load_model(CORTEX_MODEL, "segmenter"), image[:, :150, :203]
    whole = predict(model, crop)
    monkeypatch.setattr(inference, "TILE", (10, 100, 110))
    difference = np.abs(predict(model, crop, start=(5, -3, 77)) - whole)
    assert difference.mean() < 0.5
    assert np.quantile(difference, 0.999) < 25


# The default model reads thin sections as they are, and the cortex model averages them.
@pytest.mark.parametrize(("file", "thinner"), [(None, 1), (CORTEX_MODEL, 3)])
def test_finer_images_are_resampled_and_come_back_in_their_own_frame(file, thinner, image):
    model, crop = load_model(file, "segmenter"), image[:8, :96, :112]
    fine = crop.repeat(thinner, axis=0).repeat(2, axis=2)
    result = predict(model, fine, (30 / thinner, 6, 3))
    assert result.shape == (3, *fine.shape)
    back = result[:, thinner // 2 :: thinner].reshape(3, *crop.shape, 2).mean(axis=-1)
    assert np.abs(back - predict(model, crop)).mean() < 3


@pytest.mark.parametrize("ratio", [0.37, 0.75, 1.5, 2.6])
def test_resampling_moves_nothing(ratio):
    held, wanted = (
        Box((0, 0, 10), (1, 1, 90)),
        Box((0, 0, int(20 / ratio)), (1, 1, int(80 / ratio))),
    )
    positions = (np.arange(10, 90, dtype=np.float32) + 0.5)[None, None]
    resampled = Resampling((1, 1, ratio)).to_model(positions, held, wanted)[0, 0]
    expected = (np.arange(wanted.start[2], wanted.stop[2]) + 0.5) * ratio
    assert resampled == pytest.approx(expected, abs=0.1)


def test_a_voxel_size_far_from_the_models_is_refused(model):
    with pytest.raises(InputError, match="too far"):
        Resampling.between((500, 500, 500), model)


def test_fused_kernels_that_compute_something_else_are_not_used(model, image, monkeypatch):
    crop = image[:4, :48, :48]
    expected, real = (
        Predictor(model, 3, FP32).probabilities(crop),
        torch.ops.mkldnn._convolution_pointwise,
    )
    monkeypatch.setattr(torch.ops.mkldnn, "_convolution_pointwise", lambda *given: 2 * real(*given))
    assert np.abs(Predictor(model, 3, FP32).probabilities(crop) - expected.astype(int)).max() <= 1
