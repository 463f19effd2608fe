"""The `neuroloom` command. Most of its subcommands are derived from the operations in `api`."""

from __future__ import annotations

import io
import sys
from typing import Annotated

import typer

import neuroloom
from neuroloom.api.catalogue import OPERATIONS
from neuroloom.cli import analyse, cloud, runs, servers
from neuroloom.cli.derive import command_for
from neuroloom.cli.options import RunFolder
from neuroloom.cli.presenters import presenter_of
from neuroloom.core.errors import InputError, NeuroloomError
from neuroloom.core.gc_tuning import collect_less_often

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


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


_GROUPS = {
    "": app,
    "edit": typer.Typer(no_args_is_help=True),
    "get": typer.Typer(help="Fetches a part of a run, also from a server.", no_args_is_help=True),
    "train": typer.Typer(help="Trains a model on your own tissue.", no_args_is_help=True),
}


@_GROUPS["edit"].callback()
def edit(context: typer.Context, run: RunFolder) -> None:
    """Corrects a run's segmentation."""
    context.obj = {"run": run}


def _add_commands() -> None:
    for operation in OPERATIONS.values():
        if operation.command:
            group, _, name = operation.command.rpartition(" ")
            from_group = ["run"] if group == "edit" else []
            command = command_for(operation, presenter_of(operation), from_group)
            _GROUPS[group].command(name, help=operation.summary)(command)
    app.add_typer(servers.app)
    app.add_typer(analyse.app, name="analyse")
    app.add_typer(_GROUPS["edit"], name="edit")
    app.add_typer(_GROUPS["get"], name="get")
    app.add_typer(_GROUPS["train"], name="train")
    app.add_typer(runs.app, name="runs")
    app.add_typer(cloud.app, name="cloud")


_add_commands()


def main() -> None:
    """Exits with 2 for bad input, 1 for a failure, and 130 when interrupted."""
    collect_less_often()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # the locale may lack a name's letters
    try:
        app(prog_name="neuroloom")
    except NeuroloomError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except ModuleNotFoundError as error:
        print(
            f"Error: this needs the package '{str(error.name).partition('.')[0]}', which is not "
            "installed. Install Neuroloom again, with its dependencies.",
            file=sys.stderr,
        )
        sys.exit(1)
