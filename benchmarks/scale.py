"""Plans a run of 1 mm³ without its voxels, and prints the figures of docs/scale.md.

Usage: python -m benchmarks.scale IMAGES SAMPLE [SIDE_UM]

IMAGES are of 6 × 6 × 30 nm, such as those of `cortex-test`. They are run with default settings into
the folder SAMPLE, which keeps its intermediates and is used again the next time. It gives the bytes
a voxel, and the densities where the data decides a count.
"""

import shutil
import sys
import tempfile
from pathlib import Path

from benchmarks import scale_probes as probes
from benchmarks import scale_queries as queries
from benchmarks.measuring import measured
from benchmarks.sample import run_sample, sample_of
from neuroloom.blockwise.shuffle import Regroup
from neuroloom.pipeline.estimate.prices import EXAMPLE_PRICES
from neuroloom.pipeline.estimate.simulation import Simulation
from neuroloom.pipeline.estimate.totals import gpu_hours, processor_hours, totals_of
from neuroloom.pipeline.image_inputs import group_size
from neuroloom.pipeline.stages import STAGES
from neuroloom.store.run import LEDGER, Run

COPIES, SCANNED_PARTS, DRIVEN_TASKS = 100_000, (200, 3000, 15_000), (30_000, 300_000)
DAYS, TALLIES_A_DAY = 100, 86_400 // 2
"""The driver rewrites a tally every 2 s, so an assumed duration decides how many it writes."""


def cube(sample, root, side_um):
    """A run of a chunked input, with the groups that a real one would get."""
    size = tuple(round(side_um * 1e3 / nm) for nm in sample.manifest.voxel_size_nm)
    source = sample.manifest.source.model_copy(update={"by_section": False})
    changes = {"size": size, "input_size": None, "source": source, "stages": {}}
    manifest = sample.manifest.model_copy(update=changes)
    manifest.group_size = group_size(Run(root, manifest).grid)
    return Run(root, manifest)


def objects_written(plan):
    return plan.written.total() + plan.ledger_writes + DAYS * TALLIES_A_DAY


def print_stages(plan):
    print(
        "\n| Stage | Steps | Tasks | Objects written | TB written | Processor hours | GPU hours |"
    )
    for stage in (*STAGES, "all"):
        nodes = [node for node in plan.graph if stage in (node.stage, "all")]
        tasks, objects, size = (
            sum(of[node] for node in nodes) for of in (plan.tasks, plan.written, plan.written_bytes)
        )
        print(f"| {stage} | {len(nodes)} | {tasks:,} | {objects:,} | {size / 1e12:,.1f} |", end="")
        for hours in (processor_hours, gpu_hours):
            print(f" {sum(hours(plan, node) for node in nodes):,.0f} |", end="")
        print()
    shuffled = sum(n for node, n in plan.written.items() if isinstance(node.step, Regroup))
    print(f"Of those objects, {shuffled:,} are of shuffles. The ledger adds", end=" ")
    print(f"{plan.ledger_writes:,}, and {DAYS * TALLIES_A_DAY:,} tallies in {DAYS} days")
    print(f"Objects written: {objects_written(plan):,}")


def print_storage(plan):
    print("\n| Stored at the end | Objects | TB |\n|---|--:|--:|")
    kept = [output for output in plan.files if output not in plan.released]
    for folder in sorted({output.split("/")[0] for output in kept}):
        own = [output for output in kept if output.split("/")[0] == folder]
        files, size = (sum(of[output] for output in own) for of in (plan.files, plan.bytes))
        if size > 1e10 or folder == LEDGER:
            print(f"| {folder} | {files:,} | {size / 1e12:,.1f} |")
    print(f"| all | {plan.stored(plan.files):,} | {plan.stored(plan.bytes) / 1e12:,.1f} |")
    print(f"Peak: {plan.peak_bytes / 1e12:,.0f} TB, at the end of {plan.peak_step}")


def print_costs(plan):
    totals = totals_of(plan)
    print(f"\nFLOP a voxel: {plan.sample.flops_per_voxel}\n{totals}")
    print({name: round(cost) for name, cost in totals.costs(EXAMPLE_PRICES).items()})


def print_merging(plan, per_um2):
    print(f"\nMerging: {per_um2 / 1e3:.1f} kB for each µm² of open face")
    for name, tasks, gib in probes.merging_tasks(plan.run, per_um2):
        print(f"{name}: {tasks:,} tasks of up to {gib:,.1f} GiB")


