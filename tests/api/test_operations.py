"""Commands, client methods and the server's dispatch all follow from one definition."""

import dataclasses
import inspect
import re
from pathlib import Path

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

import neuroloom
from neuroloom.api import edits, fetching, outputs, runs, training
from neuroloom.api.catalogue import OPERATIONS
from neuroloom.cli.main import app
from neuroloom.client import Client
from neuroloom.core.errors import InputError, ServerError
from neuroloom.core.progress import ignore_progress
from neuroloom.models.cards import Card
from neuroloom.serving.rpc import dispatch
from neuroloom.serving.rpc.catalogue import DESCRIPTORS, RPCS
from neuroloom.serving.rpc.connection import Connection
from neuroloom.serving.rpc.requests import unmapped_arguments
from neuroloom.serving.rpc.run_calls import run_request_in
from tests.support import table

SERVED = [name for name, found in OPERATIONS.items() if found.rpc and not found.run_request]
TRAININGS = [name for name in OPERATIONS if name.startswith("train_")]


@pytest.fixture
def client(monkeypatch):
    """Its calls go through the wire format to the server's dispatch, without Ray or a socket."""

    def results(self, method, progress=ignore_progress, /, **fields):
        rpc = RPCS[method]
        request = rpc.request.FromString(rpc.request(**fields).SerializeToString())
        answers = dispatch.answer(method, request, progress)
        return [rpc.response.FromString(rpc.response(**f).SerializeToString()) for f in answers]

    monkeypatch.setattr(Connection, "results", results)
    with Client("localhost:9") as connected:
        yield connected


@pytest.fixture
def received(monkeypatch):
    """Replaces an operation on the server by one that notes its arguments."""

    def replace(name, result):
        arguments, real = {}, OPERATIONS[name]

        def function(**given):
            bound = real.signature.bind(**given)
            bound.apply_defaults()
            arguments.update(bound.arguments)
            return result

        function.__name__ = name
        noting = dataclasses.replace(real, function=function)
        vars(noting).update(signature=real.signature, arguments=real.arguments)
        monkeypatch.setitem(OPERATIONS, name, noting)
        return arguments

    return replace


def test_every_operation_is_in_the_catalogue():
    for module in (runs, outputs, fetching, edits, training):
        marked = {name for name, value in vars(module).items() if hasattr(value, "operation")}
        assert {name for name in marked if inspect.isfunction(vars(module)[name])} == {
            *module.__all__
        }
    assert all(getattr(neuroloom, name) is found.function for name, found in OPERATIONS.items())


@pytest.mark.parametrize("name", OPERATIONS)
def test_every_argument_is_described(name):
    documented = re.findall(r"(?m)^    (\w+): \S", getattr(neuroloom, name).__doc__)
    assert documented == list(OPERATIONS[name].signature.parameters)


@pytest.mark.parametrize("name", SERVED)
def test_every_argument_has_a_field(name):
    assert unmapped_arguments(OPERATIONS[name]) == []


def test_every_rpc_is_answered():
    stages = {descriptor.methods[0].name for descriptor in DESCRIPTORS.values()}
    queue = {"SubmitRun", "GetRun", "WatchRun", "ListRuns", "CancelRun", "UploadArray"}
    assert set(RPCS) == {OPERATIONS[name].method for name in SERVED} | stages | queue | {
        "UploadArray"
    }


def test_an_unknown_method_is_refused():
    request = RPCS["Evaluate"].request(run_uri="/run")
    with pytest.raises(ServerError, match="no operation for the call Appraise"):
        dispatch.answer("Appraise", request, ignore_progress)
    with pytest.raises(ServerError, match="no operation for the call Evaluate"):
        run_request_in("Evaluate", request)
    with pytest.raises(InputError, match="has no operation"):
        dispatch.answer("EditSegments", RPCS["EditSegments"].request(mark={}), ignore_progress)


