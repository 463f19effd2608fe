import cv2
import numpy as np
import pytest

import neuroloom
from neuroloom.evaluation.segmentation import overlaps, score_overlaps
from neuroloom.segmenter.examples import affinity_targets, open_borders
from neuroloom.segmenter.watershed import watershed
from tests.support import VOXEL_SIZE, table, volume


def voi(truth, run):
    return score_overlaps(overlaps(truth, volume(run, "segmentation"))).voi


def segment(folder, images, voxel_size=VOXEL_SIZE):
    np.save(folder / "images.npy", images)
    out = folder / "run"
    neuroloom.run(
        folder / "images.npy",
        out,
        voxel_size=voxel_size,
        aligned=True,
        until="agglomerate",
        workers=1,
    )
    return out


def test_on_true_affinities_no_supervoxel_crosses_a_border_or_a_section(tissue):
    labels = tissue.labels[:4].astype(np.int32)
    affinities = np.where(affinity_targets(open_borders(labels))[0][:3], 255, 1).astype(np.uint8)
    affinities[:, :, :, :10] = 0
    result = watershed(affinities, (30, 6, 6), 0.6, 60)
    assert not result[:, :, :10].any()
    assert result[:, :, 10:].all()
    assert (
        score_overlaps(overlaps(open_borders(labels)[..., 10:], result[..., 10:])).voi_merge < 0.02
    )
    assert not np.intersect1d(result[0], result[1])[1:].size


def test_each_object_has_one_id_across_blocks(finished, tissue, tmp_path):
    assert voi(tissue.labels, finished) < 0.35
    assert voi(tissue.labels, finished) == pytest.approx(
        voi(tissue.labels, segment(tmp_path, tissue.images)), abs=0.05
    )
    assert set(np.unique(volume(finished, "supervoxels") >> np.uint64(32))) == set(range(8))


def test_the_tables_describe_the_volumes(finished):
    supervoxels, segments = volume(finished, "supervoxels"), volume(finished, "segmentation")
    ids, voxels = np.unique(segments[segments > 0], return_counts=True)
    assert table(finished, "segments")[["segment_id", "voxels"]].values.T.tolist() == [
        list(ids),
        list(voxels),
    ]
    segment_of = table(finished, "supervoxels").set_index("supervoxel_id").segment_id
    assert np.array_equal(segment_of[supervoxels[segments > 0]], segments[segments > 0])
    merges = table(finished, "merges")
    assert len(merges) == len(segment_of) - len(ids)
    assert np.array_equal(segment_of[merges.supervoxel_a], segment_of[merges.supervoxel_b])


@pytest.mark.parametrize("pixel_nm", [4, 9])
def test_another_voxel_size_is_segmented_in_its_own_frame(pixel_nm, tissue, tmp_path):
    images, labels = (
        np.stack(
            [
                cv2.resize(s, None, fx=6 / pixel_nm, fy=6 / pixel_nm, interpolation=how)
                for s in array[:10]
            ]
        )
        for array, how in (
            (tissue.images, cv2.INTER_CUBIC),
            (tissue.labels, cv2.INTER_NEAREST_EXACT),
        )
    )
    assert voi(labels, segment(tmp_path, images, (pixel_nm, pixel_nm, 30))) < 0.5


def test_neurites_cross_a_black_section_but_black_margins_stay_background(tissue, tmp_path):
    images = tissue.images[:12].copy()
    images[6] = images[:, :, :30] = 0
    result = volume(segment(tmp_path, images), "segmentation")
    assert not result[:, :, :30].any()
    assert np.mean(result[4, :, 30:] == result[8, :, 30:]) > 0.7


def test_a_single_section_below_one_patch(tissue, tmp_path):
    assert volume(segment(tmp_path, tissue.images[:1, :37, :21]), "segmentation").all()
