import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import neuroloom
from neuroloom.pipeline.jobs import Job, write_job
from neuroloom.store.files import Files
from neuroloom.store.locks import locked
from tests.support import command, deep_point, results, run_on_labels, table, volume


def unlogged(run):
    return {name: digest for name, digest in results(run).items() if "edits" not in name}


def times(run):
    return {name: (run / name).stat().st_mtime_ns for name in results(run)}


def two_ends(run, segment):
    """A point, as x, y, z in voxels, near each end of a segment."""
    mask = volume(run, "segmentation") == segment
    voxels = np.argwhere(mask)
    order = voxels[:, np.ptp(voxels * [5, 1, 1], axis=0).argmax()].argsort()
    return [voxels[order[row]][::-1].tolist() for row in (len(order) // 10, -len(order) // 10)]


def test_a_merge_redoes_only_what_it_touches_and_equals_a_fresh_run(
    copied, finished, generated, options, tmp_path
):
    synapses, before = table(copied, "synapses"), times(copied)
    small = max(synapses.pre_id)
    kept = next(
        i for i in range(1, small) if i not in set(synapses.post_id[synapses.pre_id == small])
    )
    edit = neuroloom.merge_segments(copied, small, kept, author="ada")
    assert (edit.edit_id, edit.kind, edit.author, edit.segments) == (1, "merge", "ada", (kept,))
    old = volume(finished, "segmentation")
    assert np.array_equal(volume(copied, "segmentation"), np.where(old == small, kept, old))
    assert small not in {*table(copied, "synapses").pre_id, *table(copied, "cells").cell_id}
    assert (table(copied, "synapses").pre_id == kept).sum() >= (synapses.pre_id == small).sum()
    changed = {name for name, time in times(copied).items() if before.get(name) != time}
    chunks = [name for name in before if name.startswith("segmentation/s0")]
    assert 0 < len(changed.intersection(chunks)) < len(chunks)
    assert f"cells/{kept}.swc" in changed
    assert sum(name.startswith("cells/") for name in changed) < len(table(copied, "cells")) / 2
    fresh = tmp_path / "fresh"
    shutil.copytree(copied / "edits", fresh / "edits")
    neuroloom.run(generated / "images.npy", fresh, workers=1, **options)
    assert results(fresh) == results(copied)


def test_split_and_undo_restore_every_file_and_earlier_states_export(copied, finished, tmp_path):
    first, second = two_ends(copied, 1)
    edit = neuroloom.split_segment(copied, [first], [second], units="voxels")
    split = volume(copied, "segmentation")
    assert {split[*first[::-1]], split[*second[::-1]]} == set(edit.segments)
    assert edit.segments == (1, table(finished, "segments").segment_id.max() + 1)
    assert (copied / f"cells/{edit.segments[1]}.swc").exists()
    assert neuroloom.undo_edit(copied).undoes == 1
    assert unlogged(copied) == unlogged(finished)
    assert table(copied, "edits").kind.tolist() == ["split", "undo"]
    neuroloom.export(copied, "segmentation", tmp_path / "then.npy", after_edit=1)
    assert np.array_equal(np.load(tmp_path / "then.npy"), split)


def test_a_split_between_two_points_parts_two_merged_cells(copied, tissue, generated, options):
    reckless = {"agglomerate": {"score": "mean", "threshold": 0.001}}
    images = generated / "images.npy"
    neuroloom.run(images, copied, until="agglomerate", workers=1, settings=reckless, **options)
    largest = np.argsort(-np.bincount(tissue.labels[tissue.labels > 0].astype(int)))[:2]
    masks = [tissue.labels == label for label in largest]
    first, second = ([deep_point(mask)[::-1]] for mask in masks)
    neuroloom.split_segment(copied, first, second, units="voxels")
    result = volume(copied, "segmentation")
    for mask, (point,) in zip(masks, (first, second), strict=True):
        assert np.mean(result[mask] == result[point[::-1]]) > 0.9
    assert result[first[0][::-1]] != result[second[0][::-1]]


def test_output_that_lags_behind_the_log_is_not_passed_off(copied):
    neuroloom.merge_segments(copied, 1, 2, apply=False)
    with pytest.raises(neuroloom.InputError, match="not applied"):
        neuroloom.export(copied, "cells", copied.parent / "s.csv")
    assert "not applied" in neuroloom.status(copied).warnings[-1]
    assert not any("not applied" in warning for warning in neuroloom.apply_edits(copied).warnings)


def test_an_edit_during_an_export_or_a_servers_run_is_not_passed_over(copied, tmp_path):
    def edit(progress):
        if progress.total and not progress.done:
            neuroloom.merge_segments(copied, 1, 2)

    before = volume(copied, "segmentation")
    neuroloom.export(copied, "segmentation", tmp_path / "s.npy", progress=edit)
    assert np.array_equal(np.load(tmp_path / "s.npy"), before)
    assert not np.array_equal(volume(copied, "segmentation"), before)
    write_job(Files(copied), Job(request={}))
    with locked(copied), pytest.raises(neuroloom.InputError, match="Edit 2 is logged"):
        neuroloom.undo_edit(copied)


def test_an_undo_does_not_reverse_a_later_edit(copied):
    first, second = two_ends(copied, 1)
    split = neuroloom.split_segment(copied, [first], [second], units="voxels", apply=False)
    neuroloom.merge_segments(copied, *split.segments, apply=False)
    with pytest.raises(neuroloom.InputError, match="reversed edit 1"):
        neuroloom.undo_edit(copied, 1)


def test_an_early_edit_is_undone_under_later_ones(copied, finished):
    for a, b in ((1, 2), (3, 4), (1, 5)):
        neuroloom.merge_segments(copied, a, b, apply=False)
    neuroloom.undo_edit(copied, 2)
    old = volume(finished, "segmentation")
    assert np.array_equal(volume(copied, "segmentation"), np.where(np.isin(old, [2, 5]), 1, old))


def check_edits_at_once(run):
    def merge(segment):
        return neuroloom.merge_segments(run, segment, segment + 1, apply=segment % 3 == 0)

    with ThreadPoolExecutor(6) as pool:
        assert sorted(edit.edit_id for edit in pool.map(merge, range(1, 7))) == [1, 2, 3, 4, 5, 6]
    return neuroloom.apply_edits(run).counts["segments"]


def test_edits_at_once_lose_nothing(copied, finished):
    assert check_edits_at_once(copied) == len(table(finished, "segments")) - 6
    assert (
        len(
            set(
                volume(copied, "segmentation")[
                    np.isin(volume(finished, "segmentation"), range(1, 8))
                ]
            )
        )
        == 1
    )


def test_edits_at_once_in_a_bucket(bucket, emulator, generated, options):
    images = emulator.upload(generated / "images.npy", f"{bucket}/images.npy")
    before = neuroloom.run(images, f"{bucket}/run", until="agglomerate", workers=1, **options)
    assert check_edits_at_once(f"{bucket}/run") == before.counts["segments"] - 6


@pytest.mark.parametrize("step", ["segments", "trace-blocks", "join-cells", "cell-types"])
def test_an_interrupted_update_is_mended_by_the_next(step, copied, finished):
    def stop(progress):
        if progress.step == step and progress.seconds_left is not None:
            raise KeyboardInterrupt

    before = times(copied)
    with pytest.raises(KeyboardInterrupt):
        neuroloom.merge_segments(copied, 1, 2, progress=stop)
    neuroloom.undo_edit(copied)
    assert sum(before[name] == time for name, time in times(copied).items() if "cells/" in name) > 5
    assert {stage.state for stage in neuroloom.status(copied).stages.values()} == {"done"}
    assert unlogged(copied) == unlogged(finished)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        ("merge_segments", (1, 99_999), "no segment 99999"),
        ("merge_segments", (0, 2**70), "no segment 0"),
        ("merge_segments", (1, 1), "already"),
        ("merge_segments", (1, 2.0), "no exact id"),
        ("merge_segments", (1, (10, 10, 1e9)), "outside the volume"),
        ("merge_segments", (1, "1,2"), "not a point"),
        ("split_segment", ([(9, 9, 9)], [(9, 9, 9)]), "in one voxel"),
        ("split_segment", ([(9, 9, 9)], []), "each side"),
        ("split_segment", ([(9, 9, 9)], [(1500, 1300, 590)]), "Put them all in one"),
        ("undo_edit", (), "no edit to undo"),
        ("undo_edit", (7,), "no edit 7"),
    ],
)
def test_a_bad_edit_changes_nothing(function, arguments, message, copied):
    before = times(copied)
    with pytest.raises(neuroloom.InputError, match=message):
        getattr(neuroloom, function)(copied, *arguments)
    assert times(copied) == before
    assert neuroloom.list_edits(copied) == []


