"""Pages and uploads, through the wire format and the coordinator's classes, without Ray."""

import asyncio
import json
import threading
from functools import partial

import numpy as np
import pyarrow as pa
import pytest

import neuroloom
from neuroloom.client import Client
from neuroloom.core.errors import BusyError, CancelledError, InputError, MissingInputError
from neuroloom.core.hanging_up import stopping_on
from neuroloom.core.progress import ignore_progress
from neuroloom.core.results import Segmentation
from neuroloom.pipeline import arrays
from neuroloom.serving.access.limits import LARGEST_MESSAGE_BYTES, check_limits
from neuroloom.serving.rpc import dispatch, spool
from neuroloom.serving.rpc.catalogue import RPCS
from neuroloom.serving.rpc.connection import Connection
from neuroloom.serving.rpc.paged_calls import PagedCalls
from neuroloom.serving.rpc.pages import is_paged
from tests.support import REPOSITORY, table

ARRAY = {"data_type": "uint16", "size": [32, 32, 2]}


class Server:
    def __init__(self):
        self.now = 0
        self.calls = PagedCalls(spool.Spool(lambda: self.now))

    async def forward(self, method, request):
        for fields in await asyncio.to_thread(dispatch.answer, method, request, ignore_progress):
            yield fields

    async def responses(self, method, lab="a", **fields):
        rpc = RPCS[method]
        request = rpc.request.FromString(rpc.request(**fields).SerializeToString())
        check_limits(request)
        if method == "UploadArray":
            return [rpc.response(**self.calls.upload(request, lab))]
        if is_paged(method, request):
            events = self.calls.answer(method, request, lab, partial(self.forward, method))
        else:
            events = self.forward(method, request)
        found = [rpc.response(**event) async for event in events]
        assert max(response.ByteSize() for response in found) < LARGEST_MESSAGE_BYTES
        return found

    def call(self, method, **fields):
        (response,) = asyncio.run(self.responses(method, **fields))
        return response

    def upload(self, content=bytes(2048), **fields):
        return self.call("UploadArray", array=ARRAY | {"content": content}, **fields)


@pytest.fixture
def server():
    return Server()


@pytest.fixture
def client(server, monkeypatch):
    def results(self, method, progress=ignore_progress, /, **fields):
        return asyncio.run(server.responses(method, **fields))

    monkeypatch.setattr(Connection, "results", results)
    with Client("localhost:9") as connected:
        yield connected


@pytest.fixture
def segmented(monkeypatch):
    """Stands in for the pipeline, and notes what reached it."""
    received = []

    def segment(array, voxel_size, workers, settings, progress):
        received.append((array, voxel_size, settings))
        synapses = pa.table({"synapse_id": np.arange(9000, dtype=np.uint64) + np.uint64(2**63)})
        return Segmentation(array.astype(np.uint64) + np.uint64(2**63), synapses, ["Look."])

    monkeypatch.setattr(arrays, "segment_array", segment)
    return received


def test_fetched_results_equal_local_ones(client, copied):
    neuroloom.merge_segments(copied, 1, 2, apply=False)
    box = {"offset": (3, 2, 1), "size": "200x100x19"}
    served, local = (c.get_cutout(copied, "segmentation", **box) for c in (client, neuroloom))
    np.testing.assert_equal(vars(served), vars(local))
    assert served.array.dtype == np.uint64
    for call in (
        lambda caller: caller.get_segment_at(copied, (90, 80, 7), units="voxels"),
        lambda caller: caller.get_mesh(copied, 3),
        lambda caller: caller.get_skeleton(copied, 3),
        lambda caller: caller.get_report(copied),
    ):
        assert call(client) == call(neuroloom)


