"""Axon against dendrite from a few labelled nodes: the shipped embedding, and an untrained one.

Usage: python -m benchmarks.subcompartments DATA SCRATCH
"""

import sys
from pathlib import Path

import numpy as np
import torch

import neuroloom
from neuroloom.blockwise.node_inference import cutout_voxel_nm
from neuroloom.models.cards import load_model
from neuroloom.models.node_network import NodeNetwork, as_input, node_network_of, outputs_of
from neuroloom.store.run import Run
from neuroloom.training.nodes.examples import cut_out, read_labels
from neuroloom.training.nodes.job import scores_of
from neuroloom.training.nodes.losses import linear_head

DRAWS, LABELS = 100, (3, 10, 30)


def untrained(cutouts):
    """Random weights, with the statistics of the data in its norms."""
    torch.manual_seed(0)
    network = NodeNetwork()
    for module in network.modules():
        module.momentum = None
    with torch.no_grad():
        network(as_input(cutouts[:: max(len(cutouts) // 256, 1)], "cpu"))
    return network


def few_labels(embeddings, classes, ids, count, rng):
    """One node in each of `count` segments of each class. Scored on all other segments."""
    chosen = [rng.choice(np.unique(ids[classes == c]), count, replace=False) for c in (0, 1)]
    rows = [rng.choice(np.flatnonzero(ids == segment)) for segment in np.concatenate(chosen)]
    head, is_held = linear_head(embeddings[rows], classes[rows], 2), ~np.isin(ids, chosen)
    chances = head(torch.from_numpy(embeddings[is_held])).softmax(1).detach().numpy()
    scores = scores_of(chances, classes[is_held], ids[is_held])
    return scores["balanced_accuracy_nodes"], scores["balanced_accuracy_segments"]


def main(folder, out):
    if not out.exists():
        options = {"voxel_size": "6x6x30", "aligned": True, "until": "morphology"}
        neuroloom.run(folder / "images", out, segmentation=folder / "labels.h5", **options)
    run, model = Run.open(out), load_model(None, "embedding")
    labelled = read_labels(run, folder / "synapses.csv", "compartment", {"axon": "axon"}, 0)
    nodes = cut_out(run, cutout_voxel_nm(model), labelled.places)
    classes = np.unique(labelled.names, return_inverse=True)[1]
    networks = {"SimCLR": node_network_of(model), "untrained": untrained(nodes.cutouts)}
    for name, network in networks.items():
        embeddings = outputs_of(network, nodes.cutouts)
        for count in LABELS:
            rng = np.random.default_rng(0)
            scores = [
                few_labels(embeddings, classes, nodes.segment_ids, count, rng) for _ in range(DRAWS)
            ]
            mean, spread = np.mean(scores, axis=0), np.std(scores, axis=0)
            print(
                f"{name}, {count} labels a class: {mean[0]:.3f} ± {spread[0]:.3f} by node, "
                f"{mean[1]:.3f} ± {spread[1]:.3f} by segment"
            )


if __name__ == "__main__":
    main(Path(sys.argv[1]) / "cortex-test", Path(sys.argv[2]) / "cortex-test")
