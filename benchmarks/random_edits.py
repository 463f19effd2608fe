"""Random edits of generated tissue from three processes, which are killed at random moments.

Usage: python -m benchmarks.random_edits FOLDER [EDITS [SEED]]

Afterwards the outputs must equal those of a fresh run with the same log, no confirmed edit may be
lost, and no rejected synapse may be back, which queries check on the way too. The seed fixes what
each process tries, but not how they interleave. So FOLDER/run is kept: its log reproduces a fault.
"""

import json
import math
import os
import re
import shutil
import signal
import sys
import time
import traceback
from collections import Counter
from contextlib import suppress
from itertools import count
from multiprocessing import get_context
from pathlib import Path

import numpy as np

import neuroloom
from neuroloom.core.errors import InapplicableEditError
from neuroloom.store.edit_log import marks_in
from neuroloom.store.edit_state import state_of
from neuroloom.store.edited_volumes import read_segments, read_supervoxels
from neuroloom.store.run import Run
from neuroloom.synthetic.tissue import generate_tissue
from tests.support import results, table

PROCESSES = 3
OPTIONS = {"voxel_size": "6x6x30", "aligned": True, "block_size": "128x128x12", "workers": 1}
KINDS = {"merge": 28, "split": 14, "divide": 8, "undo": 20, "mark": 10, "verdict": 20}
APPLIED_SHARE = 0.08
EDITS_BETWEEN_KILLS, LONGEST_DELAY_S = 12, 1.0
REFUSALS = re.compile(
    "is undone, or an undo itself|at a soma or a fork|has no synapse|Both sides of synapse|"
    "has no cell|has no skeleton"
)
"""A random edit may be refused for these reasons, or as not fitting. Any other error is a fault."""


def random_edit(folder, rng, **common):
    run = Run.open(folder)
    state, box = state_of(run), run.frame.box
    kind = rng.choice(list(KINDS), p=np.divide(list(KINDS.values()), sum(KINDS.values())))
    labels = (read_supervoxels if kind == "divide" else read_segments)(run, state, box)

    def points_in(label, number=1):
        return rng.choice(np.argwhere(labels == label), number)[:, ::-1].tolist()

    # One is drawn by its size, and the other is not.
    large, other = rng.choice(labels[labels > 0]), rng.choice(np.unique(labels[labels > 0]))
    if kind == "merge" and rng.random() < 0.5:
        return neuroloom.merge_segments(folder, int(large), int(other), **common)
    if kind == "merge":
        ends = (*points_in(large), *points_in(other))
        return neuroloom.merge_segments(folder, *ends, units="voxels", **common)
    if kind in ("split", "divide"):
        sides = (points_in(large, rng.integers(1, 3)) for _ in range(2))
        return neuroloom.split_segment(folder, *sides, units="voxels", **common)
    if kind == "undo" and state.edit_id:
        earlier = max(state.edit_id + 1 - rng.geometric(0.15), 1)
        return neuroloom.undo_edit(folder, int(earlier), **common)
    if kind == "verdict":
        synapses = neuroloom.query(folder, "FROM synapses", after_edit=state.edit_id).to_pandas()
        assert not (faults := rejections_that_failed(state.entries, synapses)), faults
        name = rng.choice(["synapses", "candidates"])
        if ids := neuroloom.query(folder, f"SELECT synapse_id FROM {name}")[0].to_pylist():
            verdict = str(rng.choice(["reject", "reject", "accept"]))
            return neuroloom.mark_synapse(folder, ids[rng.integers(len(ids))], verdict, **common)
    mark = str(rng.choice(["done", "axon", "dendrite"]))
    return neuroloom.mark_branch(folder, *points_in(large), mark, units="voxels", **common)


def edit_until(folder, journal, wanted, seed):
    """Each edit has an author of its own. What the caller learns of it goes into the journal."""
    os.setsid()  # so that a kill reaches its workers too
    rng = np.random.default_rng(seed)
    for number in count():
        if len(Run.open(folder).edits.entries()) >= wanted:
            return
        author, apply = f"{seed[1]}-{number}", bool(rng.random() < APPLIED_SHARE)
        try:
            edit = random_edit(folder, rng, author=author, apply=apply)
            line = {"edit_id": edit.edit_id, "author": author, "applied": apply}
        except Exception as error:
            is_refusal = isinstance(error, neuroloom.InputError) and REFUSALS.search(str(error))
            if is_refusal or isinstance(error, InapplicableEditError):
                line = {"refused": str(error)}
            else:
                line = {"fault": traceback.format_exc()}
        with journal.open("ab", buffering=0) as file:
            file.write(json.dumps(line).encode() + b"\n")
        if "fault" in line:
            return


