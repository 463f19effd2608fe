"""`neuroloom runs`: the runs on a server, which go on without their client."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import typer

from neuroloom.api.catalogue import OPERATIONS
from neuroloom.cli.derive import Call, command_for
from neuroloom.cli.options import AsJson, CaFile, RunFolder, Tls, option
from neuroloom.cli.printing import print_json, print_run, print_runs
from neuroloom.cli.progress import showing_progress

if TYPE_CHECKING:
    from neuroloom.client import Client

app = typer.Typer(help="Submits, follows and cancels runs on a server.", no_args_is_help=True)

Server = Annotated[str, typer.Option("--server", metavar="HOST:PORT", help="The server.")]
_LOCAL = "localhost:9000"


def connect(server: str, tls: bool, ca_file: str | None) -> Client:
    from neuroloom.client import Client

    return Client(server, tls=tls, ca_file=ca_file)


def _submit(
    call: Call,
    server: Server = _LOCAL,
    tls: Tls = False,
    ca_file: CaFile = None,
    as_json: AsJson = False,
) -> None:
    with connect(server, tls, ca_file) as client:
        (print_json if as_json else print_run)(client.submit(**call.arguments))


app.command("submit", help="Queues a run and returns at once. Submitting it twice starts one run.")(
    command_for(OPERATIONS["run"], _submit)
)


@app.command()
def get(
    run: RunFolder,
    server: Server = _LOCAL,
    tls: Tls = False,
    ca_file: CaFile = None,
    as_json: AsJson = False,
) -> None:
    """Shows how a submitted run stands."""
    with connect(server, tls, ca_file) as client:
        (print_json if as_json else print_run)(client.get(run))


@app.command()
def watch(
    run: RunFolder, server: Server = _LOCAL, tls: Tls = False, ca_file: CaFile = None
) -> None:
    """Follows a run to its end, across restarts of the server. Exits with 1 unless it is done."""
    with connect(server, tls, ca_file) as client, showing_progress() as progress:
        ended = client.watch(run, progress=progress)
    print_run(ended)
    raise typer.Exit(int(ended.state != "done"))


@app.command("list")
def list_runs(
    limit: Annotated[int | None, option("--limit", "N", "The most runs. Default: 50.")] = None,
    states: Annotated[
        list[str] | None, option("--state", "STATE", "Only runs in this state. May be repeated.")
    ] = None,
    owner: Annotated[str | None, option("--owner", "LAB", "Only the runs of this lab.")] = None,
    prefix: Annotated[
        str | None, option("--prefix", "TEXT", "Only the runs whose path starts with this.")
    ] = None,
    server: Server = _LOCAL,
    tls: Tls = False,
    ca_file: CaFile = None,
    as_json: AsJson = False,
) -> None:
    """Lists the unfinished runs, and then the others, newest first."""
    with connect(server, tls, ca_file) as client:
        runs = client.list_runs(limit=limit, states=states or (), owner=owner, prefix=prefix)
    (print_json if as_json else print_runs)(runs)


@app.command()
def cancel(
    run: RunFolder, server: Server = _LOCAL, tls: Tls = False, ca_file: CaFile = None
) -> None:
    """Stops a run. Its finished work is kept, and submitting it again resumes it."""
    with connect(server, tls, ca_file) as client:
        print_run(client.cancel(run))
