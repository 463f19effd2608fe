"""Long transfers. The load test `upload` sends one over a slow link."""

import random
from types import SimpleNamespace

import pytest
import requests
from google.api_core.exceptions import RetryError

from neuroloom.locations import gcs, transfers
from neuroloom.locations.paths import as_path
from tests.rigs.storage_proxy import FAULTS


def test_a_failure_costs_an_upload_one_chunk(emulator, bucket, monkeypatch):
    monkeypatch.setattr(gcs, "CHUNK_BYTES", 2**18)
    content, before = random.Random(0).randbytes(9 * 2**20), emulator.proxy.injected.copy()
    emulator.proxy.fault_rate = 0.25
    as_path(f"{bucket}/large").write_bytes(content)
    assert emulator.get(f"{bucket}/large") == content
    met = emulator.proxy.injected - before
    assert sum(met[fault] for fault in FAULTS) > 0
    assert met[None] == 1 + 36  # the request that opens the upload, and each chunk once


def test_patience_counts_from_the_last_progress(monkeypatch):
    transfer = SimpleNamespace(clock=0, position=0)
    monkeypatch.setattr(transfers, "time", SimpleNamespace(monotonic=lambda: transfer.clock))
    monkeypatch.setattr("time.sleep", lambda _: None)

    def attempt():
        transfer.clock += 100
        transfer.position = min(transfer.position + 1, 5)
        raise ConnectionError

    patience = transfers.Patience(lambda: 120, lambda: transfer.position)
    with pytest.raises(RetryError):
        patience.retrying(lambda _: True)(attempt)()
    assert transfer.clock == 700


def test_the_timeout_bounds_a_stall_and_not_the_whole_body(emulator, bucket, monkeypatch):
    monkeypatch.setattr(emulator.proxy, "bits_per_second", 64e6)
    url = f"{emulator.proxy.url}/upload/storage/v1/b/{bucket[5:]}/o?uploadType=media&name=large"
    with requests.Session() as session:
        session.trust_env = False
        session.mount("http://", transfers.BlockwiseAdapter())
        assert session.post(url, bytes(40 * 10**6), timeout=(3, 60)).json()["size"] == "40000000"