def test_every_command_that_has_an_rpc_takes_a_server():
    root = typer.main.get_command(app)
    for found in OPERATIONS.values():
        # `analyse` has a subcommand for each analysis.
        if words := "analyse degrees" if found.name == "analyse" else found.command:
            command = root
            for word in words.split():
                command = command.get_command(None, word)
            flags = {flag for parameter in command.params for flag in parameter.opts}
            assert ("--server" in flags) == bool(found.rpc), words


@pytest.mark.parametrize("name", TRAININGS)
def test_every_argument_of_a_training_reaches_the_server(name, client, received):
    kind = name.removeprefix("train_").replace("_", "-")
    card = Card(kind=kind, data="some", command="again", scores={"f1": 0.5})
    arguments = received(name, card)
    plain = {"voxel_size": (4, 5, 40), "sections": (0, 8), "validate": (8, 9), "axes": "xyz"}
    plain |= {"credit": "Ada", "features": ["soma"]}
    by_type = {(bool,): True, (int,): 3, (float,): 2.5}
    given = {
        argument.name: plain.get(argument.name, by_type.get(argument.types))
        or Path("/data", argument.name)
        for argument in OPERATIONS[name].arguments
    }
    assert getattr(client, name)(**given) == card
    assert {key: arguments[key] for key in given} == given


def test_names_of_models_and_taxonomies_are_not_taken_for_paths(client, received):
    arguments = received("train_flood", Card(kind="flood", data="", command=""))
    client.train_flood("images", "model", labels="labels", start="scratch")
    assert (arguments["start"], arguments["steps"]) == ("scratch", None)
    assert arguments["images"] == Path("images").absolute()
    arguments = received("train_cell_type", Card(kind="cell-type", data="", command=""))
    client.train_cell_type("run", "model", labels="labels", taxonomy="perisomatic")
    assert arguments["taxonomy"] == "perisomatic"


def test_what_a_request_cannot_hold_or_lacks_is_bad_input(client):
    with pytest.raises(InputError, match="--channel cannot be -1"):
        client.warp("run", "volume", "file.npy", channel=-1)
    with pytest.raises(InputError, match="no segment 18446744073709551616"):
        client.merge_segments("run", 1, 2**64)
    with pytest.raises(InputError, match=r"TrainSpines needs labels\. Give label_table_uri"):
        client.train_spines("run", "model")
    request = RPCS["TrainCellType"].request(run_training={"run_uri": "/run", "steps": 5})
    with pytest.raises(InputError, match="TrainCellType takes no steps"):
        dispatch.answer("TrainCellType", request, ignore_progress)


def test_served_results_equal_local_ones(client, copied, generated, tmp_path):
    truth = {"labels": generated / "labels.npy", "synapses": generated / "synapses.csv"}
    synapse = int(table(copied, "synapses").synapse_id[0])
    calls = [
        lambda caller: caller.status(copied),
        lambda caller: caller.evaluate(copied, sections="2:18", **truth),
        lambda caller: caller.info(generated / "images.npy", voxel_size="6x5x30", workers=3),
        lambda caller: caller.info(generated / "synapses.csv"),
        lambda caller: caller.query(copied, "FROM cells"),
        lambda caller: caller.analyse(copied, "degrees", store=False).summary,
        lambda caller: caller.export(copied, "cells", tmp_path / "cells.csv", overwrite=True),
        lambda caller: caller.map_points(copied, np.ones((1500, 3)), to="input").tolist(),
    ]
    for call in calls:
        assert call(client) == call(neuroloom)
    made = [
        client.mark_synapse(copied, synapse, "reject", apply=False),
        client.merge_segments(copied, 1, "2", author="Ada", apply=False),
        client.undo_edit(copied, author="Ada", apply=False),
    ]
    assert made == client.list_edits(copied) == neuroloom.list_edits(copied)


def test_a_command_with_a_server_prints_what_it_prints_without(client, finished, generated):
    for words in (
        ["status", finished],
        ["evaluate", finished, "--labels", generated / "labels.npy"],
    ):
        local, served = (
            CliRunner().invoke(app, [*map(str, words), "--json", *more], catch_exceptions=False)
            for more in ([], ["--server", "localhost:9"])
        )
        assert (served.exit_code, served.stdout) == (0, local.stdout)
