"""What the load tests share."""

import argparse
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from neuroloom.synthetic.tissue import generate_tissue

OPTIONS = {"voxel_size": "6x6x30", "aligned": True, "block_size": "128x128x12"}


def parser_of(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--tiny", action="store_true", help="only show that the test works")
    return parser


@contextmanager
def scratch(tiny):
    """A folder that holds generated tissue of eight blocks, or two, as `tissue/images.npy`."""
    with tempfile.TemporaryDirectory(prefix="neuroloom-load-") as name:
        folder = Path(name).resolve()
        (folder / "tissue").mkdir()
        generate_tissue((12, 96, 160) if tiny else (20, 224, 256), seed=1).save(folder / "tissue")
        yield folder


def conclude(passed, mark):
    print(f"{'Met' if passed else 'MISSED'}: {mark}")
    sys.exit(0 if passed else 1)
