"""200 edits and submissions, each cut off at a random moment and repeated with its request id.

At the full size, the scheduler's process is also killed during every fortieth call.
"""

import json
import random
import shutil
import threading
import time
from collections import Counter
from contextlib import suppress

import grpc
import numpy as np

import neuroloom
from loadtests.setting import OPTIONS, conclude, parser_of, scratch
from neuroloom.client import Client
from neuroloom.store.run import Run
from tests.rigs.servers import kill, raw_call, replicas_among, serving
from tests.support import results, table, volume, wait_until

TOKEN = "the-token"
TABLES = ("segments", "synapses", "connections", "cells")
WORTH_REPEATING = ("UNAVAILABLE", "RESOURCE_EXHAUSTED", "ABORTED")


class CuttingClient:
    def __init__(self, server, channel, chance, kills_every):
        self._server, self._channel, self._chance = server, channel, chance
        self._kills_every, self._seconds = kills_every, {}
        self._first = None
        self.sent, self.outcomes = 0, Counter()

    def cut_off(self, method, **fields):
        """Hangs up at a random moment of the time that such a call took. Returns the request id."""
        self.sent += 1
        kind, request_id = (method, fields.get("defer")), f"call-{self.sent}"
        seconds = self._chance.uniform(0, self._seconds.get(kind, 0.05))
        killing = None
        if self._kills_every and self.sent % self._kills_every == 0:
            killing = threading.Timer(seconds / 2, self._kill_scheduler)
            killing.start()
        self._first = (kind, time.monotonic())
        try:
            raw_call(self._channel, method, TOKEN, request_id, seconds, **fields)
            self.outcomes["answered in time"] += 1
        except grpc.RpcError as failure:
            self.outcomes[failure.code().name] += 1
        if killing:
            killing.join()
            self._first = None
        return request_id

    def repeat(self, method, request_id, **fields):
        answer = self.call(method, request_id, **fields)
        if self._first:
            kind, started = self._first
            took = time.monotonic() - started
            self._seconds[kind] = min(took, 1.5 * self._seconds.get(kind, took))
        return answer

    def call(self, method, request_id=None, **fields):
        for _ in range(120):
            try:
                return raw_call(self._channel, method, TOKEN, request_id, **fields)
            except grpc.RpcError as failure:
                if failure.code().name not in WORTH_REPEATING:
                    raise
            time.sleep(1)
        raise SystemExit(f"{method} was not answered.")

    def _kill_scheduler(self):
        kill(replicas_among(self._server.descendants(), "pipeline"))
        self.outcomes["schedulers killed"] += 1


def planned_edits(reference, count, chance):
    """Makes merges and undos once, undisturbed. Yields the fields of each, and its edit's id."""
    segments, merges = list(map(int, table(reference, "segments").segment_id)), []
    for _ in range(count):
        if len(merges) >= min(4, len(segments) // 2) or (merges[1:] and chance.random() < 0.4):
            merges.pop()
            edit = neuroloom.undo_edit(reference, author="Ada", apply=False)
            yield {"undo": {}}, edit.edit_id
        else:
            free = sorted(set(segments).difference(*merges))
            merges.append(pair := chance.sample(free, 2))
            edit = neuroloom.merge_segments(reference, *pair, author="Ada", apply=False)
            first, second = ({"segment_id": segment} for segment in pair)
            yield {"merge": {"first": first, "second": second}}, edit.edit_id


def edit_faults(client, run, reference, count, chance):
    plan = list(planned_edits(reference, count, chance))
    neuroloom.apply_edits(reference)
    for number, (edit, edit_id) in enumerate(plan, 1):
        is_deferred = number < count and chance.random() < 0.7
        fields = {"run_uri": str(run), "author": "Ada", "defer": is_deferred, **edit}
        request_id = client.cut_off("EditSegments", **fields)
        if client.repeat("EditSegments", request_id, **fields).edit.edit_id != edit_id:
            yield f"{request_id} was not answered with edit {edit_id}."
    made, expected = (neuroloom.list_edits(one) for one in (run, reference))
    if [edit.summary for edit in made] != [edit.summary for edit in expected]:
        yield f"The log differs: it has {len(made)} edits, and should have {len(expected)}."
    if Run.open(run).has_new_edits() or not (run / "report.html").is_file():
        yield "The edited run is behind its log, or has no report."
    for name in filter(Run.open(reference).has, TABLES):
        if not table(run, name).equals(table(reference, name)):
            yield f"The table {name} differs."
    if not np.array_equal(volume(run, "segmentation"), volume(reference, "segmentation")):
        yield "The segmentation differs."


def submission_faults(client, folder, count, chance):
    inputs = {
        "images_uri": str(folder / "tissue/images.npy"),
        "voxel_size": {"x_nm": 6, "y_nm": 6, "z_nm": 30},
        "block_size": {"x": 128, "y": 128, "z": 12},
        "aligned": True,
    }
    for number in range(count):
        run, method = folder / f"run-{number}", chance.choice(["SubmitRun", "Run"])
        fields = {"run_uri": str(run), "inputs": inputs, "until": "align"}
        request_id, cancelled = client.cut_off(method, **fields), None
        if method == "SubmitRun" and number % 2:  # a repeat must not undo someone's cancelling
            with suppress(grpc.RpcError):  # the first attempt may not have arrived
                cancelled = client.call("CancelRun", run_uri=str(run)).run
        client.repeat(method, request_id, **fields)
        ended = client.call("WatchRun", run_uri=str(run)).run
        with suppress(grpc.RpcError):
            client.call(method, request_id, **fields)
        jobs = [ended, cancelled or ended, client.call("GetRun", run_uri=str(run)).run]
        if len({job.submitted.ToNanoseconds() for job in jobs}) > 1:
            yield f"{run.name} was started twice."
        if not cancelled and results(run) != results(folder / "aligned"):
            yield f"{run.name} differs from the undisturbed run."


def main(tiny):
    edits, submissions, until = (8, 4, "agglomerate") if tiny else (140, 60, None)
    chance = random.Random(0)
    with scratch(tiny) as folder:
        tokens = {"tokens": [{"name": "lab", "token": TOKEN, "role": "submit"}]}
        (folder / "tokens.yaml").write_text(json.dumps(tokens))
        config = {"tokens_file": str(folder / "tokens.yaml")}
        with (
            serving(folder, "--root", folder, "--workers", 1, config=config) as server,
            Client(server.address, token=TOKEN) as waiting,
            grpc.insecure_channel(f"127.0.0.1:{server.port}") as channel,
        ):
            for name, stage in (("aligned", "align"), ("reference", until)):
                images = folder / "tissue/images.npy"
                neuroloom.run(images, folder / name, until=stage, workers=1, **OPTIONS)
            run = shutil.copytree(folder / "reference", folder / "edited")
            (run / "owner.json").write_text(json.dumps({"lab": "lab"}))
            waiting.list_runs()
            client = CuttingClient(server, channel, chance, None if tiny else 40)
            faults = [
                *edit_faults(client, run, folder / "reference", edits, chance),
                *submission_faults(client, folder, submissions, chance),
            ]
            wait_until(lambda: not waiting.list_runs(states=["queued", "running"]))
            faults += [
                f"{run.path.name}: {run.error}" for run in waiting.list_runs(states="failed")
            ]
    print(f"{client.sent} first attempts: {dict(client.outcomes)}", *faults, sep="\n")
    conclude(not faults, "every run is whole, and nothing was done twice")


if __name__ == "__main__":
    main(parser_of(__doc__).parse_args().tiny)