def lines_of(journal):
    return [json.loads(line) for line in journal.read_text().split("\n")[:-1]]


def edit_and_kill(folder, journal, wanted, seed):
    """Returns the number of kills."""
    rng, numbers = np.random.default_rng(seed), count()

    def start():
        arguments = (folder, journal, wanted, (seed, next(numbers)))
        process = get_context("spawn").Process(target=edit_until, args=arguments)
        process.start()
        return process

    def kill(process):
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.kill()
        process.join()

    journal.touch()
    processes, kills, due = [start() for _ in range(PROCESSES)], 0, 1
    try:
        while living := [n for n, process in enumerate(processes) if process.is_alive()]:
            time.sleep(0.05)
            # Kills follow the work done, so that a slow machine gets as many as a fast one.
            if len(lines_of(journal)) >= due:
                time.sleep(rng.uniform(0, LONGEST_DELAY_S))
                if processes[victim := rng.choice(living)].is_alive():
                    kill(processes[victim])
                    processes[victim], kills = start(), kills + 1
                due = len(lines_of(journal)) + rng.integers(1, 2 * EDITS_BETWEEN_KILLS)
        crashed = [process.exitcode for process in processes if process.exitcode]
        assert not crashed, f"Processes that were not killed ended with {crashed}."
    finally:
        for process in filter(lambda process: process.is_alive(), processes):
            kill(process)
    return kills


def standing_rejections(entries):
    """Returns the rejections in force that no later acceptance nearby may have replaced."""
    verdicts = [entry for entry in marks_in(entries) if entry.synapse_id is not None]
    return [
        verdict
        for n, verdict in enumerate(verdicts)
        if verdict.mark == "reject"
        and not any(
            later.mark == "accept" and math.dist(later.point_nm, verdict.point_nm) <= 300
            for later in verdicts[n + 1 :]
        )
    ]


def rejections_that_failed(entries, synapses):
    faults = []
    for verdict in standing_rejections(entries):
        gaps = np.linalg.norm(synapses[["x_nm", "y_nm", "z_nm"]] - list(verdict.point_nm), axis=1)
        if (synapses.synapse_id[gaps < 1] == verdict.synapse_id).any():
            last = entries[-1].edit_id
            faults.append(f"The synapse that edit {verdict.edit_id} rejected is back after {last}.")
    return faults


def faults_of(images, folder, lines):
    faults = [line["fault"] for line in lines if "fault" in line]
    entries = Run.open(folder).edits.entries()
    logged = {entry.edit_id: entry.author for entry in entries}
    for line in lines:
        if "edit_id" in line and logged.get(line["edit_id"]) != line["author"]:
            faults.append(f"The confirmed edit {line['edit_id']} is lost.")
    if len(set(logged.values())) < len(entries):
        faults.append("An edit is logged twice.")
    neuroloom.apply_edits(folder)
    faults += rejections_that_failed(entries, table(folder, "synapses"))
    fresh = folder.with_name("fresh")
    shutil.copytree(folder / "edits", fresh / "edits")
    neuroloom.run(images, fresh, **OPTIONS)
    differing = {name for name, _ in results(folder).items() ^ results(fresh).items()}
    return faults + [f"{name} differs from a fresh run's." for name in sorted(differing)]


def stress(images, folder, wanted, seed):
    """Edits a finished run of the images. Returns what was done, and the faults."""
    journal = folder.with_name("journal.jsonl")
    kills = edit_and_kill(folder, journal, wanted, seed)
    lines, entries = lines_of(journal), Run.open(folder).edits.entries()
    done = Counter(entry.kind for entry in entries)
    done["splits within a supervoxel"] = sum(bool(entry.divisions) for entry in entries)
    done["rejections in force at the end"] = len(standing_rejections(entries))
    done["confirmed"] = sum("edit_id" in line for line in lines)
    done["confirmed with an apply"] = sum(line.get("applied", False) for line in lines)
    done["refused"], done["kills"] = sum("refused" in line for line in lines), kills
    return done, faults_of(images, folder, lines)


def main(folder, wanted=500, seed=0):
    (folder := Path(folder)).mkdir(parents=True)
    generate_tissue((20, 224, 256), seed=1).save(folder)
    neuroloom.run(folder / "images.npy", folder / "run", **OPTIONS)
    done, faults = stress(folder / "images.npy", folder / "run", int(wanted), int(seed))
    print(*(f"{name}: {number}" for name, number in done.items()), sep="\n")
    print(*faults or ["No fault was found."], sep="\n")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main(*sys.argv[1:])
