"""The `neuroloom` command. Each command is a thin call of a public function."""

from __future__ import annotations

import sys
from contextlib import ExitStack
from typing import Annotated, Any

import typer

import neuroloom
from neuroloom.cli import train
from neuroloom.cli.options import (
    Annotation,
    AsJson,
    Images,
    Overwrite,
    RunFolder,
    VoxelSize,
    option,
)
from neuroloom.cli.printing import print_json, print_scores, print_status
from neuroloom.cli.progress import showing_progress
from neuroloom.core.errors import InputError, NeuroloomError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

_STAGES = "align, segment, agglomerate, synapses, morphology, classify or connectome"


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"neuroloom {neuroloom.__version__}")
        raise typer.Exit


@app.callback()
def root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """From electron-microscopy images of brain tissue to a connectome."""


@app.command()
def demo(
    out: Annotated[str, typer.Option(metavar="RUN", help="The run folder.")] = "demo-run",
) -> None:
    """Run every stage on a small piece of generated tissue, and score the result."""
    with showing_progress() as progress:
        result = neuroloom.demo(out, progress=progress)
    print("Scores on generated tissue, against what was planted in it:")
    print_scores(result.scores)
    print_status(result.status)


@app.command()
def run(
    images: Images,
    out: Annotated[str, option("--out", "RUN", "The run folder.")],
    voxel_size: VoxelSize = None,
    aligned: Annotated[
        bool, typer.Option("--aligned", help="The images are aligned already.")
    ] = False,
    segmentation: Annotated[
        str | None, option("--segmentation", "LABELS", "Use these labels, ids kept.")
    ] = None,
    until: Annotated[str | None, option("--until", "STAGE", f"Stop after {_STAGES}.")] = None,
    block_size: Annotated[
        str | None, option("--block-size", "XxYxZ", "Voxels in one task. Default: 512x512x64.")
    ] = None,
    workers: Annotated[
        int | None, option("--workers", "N", "Tasks at a time. Default: one for each core.")
    ] = None,
    config: Annotated[str | None, option("--config", "FILE", "Settings, as YAML or JSON.")] = None,
    assignments: Annotated[
        list[str] | None, option("--set", "KEY=VALUE", "A setting, like agglomerate.threshold=0.5.")
    ] = None,
    server: Annotated[
        str | None, option("--server", "HOST:PORT", "Run on `neuroloom serve`.")
    ] = None,
) -> None:
    """Take images to a connectome. Repeat the command to resume it."""
    from neuroloom.pipeline.settings import parse_assignments

    with ExitStack() as stack:
        runner: Any = neuroloom
        if server is not None:
            from neuroloom.client import Client

            runner = stack.enter_context(Client(server))
        result = runner.run(
            images,
            out,
            voxel_size=voxel_size,
            aligned=aligned,
            segmentation=segmentation,
            until=until,
            block_size=block_size,
            workers=workers,
            config=config,
            settings=parse_assignments(assignments or []),
            progress=stack.enter_context(showing_progress()),
        )
    print_status(result)


@app.command()
def serve(
    port: Annotated[int, typer.Option(metavar="N", help="For gRPC, on every interface.")] = 9000,
    metrics_port: Annotated[
        int | None,
        option("--metrics-port", "N", "For Prometheus, on loopback. Default: the next free one."),
    ] = None,
    workers: Annotated[
        int | None, option("--workers", "N", "Replicas of a service. Default: one for each core.")
    ] = None,
) -> None:
    """Start the gRPC services on a local Ray, until Ctrl-C."""
    neuroloom.serve(port=port, metrics_port=metrics_port, workers=workers)


@app.command()
def status(run: RunFolder, as_json: AsJson = False) -> None:
    """Show how far a run has come."""
    (print_json if as_json else print_status)(neuroloom.status(run))


@app.command()
def evaluate(
    run: RunFolder,
    labels: Annotated[str | None, option("--labels", "LABELS", "True neuron labels.")] = None,
    synapses: Annotated[str | None, option("--synapses", "TABLE", "True synapse points.")] = None,
    annotated: Annotation = None,
    sections: Annotated[
        str | None, option("--sections", "FIRST:STOP", "Score these sections only, like 64:100.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Score a run against ground truth."""
    scores = neuroloom.evaluate(
        run, labels=labels, synapses=synapses, annotated=annotated, sections=sections
    )
    (print_json if as_json else print_scores)(scores)


@app.command()
def export(
    run: RunFolder,
    layer: Annotated[str, typer.Argument(help="image, supervoxels, segmentation, or a table.")],
    file: Annotated[str, typer.Argument(help=".tif, .h5, .npy, .zarr, .n5; .csv or .parquet.")],
    overwrite: Overwrite = False,
) -> None:
    """Write a volume or a table in another tool's format."""
    with showing_progress() as progress:
        path = neuroloom.export(run, layer, file, overwrite=overwrite, progress=progress)
    print(path)


app.add_typer(train.app, name="train")


def main() -> None:
    """Exits with 2 for bad input, 1 for a failure, and 130 when interrupted."""
    try:
        app(prog_name="neuroloom")
    except NeuroloomError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
