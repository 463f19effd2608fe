"""Generates, in the working folder, the files that each page's examples name.

A function returns what stands for the page's made-up ids and points.
"""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import tifffile
import trimesh

import neuroloom
from tests.morphology.planting import paint, surface_of
from tests.support import deep_point, table, volume

CELL_ID = 864691135510518224


def images(tissue, run):
    Path("sections").mkdir()
    for z, section in enumerate(tissue.images):
        tifffile.imwrite(f"sections/{z:03}.tif", section)
    with h5py.File("labels.h5", "w") as file:
        file["main"] = tissue.labels
    tissue.save(Path.cwd())
    Path("synapses.csv").rename("truth.csv")
    Path("points.csv").write_text("x,y,z\n100,80,5\n")
    stage = []
    for z, row, col in np.ndindex(2, 2, 2):
        name, y, x = f"{z}/tile_r{row}_c{col}.tif", 104 * row, 120 * col
        Path("tiles", str(z)).mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(f"tiles/{name}", tissue.images[z, y : y + 116, x : x + 133])
        stage.append({"file": name, "z": z, "x_px": x, "y_px": y})
    pd.DataFrame(stage).to_csv("stage.csv", index=False)
    return {"IMAGES": "sections"}


def few_sections(tissue, run):
    Path("sections").mkdir()
    for z, section in enumerate(tissue.images[:6, :128, :128]):
        tifffile.imwrite(f"sections/{z:03}.tif", section)
    return {}


def finished_run(tissue, run):
    shutil.copytree(run, "run")
    return {"RUN": "run"}


def run_to_edit(tissue, run):
    shutil.copytree(run, "run")
    shutil.copytree(run, "new-run")
    synapse, labels = table(run, "synapses").iloc[0], volume(run, "segmentation")
    others = sorted(set(table(run, "cells").cell_id) - {synapse.pre_id, synapse.post_id})
    first, second, third, fourth = others[:4]

    def point(segment, scale=(1, 1, 1)):
        return ",".join(map(str, np.multiply(deep_point(labels == segment)[::-1], scale)))

    return {
        "12": str(first),
        "47": str(second),
        "600,1200,90": point(third, (6, 6, 30)),
        "660,1200,90": point(fourth, (6, 6, 30)),
        "100,200,3": point(first),
        "120,210,5": point(first),
        "300,200,3": point(second),
        "4711": str(synapse.synapse_id),
    }


def cell_files(tissue, run):
    """A soma with a thick dendrite that receives, and a thin axon that sends."""
    body, soma = np.zeros((220, 150, 50), bool), (6000, 6000, 5000)
    paint(body, 200, soma, soma, 4000)
    paint(body, 200, soma, (42_000, 8000, 5000), 700)
    paint(body, 200, soma, (6000, 28_000, 5000), 250)
    Path("meshes").mkdir()
    surface = surface_of(body, 200)
    trimesh.Trimesh(surface.points, surface.faces).export(f"meshes/{CELL_ID}.ply")
    inputs = [(x, 7000 + x // 20, 5000, 1, CELL_ID) for x in range(12_000, 40_000, 1000)]
    outputs = [(6000, y, 5200, CELL_ID, 2) for y in range(14_000, 28_000, 3000)]
    columns = ["x_nm", "y_nm", "z_nm", "pre_id", "post_id"]
    pd.DataFrame(inputs + outputs, columns=columns).to_csv("synapses.csv", index=False)
    nodes = [f"{n} 3 0 {5 * n} 0 0.6 {n - 1}" for n in range(2, 12)]
    Path("cell.swc").write_text("\n".join(["1 1 0 0 0 5 -1", *nodes]))
    return {}


def published_tables(tissue, run):
    rng, ids = np.random.default_rng(0), CELL_ID + np.arange(30)
    synapses = {"pre_id": rng.choice(ids, 90), "post_id": rng.choice(ids, 90)}
    pd.DataFrame(synapses).to_csv("synapses.csv", index=False)
    cells = {"cell_id": ids, "type": ["pyramidal", "interneuron"] * 15, "size": rng.random(30)}
    pd.DataFrame(cells).to_csv("cells.csv", index=False)
    return {}


def run_of_tables(tissue, run):
    published_tables(tissue, run)
    neuroloom.import_connectome("synapses.csv", "run", cells="cells.csv", workers=1)
    return {}


def run_of_somata(tissue, run):
    places = np.random.default_rng(0).uniform(0, 500_000, (300, 3))
    cells = pd.DataFrame(places, columns=["soma_x_nm", "soma_y_nm", "soma_z_nm"])
    cells.assign(type="pyramidal").to_csv("cells.csv", index=False)
    quiet = {"connectome.analyses": "off"}
    neuroloom.import_connectome(None, "run", cells="cells.csv", workers=1, settings=quiet)
    arcs = [{"center": [250, 2000], "radius": 1550 + 60 * n} for n in range(6)]
    Path("layer_circles.json").write_text(json.dumps(arcs))
    return {}
