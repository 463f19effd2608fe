"""`neuroloom train`."""

from __future__ import annotations

from typing import Annotated

import typer

import neuroloom
from neuroloom.cli.options import Annotation, Images, Overwrite, VoxelSize, option
from neuroloom.cli.printing import print_card
from neuroloom.cli.progress import showing_progress

app = typer.Typer(help="Train a network on your own tissue.", no_args_is_help=True)

Out = Annotated[str, option("--out", "MODEL", "The model file to write.")]
Labels = Annotated[str, option("--labels", "LABELS", "Dense neuron labels of the images.")]
Trained = Annotated[str | None, option("--sections", "FIRST:STOP", "Train on these sections only.")]
HeldOut = Annotated[str | None, option("--validate", "FIRST:STOP", "Score these other sections.")]
Start = Annotated[
    str | None, option("--start", "MODEL", "A model, or 'scratch'. Default: the shipped one.")
]
Seed = Annotated[int, option("--seed", "N", "Seeds the weights and the examples.")]
Credit = Annotated[str | None, option("--credit", "TEXT", "Who made the data, for the card.")]


@app.command()
def segmenter(
    images: Images,
    out: Out,
    labels: Labels,
    voxel_size: VoxelSize = None,
    sections: Trained = None,
    validate: HeldOut = None,
    steps: Annotated[int | None, option("--steps", "N", "Default: 2000.")] = None,
    start: Start = None,
    seed: Seed = 0,
    credit: Credit = None,
    overwrite: Overwrite = False,
) -> None:
    """Train the affinity network on aligned images and dense labels. Repeat it to resume."""
    arguments = dict(locals())
    with showing_progress() as progress:
        card = neuroloom.train_segmenter(**arguments, progress=progress)
    print_card(card, out)


@app.command()
def synapses(
    images: Images,
    out: Out,
    labels: Labels,
    synapses: Annotated[str, option("--synapses", "TABLE", "Points with pre_id and post_id.")],
    annotated: Annotation = None,
    voxel_size: VoxelSize = None,
    sections: Trained = None,
    validate: HeldOut = None,
    steps: Annotated[int | None, option("--steps", "N", "Default: 1000.")] = None,
    start: Start = None,
    seed: Seed = 0,
    credit: Credit = None,
    overwrite: Overwrite = False,
) -> None:
    """Train the network for pre- and postsynaptic sites on points. Repeat it to resume."""
    arguments = dict(locals())
    with showing_progress() as progress:
        card = neuroloom.train_synapses(**arguments, progress=progress)
    print_card(card, out)
