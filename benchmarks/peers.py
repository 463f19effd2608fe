"""Measures Neuroloom beside its peers, and writes the table in docs/accuracy.md.

Usage: python -m benchmarks.peers DATA FOLDER [ROW …] [--against CHECKOUT …]

It needs `pip install waterz crackle-codec`. DATA holds `cortex-test` and `labels-512`. FOLDER needs
about 10 GB while it runs. The rows are segmentation, networks, inference, shapes, scaling, repeat
and earlier; those not named stay as they are.

The row `earlier` needs `--against`: a folder with an earlier commit of this project, such as one
from `git worktree add`, in which `make protos` has been run. The row calls it by the folder's name.
"""

import argparse
import os
import shutil
import tempfile
from functools import cached_property
from pathlib import Path

import numpy as np

import neuroloom
from benchmarks.measuring import commanded, measured, processor_name

PAGE = Path(__file__).parents[1] / "docs" / "accuracy.md"
START, END = "<!-- benchmarks.peers writes this table -->\n", "<!-- end of the table -->\n"
HEADER = "| | Measured | Figure | Aim | |\n|---|---|---|---|---|\n"
SECTIONS = (64, 640)
ROWS = {
    "segmentation": ("Images to segmentation, against the plain tools", "≥ 5×, no worse VOI"),
    "networks": ("Share of a whole run in the networks", "≥ 50%"),
    "inference": ("Inference on one core, against its peak convolution rate", "≥ 40%"),
    "shapes": ("Meshes and skeletons of `labels-512`, against zmesh and kimimaro", "≤ 1.3×"),
    "scaling": ("All stages on 640 sections, against 64", "≤ 1.15×, ≤ 1.3×"),
    "repeat": ("Repeating a finished run, against the first", "≤ 2%"),
    "earlier": ("All stages, against earlier commits", "≥ 1.15×"),
}


class Rows:
    """Each row gives what was measured, the figure, and whether that meets the aim."""

    def __init__(self, data, folder, checkouts=()):
        self._data, self._folder, self._checkouts = data, folder, checkouts
        self._images = data / "cortex-test" / "images"

    def _run(self, images, name, *more, module="neuroloom", checkout=None):
        options = ["--voxel-size", "6x6x30", "--aligned", "--out", self._folder / name]
        return commanded(module, "run", images, *options, *more, checkout=checkout)

    def warm_up(self):
        """The first run after installing also compiles numba's functions."""
        self._run(self._mirrored(4), "warm")

    @cached_property
    def _whole(self):
        log = self._folder / "network-seconds"
        os.environ["NETWORK_SECONDS"] = str(log)
        cost = self._run(self._images, "whole", module="benchmarks.whole_run")
        return cost, np.loadtxt(log).sum()

    def segmentation(self):
        # waterz compiles itself at its first call, which must not count against it.
        commanded("benchmarks.plain_segmentation", self._mirrored(2), self._folder / "peer.npy")
        own = self._run(self._images, "segmented", "--until", "agglomerate")
        other = commanded("benchmarks.plain_segmentation", self._images, self._folder / "peer.npy")
        voi, other_voi = measured(_vois, self._folder, self._images.parent / "labels.h5")[2]
        ratio = other.processor / own.processor
        return (
            f"{_seconds(own)} against {_seconds(other)}; VOI {voi:.3f} against {other_voi:.3f}",
            f"{ratio:.1f}× ({other.clock / own.clock:.1f}×) as fast",
            ratio >= 5 and voi <= other_voi,
        )

    def networks(self):
        cost, seconds = self._whole
        share = seconds / cost.processor
        text = f"{seconds:.0f} s of {_seconds(cost)} for all stages"
        return text, f"{share:.0%}", share >= 0.5

    def inference(self):
        from benchmarks.inference import compare

        return compare(self._images)

    def shapes(self):
        from benchmarks.shapes import compare

        return compare(self._data / "labels-512" / "labels.ckl.gz", self._folder)

    def scaling(self):
        small, large = (self._run(self._mirrored(n), f"run-{n}") for n in SECTIONS)
        time, memory = large.processor / small.processor / 10, large.peak_gib / small.peak_gib
        return (
            f"{_seconds(large)} against {_seconds(small)}; "
            f"{large.peak_gib:.2f} GiB in the largest process against {small.peak_gib:.2f}",
            f"{time:.2f}× ({large.clock / small.clock / 10:.2f}×) the time per voxel, "
            f"{memory:.2f}× the memory",
            time <= 1.15 and memory <= 1.3,
        )

    def repeat(self):
        first = self._whole[0]
        again = sorted(self._run(self._images, "whole") for _ in range(3))[1]
        share, by_clock = again.processor / first.processor, again.clock / first.clock
        text = f"{again.processor:.1f} s ({again.clock:.1f}), with its start-up"
        return text, f"{share:.1%} ({by_clock:.1%})", max(share, by_clock) <= 0.02

    def earlier(self):
        own, texts, figures, ratios = self._run(self._images, "own"), [], [], []
        for number, checkout in enumerate(self._checkouts):
            self._run(self._mirrored(4), f"warm-{number}", checkout=checkout)
            other = self._run(self._images, f"earlier-{number}", checkout=checkout)
            ratios.append(other.processor / own.processor)
            texts.append(f"{_seconds(other)} for {checkout.name}")
            figures.append(f"{ratios[-1]:.2f}× ({other.clock / own.clock:.2f}×)")
        text = f"{_seconds(own)} against {' and '.join(texts)}"
        return text, f"{' and '.join(figures)} as fast", min(ratios) >= 1.15

    def _mirrored(self, count):
        """The real sections, forwards and backwards in turn."""
        real, folder = sorted(self._images.iterdir()), self._folder / f"images-{count}"
        cycle = real + real[-2:0:-1]
        folder.mkdir(exist_ok=True)
        for z in range(count):
            shutil.copy(cycle[z % len(cycle)], folder / f"{z:03}{real[0].suffix}")
        return folder


