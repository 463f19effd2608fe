"""What a run does with GPUs, which are mocked."""

import os
from contextlib import closing

import numpy as np
import pytest
import torch

import neuroloom
from neuroloom.models import device, gpus, inference
from neuroloom.pipeline import local_executor, tasks
from neuroloom.pipeline.graph import graph_of
from neuroloom.pipeline.ledger import Ledger
from neuroloom.pipeline.tasks import Task
from neuroloom.store.run import Run
from tests.support import results

GIB = 2**30


@pytest.fixture
def two_gpus(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2,5,7")
    monkeypatch.setattr(gpus, "has_gpu_driver", lambda: True)
    monkeypatch.setattr(gpus, "_free_bytes", lambda: [23 * GIB, 0, 9 * GIB])


@pytest.mark.parametrize(("workers", "counts"), [(32, [5, 2]), (3, [2, 1]), (1, [1])])
def test_workers_are_dealt_out_to_the_gpus_as_far_as_they_fit(two_gpus, workers, counts):
    assert [pool._count for pool in local_executor._workers_on_gpus(workers)] == counts


def test_each_gpu_gets_networks_and_other_tasks_get_other_workers(two_gpus, monkeypatch):
    monkeypatch.setattr(local_executor, "execute", lambda _: os.environ["CUDA_VISIBLE_DEVICES"])
    with closing(local_executor.LocalExecutor(2)) as executor:
        sent = [Task("", "segment", "", 0, "", network=size) for size in ("large", "small", None)]
        futures = list(map(executor.submit, sent))
        assert [future.result() for future in futures] == ["2", "7", "2,5,7"]


def test_fp32_on_a_gpu_is_not_tf32(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    torch.backends.cudnn.allow_tf32 = True
    assert device.best_device() == "cuda"
    assert not torch.backends.cudnn.allow_tf32


def test_a_gpu_is_named_so_that_the_ledger_can_store_it(monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda: "NVIDIA A100, MIG 1g/10gb")
    assert device.device_name.__wrapped__("cuda") == "cuda (NVIDIA A100 MIG 1g 10gb)"


@pytest.mark.parametrize(
    ("error", "expected"),
    [
        (torch.OutOfMemoryError(), True),
        (torch.AcceleratorError("CUDA error: out of memory"), True),
        (RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling cublasCreate"), True),
        (RuntimeError("cuDNN error: CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED"), True),
        (torch.AcceleratorError("CUDA error: an illegal memory access was encountered"), False),
    ],
)
def test_each_kind_of_lack_of_memory_is_known(error, expected):
    assert gpus.is_out_of_gpu_memory(error) == expected


@pytest.fixture
def run(tissue, tmp_path):
    np.save(tmp_path / "images.npy", tissue.images[:4, :64, :128])
    options = {"voxel_size": "6x6x30", "aligned": True, "block_size": "32x32x4", "workers": 1}
    return lambda name, **more: neuroloom.run(
        tmp_path / "images.npy", tmp_path / name, until="segment", **options, **more
    )


def test_a_lack_of_memory_while_loading_is_named(run, monkeypatch):
    def load(*_):
        raise torch.AcceleratorError("CUDA error: out of memory")

    monkeypatch.setattr(inference, "predictor_for", load)
    monkeypatch.setattr(tasks, "_SECONDS_FOR_GPU_MEMORY", 0)
    with pytest.raises(neuroloom.NeuroloomError, match="use fewer workers"):
        run("run")


def test_a_machine_with_a_gpu_says_once_what_its_networks_run_on(run, monkeypatch):
    monkeypatch.setattr(device, "best_device", lambda: "cpu")
    monkeypatch.setattr("neuroloom.pipeline.dispatch.has_gpu_driver", lambda: True)
    reports = []
    run("run", progress=reports.append)
    notes = [report.note for report in reports if report.note]
    assert notes == [f"The networks run on {device.device_name('cpu')}."]


def test_reading_ahead_changes_no_result(run, monkeypatch, tmp_path):
    monkeypatch.setattr("neuroloom.pipeline.image_inputs.group_size", lambda _: (2, 2, 1))
    monkeypatch.setattr(device, "best_device", lambda: "cpu")
    run("plain")
    backend = device.best_backend()
    monkeypatch.setattr(inference, "best_backend", lambda: backend)
    monkeypatch.setattr(device, "best_device", lambda: "cuda")
    monkeypatch.setattr(tasks, "_device_of", lambda _: None)
    run("ahead")
    assert results(tmp_path / "ahead") == results(tmp_path / "plain")


def test_each_step_that_chose_a_precision_is_declared_to_run_a_network(finished):
    run = Run.open(finished)
    records = Ledger(run.files).records()
    declared = {node.name for node in graph_of(run, []) if node.step.network == "large"}
    assert declared == {name for name, record in records.items() if record.devices} != set()
