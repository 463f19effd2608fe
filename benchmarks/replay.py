"""Correct edits of one model's segmentation, replayed on another model's.

Usage: python -m benchmarks.replay VOLUME FOLDER [OLD_MODEL NEW_MODEL [SEED]]

VOLUME is `cortex-train` or `cortex-test`, with its published labels. The models are shipped
segmenters, by default `segmenter-fast` and `segmenter`. No person made the edits: they are drawn at
random from the errors that the labels show. Runs that FOLDER holds already are used again.
"""

import shutil
import sys
import time
from collections import Counter
from pathlib import Path

import fastremap
import h5py
import numpy as np
from scipy import ndimage

import neuroloom
from neuroloom.core.errors import InapplicableEditError
from neuroloom.core.overlaps import overlaps, score_overlaps
from neuroloom.models.cards import SHIPPED
from neuroloom.proofreading.editor import open_editor
from neuroloom.store.edit_state import state_of
from neuroloom.store.edited_volumes import base_segments
from neuroloom.store.run import SUPERVOXELS, Run

EDITS, SPLITS = 50, 15
EVERY = (1, 4, 4)
LEAST_SAMPLES = 60
"""The smallest piece that is edited, which is 0.001 µm³."""
PURE = 0.8


class Sampled:
    """A run's segments in any state, and the true labels, at every fourth pixel."""

    def __init__(self, folder, labels):
        self.run, self.truth = Run.open(folder), labels
        self.supervoxels = self.run.volume(SUPERVOXELS).read(self.run.frame.box, EVERY)
        ids = fastremap.unique(self.supervoxels)
        ids = ids[ids > 0]
        bases = base_segments(self.run, state_of(self.run), ids)
        base_of = {0: 0} | dict(zip(ids.tolist(), bases.tolist(), strict=True))
        self.bases = fastremap.remap(self.supervoxels, base_of)

    def segments(self, state):
        labels = state.divided(self.supervoxels.copy(), self.run.frame.box, EVERY)
        ids, first = fastremap.unique(labels, return_index=True)
        segments = np.where(ids > 0, state.segments_of(ids, self.bases.ravel()[first]), 0)
        return fastremap.remap(labels, dict(zip(ids.tolist(), segments.tolist(), strict=True)))

    def true_cells(self, segments):
        """Returns, for each segment, its samples in each true cell."""
        cells = {}
        for (label, segment), count in overlaps(self.truth, segments).items():
            if segment:
                cells.setdefault(segment, Counter())[label] = count
        return cells

    def click(self, mask, near=None):
        """Returns a point well inside a mask, as x, y, z in nm: the nearest one, or the deepest."""
        (bounds,) = ndimage.find_objects(mask.view(np.uint8))
        depth = np.stack([ndimage.distance_transform_edt(np.pad(m, 1)) for m in mask[bounds]])
        depth = depth[:, 1:-1, 1:-1]
        least = depth.max() if near is None else min(depth.max(), 2)
        samples = np.argwhere(depth >= least) + [part.start for part in bounds]
        points = self.run.frame.centres_nm(samples * EVERY)
        gaps = np.linalg.norm(points - (0 if near is None else near), axis=1)
        return tuple(points[gaps.argmin()][::-1].tolist())


def make_splits(old, rng):
    """Parts two true cells with a point in each. A split that comes out wrong is not made."""
    state = state_of(old.run)
    segments, made = old.segments(state), 0
    cells = old.true_cells(segments)
    for segment in rng.permutation(sorted(cells)).tolist():
        two = cells[segment].most_common(2)
        if made == SPLITS or len(two) < 2 or two[1][1] < LEAST_SAMPLES:
            continue
        masks = [(segments == segment) & (old.truth == label) for label, _ in two]
        first, second = ([old.click(mask)] for mask in masks)
        try:
            entry = open_editor(old.run, "benchmark").split(first, second)
        except InapplicableEditError:
            continue
        after = old.segments(state_of(old.run).with_proposed(entry))
        parts = [Counter(after[mask].tolist()).most_common(1)[0] for mask in masks]
        shares = [count / mask.sum() for (_, count), mask in zip(parts, masks, strict=True)]
        cells_after = old.true_cells(after)
        labels = [cells_after[part].most_common(1)[0][0] for part, _ in parts]
        if labels == [label for label, _ in two] and min(shares) >= PURE:
            neuroloom.split_segment(old.run.root, first, second, apply=False)
            made += 1
    return made