def _seconds(cost):
    return f"{cost.processor:,.0f} s ({cost.clock:,.0f})"


def _vois(folder, labels):
    from neuroloom.core.overlaps import overlaps, score_overlaps
    from neuroloom.io.volumes.opening import Labels, open_checked
    from neuroloom.store.run import Run

    frame = Run.open(folder / "segmented").frame
    truth = Labels(open_checked(str(labels)), frame).read(frame.box)
    other = score_overlaps(overlaps(truth, np.load(folder / "peer.npy").astype(np.uint64)))
    return neuroloom.evaluate(folder / "segmented", labels=labels).segmentation.voi, other.voi


def with_row(page, name, text, figure, is_met):
    before, rest = page.split(START)
    table, after = rest.split(END)
    lines = {line.split("|")[1].strip(): line for line in table.splitlines(keepends=True)}
    title, aim = ROWS[name]
    lines[title] = f"| {title} | {text} | {figure} | {aim} | {'met' if is_met else 'short'} |\n"
    rows = "".join(lines.get(title, "") for title, _ in ROWS.values())
    return before + START + HEADER + rows + END + after


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("rows", nargs="*")
    parser.add_argument("--against", type=Path, action="append", default=[], metavar="CHECKOUT")
    given = parser.parse_args()
    names = given.rows or [name for name in ROWS if name != "earlier" or given.against]
    if set(names) - set(ROWS):
        parser.error(f"the rows are {', '.join(ROWS)}")
    if "earlier" in names and not given.against:
        parser.error("the row earlier needs --against")
    for checkout in given.against:  # Python would silently take the installed package instead
        if not (checkout / "services/neuroloom/__init__.py").is_file():
            parser.error(f"{checkout} is no checkout of this project")
    given.folder.mkdir(parents=True, exist_ok=True)
    print(processor_name())
    with tempfile.TemporaryDirectory(dir=given.folder) as scratch:
        rows = Rows(given.data, Path(scratch), given.against)
        rows.warm_up()
        for name in names:
            result = getattr(rows, name)()
            print(name, *result[:2], sep=": ", flush=True)
            PAGE.write_text(with_row(PAGE.read_text(), name, *result))


if __name__ == "__main__":
    main()
