"""The seconds that GPU replicas spend outside networks, reads and writes, for a billion voxels.

Usage: python -m benchmarks.gpu_seconds [IMAGES]   (aligned, 6x6x30 nm; by default cortex-test)

One run's tasks are timed in this process, in processor seconds, and charged to the pools that a
server with logical GPUs would send them to: by step, and by stage as version 0.1.0 did. Normalising
and masking the images count as outside, although a GPU replica does them while its network runs.
"""

import argparse
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import neuroloom
from neuroloom.models.batching import Batcher
from neuroloom.pipeline import local_executor, tasks
from neuroloom.pipeline.stages import SERVICES
from neuroloom.serving.config import fitted, server_config
from neuroloom.serving.pools import pool_for, pools_of
from neuroloom.store.files import Files
from neuroloom.store.run import Run
from neuroloom.store.tables import Tables
from neuroloom.store.volumes import StoredVolume
from neuroloom.synthetic.tissue import generate_tissue
from tests.support import SHARED

NOT_COUNTED = {
    Batcher: ["_run"],
    StoredVolume: ["read", "read_downsampled", "at", "write"],
    Tables: ["read", "read_parts", "write"],
    Files: ["read", "write"],
}


class Clock:
    """Sums the tasks' seconds by step, less those in the methods of `NOT_COUNTED`."""

    def __init__(self):
        self.seconds, self._not_counted, self._is_paused = Counter(), 0.0, False

    def pausing(self, method):
        def paused(*arguments, **options):
            if self._is_paused:
                return method(*arguments, **options)
            self._is_paused, started = True, time.process_time()
            try:
                return method(*arguments, **options)
            finally:
                self._is_paused = False
                self._not_counted += time.process_time() - started

        return paused

    def execute(self, task):
        self._not_counted, started = 0.0, time.process_time()
        result = tasks.execute(task)
        seconds = time.process_time() - started - self._not_counted
        self.seconds[task.stage, task.step, task.network] += seconds
        return result


def seconds_by_step(images, out):
    clock = Clock()
    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(local_executor, "execute", clock.execute))
        for kind, names in NOT_COUNTED.items():
            for name in names:
                paused = clock.pausing(getattr(kind, name))
                stack.enter_context(mock.patch.object(kind, name, paused))
        neuroloom.run(images, out, voxel_size="6x6x30", aligned=True, until="synapses", workers=1)
    return clock.seconds


def on_gpus(seconds, **settings):
    """The seconds of the steps that go to a pool with GPUs."""
    services = {"segmenter": settings, "synapse_detector": settings}
    config = fitted(server_config({"services": services}), workers=2, gpus=1)
    return Counter(
        {
            step: spent
            for (stage, step, network), spent in seconds.items()
            if pools_of(config)[pool_for(config, SERVICES[stage], network)].gpus
        }
    )


def main(images, tiny):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        generate_tissue((12, 96, 160), seed=1).save(folder)
        seconds_by_step(folder / "images.npy", folder / "warm")  # a replica imports only once
        seconds = seconds_by_step(folder / "images.npy" if tiny else images, folder / "run")
        billions = Run.open(folder / "run").frame.box.voxels / 1e9
    totals = []
    for routing, steps in (("stage", on_gpus(seconds, cpu_replicas=0)), ("step", on_gpus(seconds))):
        totals.append(steps.total() / billions)
        largest = (f"{step} {spent / billions:.0f}" for step, spent in steps.most_common(6))
        print(f"By {routing}: {totals[-1]:.0f} s for a billion voxels ({', '.join(largest)})")
    share = totals[1] / totals[0]
    print(f"Routing by step leaves {share:.3f} of it. Scaled from {billions * 1000:.0f} Mvox.")
    return share <= (1 if tiny else 0.1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs="?", type=Path, default=SHARED / "cortex-test" / "images")
    parser.add_argument("--tiny", action="store_true", help="only show that this works")
    sys.exit(0 if main(**vars(parser.parse_args())) else 1)
