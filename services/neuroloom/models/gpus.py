"""This machine's GPUs and their memory. It is apart from `device`, which loads torch."""

from __future__ import annotations

import json
import logging
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

VISIBLE_GPUS = "CUDA_VISIBLE_DEVICES"

WORKER_GPU_BYTES = 4 * 2**30
"""A batch's features, with CUDA's context and cuDNN's workspace."""

# Only torch's own allocator raises OutOfMemoryError. CUDA, cuBLAS and cuDNN have their own words.
_OUT_OF_MEMORY = ("out of memory", "_ALLOC_FAILED", "_ALLOCATION_FAILED")

_log = logging.getLogger("neuroloom")


@dataclass(frozen=True)
class Gpu:
    id: str
    """As CUDA_VISIBLE_DEVICES names it."""
    free_bytes: int

    @property
    def room(self) -> int:
        """How many workers fit. One always does, since it can halve its tiles."""
        return max(self.free_bytes // WORKER_GPU_BYTES, 1)


def usable_gpus() -> list[Gpu]:
    """The GPUs that torch can use. Another process asks it, so that this one holds no context."""
    visible = os.environ.get(VISIBLE_GPUS)
    if visible == "" or not has_gpu_driver():
        return []
    free = _free_bytes()
    if not free:
        _log.warning("This machine has NVIDIA's driver, but torch can use no GPU")
    ids = visible.split(",") if visible else [str(number) for number in range(len(free))]
    return [Gpu(id.strip(), size) for id, size in zip(ids, free, strict=False) if size]


def has_gpu_driver() -> bool:
    return Path("/dev/nvidiactl").exists() or shutil.which("nvidia-smi") is not None


def _free_bytes() -> list[int]:
    script = "from neuroloom.models.device import free_gpu_bytes; print(free_gpu_bytes())"
    asked = subprocess.run([sys.executable, "-P", "-c", script], capture_output=True, check=False)
    return [] if asked.returncode else json.loads(asked.stdout.splitlines()[-1])


def is_out_of_gpu_memory(error: BaseException) -> bool:
    torch = sys.modules.get("torch")
    if torch is None or not isinstance(error, RuntimeError):
        return False
    return isinstance(error, torch.OutOfMemoryError) or any(w in str(error) for w in _OUT_OF_MEMORY)
