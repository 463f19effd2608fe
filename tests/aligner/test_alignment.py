import cv2
import numpy as np
import pytest

import neuroloom
from neuroloom.core.rigid import Rigid
from tests.support import VOXEL_SIZE, table, volume


def displaced(sections, side, rng, shift_px, rotation_deg):
    """A window on each section, and the transform that would lay it back."""
    windows, answers = [], []
    for section in sections:
        answer = Rigid(rng.uniform(-1, 1) * rotation_deg, *rng.uniform(-1, 1, 2) * shift_px * 6)
        grid = np.dstack(np.meshgrid(*[np.arange(side) - (side - 1) / 2] * 2))
        source = answer.apply(grid * 6) / 6 + (np.array(section.shape[::-1]) - 1) / 2
        windows.append(cv2.remap(section, source.astype(np.float32), None, cv2.INTER_CUBIC))
        answers.append(answer)
    return np.stack(windows), answers


def align(folder, images, **options):
    np.save(folder / "images.npy", images)
    options = {"voxel_size": VOXEL_SIZE, "until": "align", "workers": 1, **options}
    status = neuroloom.run(folder / "images.npy", folder / "run", **options)
    rows = table(folder / "run", "sections")
    found = [Rigid(r.rotation_deg, r.shift_x_nm, r.shift_y_nm) for r in rows.itertuples()]
    return found, list(rows.status), status.warnings


def neighbour_errors_px(found, answers, side):
    probes = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) * side * 6 / 4
    placed = [a.inverse().then(f).apply(probes) for f, a in zip(found, answers, strict=True)]
    return np.linalg.norm(np.diff(placed, axis=0), axis=-1).mean(axis=1) / 6


def test_planted_shifts_and_rotations_are_recovered_to_a_fraction_of_a_pixel(tissue, tmp_path):
    images, answers = displaced([tissue.images[5]] * 10, 170, np.random.default_rng(0), 15, 2.5)
    found, statuses, _ = align(tmp_path, images, block_size="64x96x4")
    assert set(statuses) == {"ok"}
    assert neighbour_errors_px(found, answers, 170).max() < 0.3
    middle = volume(tmp_path / "run", "image")[:, 40:-40, 40:-40].reshape(10, -1)
    assert np.corrcoef(middle).min() > 0.9


def test_real_sections_are_aligned_across_a_black_and_a_noisy_one(data, tmp_path):
    rng = np.random.default_rng(0)
    files = sorted((data / "cortex-train/images").iterdir())[20:36]
    images, answers = displaced([cv2.imread(str(f), 0) for f in files], 768, rng, 30, 3)
    images[5], images[10] = 0, rng.integers(1, 255, (768, 768))
    found, statuses, warnings = align(tmp_path, images)
    bad = {z: status for z, status in enumerate(statuses) if status != "ok"}
    assert bad == {5: "blank", 10: "unmatched"}
    assert sum("z = 5." in warning or "z = 10." in warning for warning in warnings) == 2
    good = [z for z in range(16) if z not in bad]
    errors = neighbour_errors_px([found[z] for z in good], [answers[z] for z in good], 768)
    # The published alignment, which stands for the truth, is itself a pixel or two off.
    assert np.median(errors) < 2
    assert errors.max() < 6


def test_given_labels_follow_the_images_and_gain_no_id(tissue, tmp_path):
    shifts = np.random.default_rng(0).integers(0, 20, (8, 2))
    images, labels = (
        np.stack([array[5, y : y + 190, x : x + 210] for y, x in shifts])
        for array in (tissue.images, tissue.labels.astype(np.uint64) * np.uint64(2**56 + 1))
    )
    np.save(tmp_path / "labels.npy", labels)
    align(tmp_path, images, segmentation=tmp_path / "labels.npy", until="agglomerate")
    result = volume(tmp_path / "run", "segmentation")
    assert np.isin(result, labels).all()
    assert np.mean(result[:, 20:-20, 20:-20] == result[0, 20:-20, 20:-20]) > 0.99
    scores = neuroloom.evaluate(tmp_path / "run", labels=tmp_path / "labels.npy")
    assert scores.segmentation.voi == pytest.approx(0, abs=1e-9)