def make_merges(old, count, rng):
    """Joins touching pieces of one true cell, in turn by two points and by two ids."""
    segments = old.segments(state_of(old.run))
    label_of = {}
    for segment, cells in old.true_cells(segments).items():
        ((label, samples),) = cells.most_common(1)
        if samples >= max(LEAST_SAMPLES, PURE * cells.total()):
            label_of[segment] = label
    contacts = {}
    for axis in range(3):
        moved = np.roll(segments, 1, axis)
        differs = (segments != moved) & (old.truth == np.roll(old.truth, 1, axis)) & (old.truth > 0)
        np.moveaxis(differs, axis, 0)[0] = False
        found = zip(segments[differs].tolist(), moved[differs].tolist(), strict=True)
        for (a, b), sample in zip(found, np.argwhere(differs), strict=True):
            if label_of.get(a, -1) == label_of.get(b) == old.truth[*sample]:
                contacts.setdefault((min(a, b), max(a, b)), []).append(sample)
    pairs, made = sorted(contacts), 0
    for pair in (pairs[n] for n in rng.permutation(len(pairs))):
        near = old.run.frame.centres_nm(contacts[pair][len(contacts[pair]) // 2] * EVERY)
        targets = pair if made % 2 else [old.click(segments == one, near) for one in pair]
        try:
            neuroloom.merge_segments(old.run.root, *targets, apply=False)
        except InapplicableEditError:  # earlier merges have joined them
            continue
        if (made := made + 1) == count:
            break


def wrong_edits(new):
    """Returns the merges of two true cells, and the splits whose parts are mostly one true cell."""
    latest, wrong = state_of(new.run), {"merge": [], "split": []}
    before = new.true_cells(new.segments(latest.at(latest.base.automatic_edits)))
    for entry in latest.entries:
        after = new.true_cells(new.segments(latest.at(entry.edit_id)))
        cells = before if entry.kind == "merge" else after
        labels = {cells[s].most_common(1)[0][0] for s in entry.voxels if s in cells}
        if (len(labels) > 1) == (entry.kind == "merge"):
            wrong[entry.kind].append(entry.edit_id)
        before = after
    return wrong


def voi(sampled):
    scores = score_overlaps(overlaps(sampled.truth, sampled.segments(state_of(sampled.run))))
    return f"{scores.voi_split:.3f} split + {scores.voi_merge:.3f} merge"


def measure(old, new, seed):
    rng = np.random.default_rng(seed)
    make_merges(old, EDITS - make_splits(old, rng), rng)
    before, started = voi(new), time.process_time()
    rows = neuroloom.replay_edits(new.run.root, old.run.root, apply=False).to_pandas()
    seconds = time.process_time() - started
    print(rows.groupby(["kind", "outcome"]).size().to_string())
    for row in rows[rows.outcome == "skipped"].itertuples():
        print(f"Skipped {row.kind} {row.old_edit_id}: {row.reason}")
    applied, needed = (rows.outcome == "applied").sum(), (rows.outcome != "holds").sum()
    wrong = wrong_edits(new)
    print(f"Of {len(rows)} edits, {needed} do not hold already, and {applied} of those apply.")
    print(f"Merges that join two true cells: {wrong['merge']}")
    print(f"Splits whose two parts are mostly one true cell: {wrong['split']}")
    print(f"VOI of the new run: {before} before, and {voi(new)} after.")
    print(f"Processor seconds for each edit: {seconds / max(len(rows), 1):.2f}")


def main(volume, folder, old_model="segmenter-fast", new_model="segmenter", seed=0):
    with h5py.File(Path(volume, "labels.h5")) as file:
        labels = file["main"][:][:: EVERY[0], :: EVERY[1], :: EVERY[2]]
    runs = []
    for name, model in (("old", old_model), ("new", new_model)):
        unedited, edited = Path(folder, model), Path(folder, name)
        if not unedited.exists():
            options = {"voxel_size": "6x6x30", "aligned": True, "until": "agglomerate"}
            settings = {"segment.model": SHIPPED / f"{model}.safetensors"}
            neuroloom.run(Path(volume, "images"), unedited, settings=settings, **options)
        shutil.rmtree(edited, ignore_errors=True)
        runs.append(Sampled(shutil.copytree(unedited, edited), labels))
    measure(*runs, int(seed))


if __name__ == "__main__":
    main(*sys.argv[1:])
