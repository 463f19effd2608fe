"""Where networks run, and in which precision."""

from __future__ import annotations

import os
import platform
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import torch

from neuroloom.models.precision import agreed_precision


@dataclass(frozen=True)
class Backend:
    """A device and the number type that is fastest on it."""

    device: str
    dtype: torch.dtype

    def autocast(self) -> torch.autocast:
        return torch.autocast(self.device, torch.bfloat16, self.dtype == torch.bfloat16)


def cpu_has_bf16() -> bool:
    """Whether the CPU computes bf16 itself. Emulated, it is slower than fp32."""
    return torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()


def cpu_has_vnni() -> bool:
    """Whether the CPU multiplies bytes without the overflow that older instructions risk."""
    return torch.cpu._is_vnni_supported()


def best_device() -> str:
    if not torch.cuda.is_available():
        return "cpu"
    # By default cuDNN computes fp32 convolutions in TF32, which has 10 bits of mantissa.
    torch.backends.cudnn.allow_tf32 = torch.backends.cuda.matmul.allow_tf32 = False
    return "cuda"


@cache
def device_name(device: str) -> str:
    """Such as `cuda (NVIDIA L4)`. It can be a file's name, and an item between commas."""
    model = torch.cuda.get_device_name() if device == "cuda" else _cpu_model()
    words = re.findall(r"[\w.-]+", re.sub(r"\((R|TM)\)", "", model))
    return f"{device} ({' '.join(words)})"


def _cpu_model() -> str:
    with suppress(OSError):
        if found := re.search(r"model name\s*:(.+)", Path("/proc/cpuinfo").read_text()):
            return found[1]
    return platform.machine()


def free_gpu_bytes() -> list[int]:
    """For each GPU that is visible, or 0 if it cannot be used."""
    free = [0] * torch.cuda.device_count()
    for number in range(len(free)):
        with suppress(RuntimeError):
            torch.ones(1, device=f"cuda:{number}").item()
            free[number] = torch.cuda.mem_get_info(number)[0]
    return free


def check_gpu() -> None:
    """Raises torch's reason if it cannot compute on a GPU. `is_available` would only say no."""
    torch.ones(1, device="cuda").item()


def best_backend() -> Backend:
    """Picks the GPU if there is one, and bf16 if the device computes it natively.

    Set NEUROLOOM_FP32=1 to keep results from depending on whether the machine has bf16. Within a
    task, the precision is that of the step's other tasks.
    """
    device = best_device()
    if device == "cuda":
        has_bf16 = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        has_bf16 = cpu_has_bf16()
    is_half = has_bf16 and os.environ.get("NEUROLOOM_FP32", "") in ("", "0")
    precision = agreed_precision(device_name(device), "bf16" if is_half else "fp32")
    return Backend(device, torch.bfloat16 if precision == "bf16" else torch.float32)


@contextmanager
def one_thread() -> Iterator[None]:
    """Limits torch to one thread, so that rounding in sums does not depend on the core count."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
