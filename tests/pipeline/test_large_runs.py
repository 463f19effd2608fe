"""Results do not depend on how a run divides its work, and a task's share of it is bounded."""

import shutil
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import neuroloom
from benchmarks.sample import keeping_intermediates, sample_of
from neuroloom.blockwise import shuffle
from neuroloom.morphology.config import MorphologyConfig
from neuroloom.morphology.suggestions import TIPS, suggesting_steps
from neuroloom.pipeline import image_inputs, tasks
from neuroloom.pipeline.estimate.simulation import Simulation
from neuroloom.pipeline.ledger import Ledger
from neuroloom.pipeline.stages import STAGES, steps_of
from neuroloom.store.files import Files
from neuroloom.store.run import Run, is_intermediate
from neuroloom.store.shapes import read_meshes, read_skeletons
from neuroloom.store.tables import Tables
from tests.rigs.large_runs import as_large, check_same_rows
from tests.support import results, table

# The blocks of a group, the parts of a table that one task takes, and the rounds that result.
DIVISIONS = {"many shares": ((1, 1, 1), 1, 3), "groups": ((2, 1, 1), 2, 2)}


@dataclass
class Divided:
    root: Path
    group: tuple
    parts_per_task: int
    rounds: int
    listed: dict = field(default_factory=dict)
    opened: dict = field(default_factory=lambda: defaultdict(set))
    """For each step, task and table or shuffle, the numbers of the files that were read."""
    written: Counter = field(default_factory=Counter)

    def apply(self, monkeypatch):
        monkeypatch.setattr(image_inputs, "group_size", lambda grid: self.group)
        return as_large(monkeypatch, parts_per_task=self.parts_per_task)

    def watch(self, monkeypatch):
        perform, writing, running = tasks._perform, Files.writing, [None]
        places, read = Tables._places, shuffle.Shuffle.read

        def performing(task, *rest):
            running[0] = task.step, task.index
            return perform(task, *rest)

        def counting(files, name):
            self.written[name] += 1
            return writing(files, name)

        def opening(tables, name, parts):
            self.opened[*running[0], name].update(parts)
            return places(tables, name, parts)

        def reading(own, layout, turn, groups, reader):
            self.opened[*running[0], own.folder(turn)].update(groups)
            return read(own, layout, turn, groups, reader)

        monkeypatch.setattr(tasks, "_perform", performing)
        monkeypatch.setattr(Files, "writing", counting)
        monkeypatch.setattr(Tables, "_places", opening)
        monkeypatch.setattr(shuffle.Shuffle, "read", reading)


@pytest.fixture(scope="module", params=DIVISIONS)
def large(request, generated, options, tmp_path_factory):
    divided = Divided(tmp_path_factory.mktemp("large") / "run", *DIVISIONS[request.param])
    with pytest.MonkeyPatch.context() as monkeypatch, keeping_intermediates():
        divided.listed = divided.apply(monkeypatch)
        divided.watch(monkeypatch)
        neuroloom.run(generated / "images.npy", divided.root, workers=1, **options)
    return divided


def check_same(first, second):
    names = {path.stem for path in (first / "tables").iterdir()}
    assert {"synapses", "merges", "cells", "compartments", "branches"} <= names
    for name in names - {"edits"}:
        check_same_rows(first, second, name)
    runs, ids = [Run.open(first), Run.open(second)], table(first, "cells").cell_id.tolist()
    for name in ("image", "supervoxels", "segmentation"):
        assert np.array_equal(*(run.volume(name).read(run.frame.box) for run in runs))
    for read in (read_meshes, read_skeletons):
        shapes = [{n: vars(shape) for n, shape in read(r, ids).items()} for r in runs]
        assert len(shapes[0]) == len(ids)
        np.testing.assert_equal(*shapes)
    files = [
        {k: v for k, v in results(run).items() if k.startswith(("cells/", "annotations/"))}
        for run in (first, second)
    ]
    assert len(files[0]) >= len(ids)
    assert files[0] == files[1]


def test_results_do_not_depend_on_groups_shares_or_rounds(finished, large):
    for root, rounds, group in ((finished, 1, (1, 1, 1)), (large.root, large.rounds, large.group)):
        assert len(list((root / "ledger").glob("shuffle-pieces-*"))) == rounds
        assert Run.open(root).manifest.group_size == group
    for name in ("cells", "candidates"):
        assert len(list((large.root / f"tables/{name}.parquet").iterdir())) > 2
    assert table(large.root, "synapses").bouton_id.notna().sum() >= 3
    check_same(finished, large.root)


