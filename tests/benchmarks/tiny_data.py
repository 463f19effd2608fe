"""Generated stand-ins for the reference data, in its layout."""

import cv2
import h5py
import numpy as np
import pandas as pd
import tifffile
import trimesh
from skimage.segmentation import find_boundaries


def save_h5(path, values):
    with h5py.File(path, "w") as file:
        file["main"] = values


def save_sections(folder, images):
    folder.mkdir(parents=True)
    for z, section in enumerate(images):
        cv2.imwrite(str(folder / f"{z:03}.png"), section)


def save_volumes(data, tissue, synapses):
    images, labels = tissue.images, tissue.labels.astype(np.uint32)
    save_sections(data / "cortex-test/images", images)
    save_h5(data / "cortex-test/labels.h5", labels)
    save_h5(data / "cortex-test/annotated.h5", np.ones(labels.shape, np.uint8))
    synapses.assign(on_spine=False).to_csv(data / "cortex-test/synapses.csv", index=False)
    # Distortions need room around the sections.
    wider = (0, 0), (0, 512 - images.shape[1]), (0, 512 - images.shape[2])
    save_sections(data / "cortex-train/images", np.pad(images[:8], wider, "symmetric"))
    save_h5(data / "cortex-train/labels.h5", np.pad(labels[:8], wider, "symmetric"))
    (data / "fly-isotropic").mkdir()
    tifffile.imwrite(data / "fly-isotropic/images.tif", images[:, :48, :48])
    save_h5(data / "fly-isotropic/labels.h5", labels[:, :48, :48])
    save_sections(data / "hippocampus/stack", images[:, :96, :96])
    masks = np.stack([find_boundaries(own[:96, :96]) for own in labels]).astype(np.uint8)
    masks[:, 40:43, 20:60] |= 8
    masks[:, 20:36, 20:60] |= 4
    save_h5(data / "hippocampus/stack.h5", masks)


def save_cells(data):
    for name in ("mouse-graph", "mouse-meshes", "human-meshes", "labels-512"):
        (data / name).mkdir()
    somata = pd.DataFrame({"segment_id": range(30), "axon_len": 200})
    somata.to_csv(data / "mouse-graph/soma.csv", index=False)
    pairs = np.random.default_rng(0).integers(30, size=(90, 2))
    pd.DataFrame(pairs, columns=["pre", "post"]).to_csv(data / "mouse-graph/synapses.csv")
    cable = trimesh.creation.capsule(8000, 400, count=(8, 8)).subdivide_to_size(600)
    cable.export(data / "mouse-meshes/two_somata.off")
    trimesh.creation.icosphere(3, 5).export(data / "human-meshes/1.glb")
    row = {"id": 1, "type": "pyramidal", "layer": 2} | {f"soma_{axis}_um": 0 for axis in "xyz"}
    pd.DataFrame([row]).to_csv(data / "human-meshes/cells.csv", index=False)
