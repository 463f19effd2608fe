"""What applying edits to all stored outputs costs, as shares of the time of a whole run.

Usage: python -m benchmarks.applying IMAGES [--voxel-size 6x6x30] [--singles 7] [--many 100]

The images must be aligned. Every time is that of a whole command, with its start-up, on all cores.
Each merge joins two cells that share a synapse, and so touch. The single merges run from the
largest cell to the smallest.
"""

import argparse
import shutil
import statistics
import tempfile
from pathlib import Path

import numpy as np

import neuroloom
from benchmarks.measuring import commanded
from neuroloom.store.run import Run


def touching_pairs(run):
    """Returns the pairs of synaptic partners, by the size of the larger, from the largest."""
    tables = Run.open(run).tables
    segments = tables.read("segments").to_pydict()
    size = dict(zip(segments["segment_id"], segments["volume_nm3"], strict=True))
    rows = tables.read("synapses").to_pylist()
    pairs = {tuple(sorted((row["pre_id"], row["post_id"]))) for row in rows}
    return sorted(pairs, key=lambda pair: (-max(map(size.get, pair)), pair))


def without_loops(pairs):
    """Yields the pairs that the earlier ones have not joined already."""
    joined = {}
    for pair in pairs:
        first, second = (joined.setdefault(cell, {cell}) for cell in pair)
        if first is not second:
            first |= second
            joined |= dict.fromkeys(first, first)
            yield pair


def applied(run, pairs):
    """Returns the cost of applying some merges to a copy of the run."""
    copy = shutil.copytree(run, run.with_name("edited"))
    for pair in pairs:
        neuroloom.merge_segments(copy, *pair, apply=False)
    cost = commanded("neuroloom", "edit", copy, "apply")
    assert Run.open(copy).edits_behind() == 0
    shutil.rmtree(copy)
    return cost


def measure(images, voxel_size, singles, many, folder):
    """Returns the costs of the whole run, of each single merge and of many, and how many."""
    run = folder / "run"
    words = ["run", images, "--out", run, "--aligned", "--voxel-size", voxel_size]
    whole = commanded("neuroloom", *words)
    pairs, rng = touching_pairs(run), np.random.default_rng(0)
    places = np.linspace(0, len(pairs) - 1, singles).round().astype(int)
    each = [applied(run, [pairs[place]]) for place in places]
    chosen = list(without_loops(pairs[place] for place in rng.permutation(len(pairs))))[:many]
    return whole, each, applied(run, chosen), len(chosen)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path)
    parser.add_argument("--voxel-size", default="6x6x30")
    parser.add_argument("--singles", type=int, default=7)
    parser.add_argument("--many", type=int, default=100)
    with tempfile.TemporaryDirectory() as folder:
        whole, each, together, count = measure(**vars(parser.parse_args()), folder=Path(folder))
    for kind in ("clock", "processor"):
        total, times = getattr(whole, kind), [getattr(cost, kind) for cost in each]
        print(f"By the {kind}, a whole run takes {total:.1f} s.")
        for name, seconds in (
            (f"one merge, median of {len(each)}", statistics.median(times)),
            ("one merge of the largest cell", times[0]),
            ("one merge, slowest", max(times)),
            (f"{count} merges at once", getattr(together, kind)),
        ):
            print(f"  {name}: {seconds:.1f} s, {seconds / total:.0%}")


if __name__ == "__main__":
    main()