def test_only_steps_of_one_task_list_a_table(large):
    records = Ledger(Files(large.root)).records()
    assert "work/piece_sums.parquet" in large.listed["list-cells"]
    for step, folders in large.listed.items():
        assert records[step].tasks == 1, f"each task of {step} lists {folders}"
        assert not any(name in folder for name in ("supervoxels", "/pieces") for folder in folders)


def test_a_task_opens_few_files_of_a_shuffle_or_of_its_source(large, monkeypatch):
    large.apply(monkeypatch)
    run, checked = Run.open(large.root), 0
    steps = [step for stage in STAGES for step in steps_of(run, stage)]
    for own in {step.shuffle for step in steps if isinstance(step, shuffle.Regroup)}:
        layout = own.layout()
        assert layout.radix**layout.rounds >= layout.first_tasks
        for (step, _, name), files in large.opened.items():
            if name in own.outputs:
                assert len(files) <= layout.radix, (step, name)
                checked += layout.radix < layout.first_tasks
            elif (step, name) == (f"shuffle-{own.name}-0", own.source):
                assert len(files) <= large.parts_per_task, step
    assert checked >= 30


def test_an_edit_reaches_the_same_rows(copied, large, tmp_path, monkeypatch):
    pair = table(copied, "synapses").loc[0, ["pre_id", "post_id"]].tolist()
    neuroloom.merge_segments(copied, *map(int, pair))
    large.apply(monkeypatch)
    edited = shutil.copytree(large.root, tmp_path / "edited")
    neuroloom.merge_segments(edited, *map(int, pair))
    assert len(table(edited, "cells")) == len(table(large.root, "cells")) - 1
    check_same(copied, edited)


def test_the_estimate_counts_the_files_of_a_real_run(finished, large, tmp_path, monkeypatch):
    small = Run.open(finished)
    large.apply(monkeypatch)
    run = Run.open(large.root)
    plan = Simulation(sample_of(run), tmp_path, run.manifest)
    outputs = {output for node in plan.graph for output in node.step.outputs}
    assert {o: plan.files[o] for o in outputs} == {o: run.files.count(o) for o in outputs}
    writes = Counter()
    for name, count in large.written.items():
        writes[name.split("/")[0] in ("ledger", "run.json", "models", "report.html")] += count
    assert plan.written.total() == pytest.approx(writes[False], rel=0.01)
    left = {output for output in outputs if is_intermediate(output) and small.files.count(output)}
    assert left == {o for o in outputs - plan.released if is_intermediate(o) and plan.files[o]}


def test_tips_are_paired_across_regions_as_in_one_query(copied, monkeypatch):
    run, rng = Run.open(copied), np.random.default_rng(0)
    tips = dict(zip("zyx", (rng.random((400, 3)) * (600, 1344, 1536)).T, strict=True))
    tips |= {"cell_id": range(400), "dx": rng.choice([-1.0, 1.0], 400), "cable": rng.random(400)}
    fixed = {"node": 0, "dy": 0.0, "dz": 0.0, "has_soma": False, "is_axon": None, "radius": None}
    run.files.delete("work/tips.parquet")
    run.tables.write("tips", pa.table(tips | {k: [v] * 400 for k, v in fixed.items()}, TIPS), 0)

    def suggested():
        steps = suggesting_steps(run, MorphologyConfig(extension_nm=200))
        for step in steps:
            step.prepare()
            for index in range(step.task_count()):
                step.run_task(index)
        return run.tables.read("suggestions"), max(step.task_count() for step in steps)

    expected, _ = suggested()
    as_large(monkeypatch)
    found, regions = suggested()
    assert regions > 8
    assert len(found) > 50
    assert found.equals(expected)


def test_no_two_steps_own_one_output(finished, monkeypatch):
    as_large(monkeypatch)
    run = Run.open(finished)
    run.manifest.settings["morphology"] |= {"render_subcompartments": True, "embeddings": True}
    run.manifest.settings["agglomerate"] |= {"subcompartments": True}
    steps = [step for stage in STAGES for step in steps_of(run, stage)]
    assert {"judged", "judge-nodes", "judge-regions"} <= {step.name for step in steps}
    owners = {(output, step.name) for step in steps for output in step.outputs}
    assert len(owners) == len(dict(owners))
    repeated = {name for name, n in Counter(step.name for step in steps).items() if n > 1}
    assert repeated == {"cells", "synapses"}  # each is published again by a later stage
