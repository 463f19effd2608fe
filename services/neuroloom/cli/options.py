"""Arguments that several commands take."""

from __future__ import annotations

from typing import Annotated, Any

from typer import Argument, Option


def option(flag: str, metavar: str, text: str) -> Any:
    return Option(flag, metavar=metavar, help=text, show_default=False)


RunFolder = Annotated[str, Argument(metavar="RUN", help="A run folder.", show_default=False)]
Images = Annotated[
    str,
    Argument(
        metavar="IMAGES",
        help="A folder of sections, a TIFF stack, HDF5, .npy, zarr, N5 or precomputed.",
        show_default=False,
    ),
]
VoxelSize = Annotated[
    str | None, option("--voxel-size", "XxYxZ", "In nm, like 6x6x30, if the file states none.")
]
Annotation = Annotated[
    str | None,
    option("--annotated", "MASK", "Where the table is complete. Default: annotated.h5 beside it."),
]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the file if it exists.")]
