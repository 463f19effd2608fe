"""Served speed against that of `neuroloom.run`, with two workers each.

A small job on generated tissue meets a server that has no replica yet. Then IMAGES (aligned,
6x6x30 nm; by default cortex-test) are run twice, and the second time the server is warm.
"""

import shutil
import time
from functools import partial
from pathlib import Path

import neuroloom
from loadtests.setting import OPTIONS, conclude, parser_of, scratch
from neuroloom.client import Client
from tests.rigs.servers import serving
from tests.support import SHARED, results

WHOLE = {"voxel_size": "6x6x30", "aligned": True}
COLD_MARK, WARM_MARK = 0.5, 0.9


def seconds_of(run, out):
    started = time.perf_counter()
    stages = run(out, workers=2).stages
    seconds = time.perf_counter() - started
    print(f"{out.name}: {seconds:.0f} s;", *(f"{n} {s.seconds:.0f}" for n, s in stages.items()))
    return seconds


def main(images, tiny):
    with scratch(tiny) as folder:
        small = large = folder / "tissue/images.npy"
        if not tiny:
            copy = shutil.copytree if images.is_dir() else shutil.copy
            large = copy(images, folder / images.name)

        def jobs(run):
            run = partial(run, until="segment" if tiny else None)
            return partial(run, small, **OPTIONS), partial(run, large, **WHOLE)

        small_job, large_job = jobs(neuroloom.run)
        if not tiny:  # this fills the caches of the disk and of numba, for both contenders
            seconds_of(small_job, folder / "first")
        local_small = seconds_of(small_job, folder / "small-in-process")
        local_large = seconds_of(large_job, folder / "in-process")
        with (
            serving(folder, "--root", folder, config={"idle_seconds": 7200}) as server,
            Client(server.address) as client,
        ):
            client.list_runs()
            small_job, large_job = jobs(client.run)
            cold = local_small / seconds_of(small_job, folder / "small-served")
            if not tiny:  # the small job has not started every replica
                seconds_of(large_job, folder / "warming")
            warm = local_large / seconds_of(large_job, folder / "served")
        same = all(
            results(folder / f"{size}served") == results(folder / f"{size}in-process")
            for size in ("small-", "")
        )
    print(f"A small job on a cold server: {cold:.2f}× in-process")
    print(f"Warm served throughput: {warm:.2f}× in-process. The same files: {same}")
    if tiny:
        conclude(same, "the same files")
    is_fast = cold >= COLD_MARK and warm >= WARM_MARK
    conclude(same and is_fast, f"the same files, at {COLD_MARK}× cold and {WARM_MARK}× warm")


if __name__ == "__main__":
    parser = parser_of(__doc__)
    parser.add_argument("images", nargs="?", type=Path, default=SHARED / "cortex-test" / "images")
    main(**vars(parser.parse_args()))