def test_the_pages_of_a_query_show_one_state_while_people_edit(server, copied):
    ids = sorted(table(copied, "segments").segment_id)
    sql = "SELECT segment_id FROM segments ORDER BY 1 DESC"
    ask = partial(server.call, "Query", run_uri=str(copied), sql=sql, page_size=4)
    pages = [ask().page]
    neuroloom.merge_segments(copied, 1, 2, apply=False)
    while token := pages[-1].next_page_token:
        pages.append(ask(page_token=token).page)
        assert ask(page_token=token).page == pages[-1]
    rows = [row["segment_id"] for page in pages for row in json.loads(page.rows_json)]
    assert rows == [str(segment) for segment in ids[::-1]]
    assert {(page.edit_id, page.total_rows) for page in pages} == {(pages[0].edit_id, len(ids))}
    assert len(pages) == -(-len(ids) // 4) > 1
    assert (ask().page.edit_id, ask().page.total_rows) == (pages[0].edit_id + 1, len(ids) - 1)
    token = pages[0].next_page_token
    with pytest.raises(MissingInputError):
        ask(page_token=token, lab="b")
    for change in ({"sql": "FROM cells"}, {"page_token": token + "999"}):
        with pytest.raises(InputError, match="not from this request"):
            ask(**{"page_token": token} | change)


def test_many_large_ids_stay_exact(server, client, finished):
    ids = [1, *range(2**64 - 99_999, 2**64)]
    ask = partial(server.call, "Query", run_uri=str(finished), page_size=10**6)
    page = ask(sql="SELECT id, id::HUGEINT AS wide, 'nan'::DOUBLE AS n FROM ids", ids=ids).page
    rows = json.loads(page.rows_json)
    assert rows[1] == {"id": str(ids[1]), "wide": str(ids[1]), "n": None}
    assert len(rows) < page.total_rows == 100_000
    sql = "SELECT segment_id FROM segments WHERE segment_id IN (FROM ids)"
    assert client.query(finished, sql, ids=np.array(ids, np.uint64))[0].to_pylist() == [1]
    assert ask(sql=sql).page.rows_json == "[]"
    for fields, message in [
        ({"sql": sql, "ids": [*ids, 2]}, "more than 100,000"),
        ({"sql": "FROM cells", "ids": [1]}, "does not use its ids"),
        ({"sql": "SELECT repeat('a', 600000)"}, "A row is over"),
        ({"sql": sql, "page_size": 0}, "page_size cannot be 0"),
    ]:
        with pytest.raises(InputError, match=message):
            ask(**fields)
    with pytest.raises(InputError, match="whole numbers"):
        neuroloom.query(finished, sql, ids=[2.0**60])


def test_a_query_stops_on_a_hang_up(finished):
    threading.Timer(0.2, (hung_up := threading.Event()).set).start()
    with stopping_on(hung_up), pytest.raises(CancelledError):
        neuroloom.query(finished, "SELECT sum(range) FROM range(1e15::BIGINT)", timeout_seconds=60)


def test_an_array_and_its_result_travel_whole(client, segmented):
    array = np.random.default_rng(0).integers(0, 2**16, (300, 200, 7)).astype(">u2").T
    settings = {"agglomerate": {"threshold": 0.6}}
    found = client.segment(array, voxel_size="4x5x40", settings=settings)
    np.testing.assert_equal(segmented, [(array, (4, 5, 40), {"agglomerate.threshold": "0.6"})])
    assert np.array_equal(found.labels - np.uint64(2**63), array)
    assert (found.synapses[0][8999].as_py(), found.warnings) == (2**63 + 8999, ["Look."])
    with pytest.raises(InputError, match="a server takes 33,554,432"):
        client.segment(np.zeros((129, 512, 512), np.uint8), voxel_size="4x5x40")


def test_an_upload_is_whole_in_order_and_its_labs_own(server, segmented):
    upload = {"upload_id": server.upload().upload_id}
    segment = partial(server.call, "SegmentArray", voxel_size={"x_nm": 1}, **upload)
    assert server.upload(**upload).received_bytes == 2048  # a repeat
    for call, message in [
        (segment, "has 2,048 of 4,096 bytes"),
        (partial(server.upload, b"x" * 2048, **upload), "next part is at 2048"),
        (partial(server.upload, bytes(1024), byte_offset=3072, **upload), "next part is at 2048"),
        (partial(server.upload, byte_offset=4096, **upload), "the array has 4,096"),
        (partial(server.upload, byte_offset=2048), "upload_id is empty"),
        (partial(server.upload, byte_offset=2048, lab="b", **upload), "does not have"),
        (partial(segment, lab="b"), "does not have"),
        (partial(segment, upload_id=None), "needs images"),
        (partial(segment, upload_id=None, array=ARRAY), "its size needs 4,096"),
        (partial(server.call, "UploadArray", array={"data_type": "object"}), "data_type cannot"),
        (partial(server.call, "UploadArray", array=ARRAY | {"size": [2**31] * 3}), "server takes"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    assert not segmented
    server.upload(byte_offset=2048, **upload)
    assert list(segment().page.labels.size) == ARRAY["size"]


def test_a_lab_segments_one_array_at_a_time(server, segmented):
    fields = {"array": ARRAY | {"content": bytes(4096)}, "voxel_size": {"x_nm": 1}}

    async def together():
        calls = [server.responses("SegmentArray", lab=lab, **fields) for lab in "aab"]
        return await asyncio.gather(*calls, return_exceptions=True)

    assert [type(result) for result in asyncio.run(together())] == [list, BusyError, list]
    assert server.call("SegmentArray", **fields).page.labels.content


@pytest.mark.parametrize(("unit", "each"), [("FILES", 1), ("BYTES", 2048)])
def test_abandoned_uploads_are_bounded_and_dropped(server, unit, each, monkeypatch):
    monkeypatch.setattr(spool, f"_LAB_{unit}", 2 * each)
    monkeypatch.setattr(spool, f"_ALL_{unit}", 3 * each)
    first, second = (server.upload().upload_id for _ in range(2))
    with pytest.raises(BusyError, match="Your lab"):
        server.upload()
    server.upload(lab="b")
    with pytest.raises(BusyError, match="The server"):
        server.upload(lab="c")
    server.now = 61
    server.upload(upload_id=second)
    server.upload()
    with pytest.raises(MissingInputError):
        server.upload(upload_id=first)
    server.upload(upload_id=second)
    server.now += spool.SECONDS_KEPT + 1
    with pytest.raises(MissingInputError):
        server.upload(upload_id=second)


def test_every_proto_names_the_same_go_package():
    """`buf breaking` does not hold this, since the first release named none."""
    for proto in (REPOSITORY / "protos").rglob("*.proto"):
        assert 'option go_package = "neuroloom/v1;neuroloomv1";' in proto.read_text(), proto.name