def print_shuffles(plan, sample):
    print("\n| Shuffle | Rounds | Tasks of the first | Files a task | MB a task | TB a round |")
    for node in plan.graph:
        if isinstance(node.step, Regroup) and node.name.endswith("-0"):
            layout, size = node.step.shuffle.layout(), plan.written_bytes[node]
            held = probes.shuffled_bytes(sample, node.step.outputs[0]) * plan.times
            tasks = min(layout.first_tasks, layout.tasks)
            print(f"| {node.step.shuffle.name} | {layout.rounds} | {layout.first_tasks:,}", end="")
            print(f" | {layout.radix} | {held / tasks / 1e6:.1f} | {size / 1e12:.2f} |")


def print_scan(sample, folder):
    def scan(parts, rows):
        return measured(probes.scan, sample.root, Path(folder, f"scan-{parts}"), parts, rows)

    rows = sample.tables.row_count("supervoxels")
    full, few, many = SCANNED_PARTS
    (_, few_gib, few_s), (_, many_gib, many_s) = scan(few, 10), scan(many, 10)
    part_s, row_s = (many_s - few_s) / (many - few), scan(full, rows)[2] / (full * rows)
    print(f"\nA scan: {part_s * 1e3:.2f} ms a part, {1e-6 / row_s:.0f} M rows a second", end=", ")
    print(f"{few_gib:.2f} GiB for {few:,} parts and {many_gib:.2f} for {many:,}")


def print_queries(plan, sample, folder):
    print("\n| Step | Rows measured | GiB | Seconds | Rows in all | Hours |")
    for stage, name in queries.SOURCES:
        scratch, copies = Path(folder, name), queries.copies_for(name, COPIES)
        roots = (sample.root, plan.run.root, scratch)
        rows = measured(queries.prepare, *roots, stage, name, copies)[2]
        _, peak, seconds = measured(queries.seconds_of, scratch, stage, name)
        shutil.rmtree(scratch)
        times = plan.times / copies
        print(f"| {name} in {stage} | {rows:,} | {peak:.1f} | {seconds:.0f}", end="")
        print(f" | {rows * times:.2g} | {seconds * times / 3600:.1f} |", flush=True)
    single = [node for node in plan.graph if plan.tasks[node] == 1]
    untimed = [node.name for node in single if (node.stage, node.name) not in queries.SOURCES]
    print(f"Other steps of one task: {', '.join(untimed)}")


def print_driver(plan):
    print(f"\nThe driver, on a step of {len(plan.run.groups):,} tasks")
    for tasks in DRIVEN_TASKS:  # the second resumes the first
        _, peak, (seconds, files, size) = measured(probes.drive, plan.run.root, tasks)
        print(f"{tasks:,} tasks: {tasks / seconds:,.0f} a second, {peak:.3f} GiB", end=", ")
        print(f"a ledger of {files} files and {size:,} bytes")
    print(f"All tasks: {plan.tasks.total() * seconds / tasks / 3600:.1f} hours")


def main(images, location, side_um=1000):
    sample = run_sample(images, Path(location))
    densities = sample_of(sample)
    um3 = sample.frame.box.voxels * sample.frame.voxel_nm3 / 1e9
    print(f"{um3:.0f} µm³. Its segments by the faces they touch: {densities.segments_by_faces}")
    with tempfile.TemporaryDirectory() as folder:
        run = cube(sample, Path(folder, "run"), float(side_um))
        held, stored = measured(probes.merging_per_um2, sample.root, Path(folder, "merging"))[2]
        seams = probes.seam_bytes(run, stored)
        plan = Simulation(densities, run.root, run.manifest, more_bytes=seams)
        print(f"{run.frame.box.voxels:.3g} voxels in {len(run.grid):,} blocks", end=" ")
        print(f"and {len(run.groups):,} groups of {run.manifest.group_size}")
        counted = ("supervoxels", "segments", "cells", "batches", "synapses")
        print({name: f"{plan.rows(name):.2g}" for name in counted})
        print_stages(plan)
        inside = densities.model_copy(update={"segments_by_faces": {"000": 1}})
        cut = Simulation(inside, Path(folder, "cut"), run.manifest)
        print(f"If every segment of the sample counted: {objects_written(cut):,}")
        print_storage(plan)
        print_costs(plan)
        print_merging(plan, held)
        print_shuffles(plan, sample)
        print_scan(sample, folder)
        print_queries(plan, sample, folder)
        seconds, peak, _ = measured(probes.solve_alignment, run.frame.box.shape[0])
        print(f"poses: {seconds:.0f} s, {peak:.2f} GiB")
        print_driver(plan)


if __name__ == "__main__":
    main(*sys.argv[1:])
