"""What was measured in one real run, from which other runs are extrapolated."""

from __future__ import annotations

import math
from functools import cache
from pathlib import Path

from pydantic import BaseModel

from neuroloom.core.frames import Frame
from neuroloom.store.run import PROBABILITIES, Run

SHIPPED = Path(__file__).with_name("sample.json")
"""`python -m benchmarks.sample` writes it."""


class Stored(BaseModel):
    files: int = 0
    size: int = 0
    """In bytes."""
    footer: int = 0
    """The bytes that each part of a table takes, whatever its rows."""


class Sample(BaseModel):
    """A finished run with all its intermediates. Lists of three are z, y, x."""

    shape: tuple[int, int, int]
    voxel_nm: tuple[float, float, float]
    outputs: dict[str, Stored]
    others: Stored
    """What no step owns: the manifest, the report and the models."""
    report_bytes: int
    bytes_per_voxel: dict[str, list[float]]
    """For each scale of each volume."""
    rows: dict[str, int]
    segments_by_faces: dict[str, int]
    """The key `012` counts the segments that touch no face in z, one in y, and both in x."""
    seconds: dict[str, float]
    """Each step's processor time."""
    flops_per_voxel: dict[str, float] = {}
    """For the steps that run a network on all voxels."""

    def stored(self, output: str) -> Stored:
        return self.outputs.get(output, Stored())

    def sides_in(self, frame: Frame) -> list[float]:
        """Returns how often the sample's tissue fits into a frame along each axis."""
        sides = zip(frame.box.shape, frame.voxel_nm, self.shape, self.voxel_nm, strict=True)
        return [voxels * nm / (own_voxels * own_nm) for voxels, nm, own_voxels, own_nm in sides]

    def segments_in(self, frame: Frame) -> float:
        """Returns how many segments a frame holds, as a multiple of the sample's.

        Segments do not grow in number with the volume, since most continue in the next piece of
        tissue. One that ends in the sample at one side is taken to end in every second piece.
        """
        sides, total = self.sides_in(frame), 0.0
        for faces, count in self.segments_by_faces.items():
            total += count * math.prod(map(_repeats, sides, map(int, faces)))
        return total / max(sum(self.segments_by_faces.values()), 1)


def _repeats(length: float, faces: int) -> float:
    """How often a segment that touches 0, 1 or 2 faces of an axis recurs in so many lengths."""
    if length < 1:
        return float(length ** (1 - faces / 2))
    return 1 + (length - 1) * (1 - faces / 2)


def filled_voxels(run: Run, volume: str, scale: int = 0) -> int:
    """The voxels that a volume's bytes go with. The probabilities are padded to whole blocks."""
    return run.frame.box.voxels if volume == PROBABILITIES else run.volume(volume, scale).box.voxels


@cache
def shipped_sample() -> Sample:
    return Sample.model_validate_json(SHIPPED.read_bytes())