def test_another_setting_does_not_sweep_edits_away(copied, finished, generated, options):
    neuroloom.merge_segments(copied, 1, 2)
    edited, images = results(copied), generated / "images.npy"
    with pytest.raises(neuroloom.InputError, match="has been proofread"):
        neuroloom.run(images, copied, settings={"agglomerate.threshold": 0.9}, **options)
    shutil.rmtree(copied / "segmentation/s0")
    neuroloom.run(images, copied, workers=1, **options)
    assert results(copied) == edited
    shutil.move(copied / "edits", copied.parent / "aside")
    neuroloom.run(images, copied, workers=1, **options)
    assert results(copied) == results(finished)


def test_given_labels_keep_their_exact_ids_through_the_command_line(tmp_path):
    big = [2**64 - 1, 2**63 + 1]
    labels = np.repeat(np.array([big[0], big[0], big[1]], np.uint64), 12)
    run = run_on_labels(tmp_path, np.tile(labels, (4, 32, 1)), (8, 8, 40), until="agglomerate")
    merged = command("edit", run, "merge", big[1], "4,4,20", "--author", "<b>=x")
    assert merged.stdout.rstrip().endswith(f"gives {big[0]}"), merged.stderr
    assert "&lt;b&gt;=x" in (run / "report.html").read_text()
    sides = ["--first", "0,0,0", "--second", "35,0,0", "--units", "voxels"]
    assert command("edit", run, "split", *sides).returncode == 0
    assert np.array_equal(volume(run, "segmentation")[0, 0], labels)
    log = json.loads(command("edit", run, "log", "--json").stdout)
    assert [row["segments"] for row in log] == [[str(big[0])], [str(big[1]), str(big[0])]]
    assert neuroloom.status(run).stages["synapses"].state == "pending"
