"""A file of 100 MB is uploaded to the storage emulator through a proxy of 20 Mbit/s."""

import random
import time

from loadtests.setting import conclude, parser_of
from neuroloom.locations.paths import as_path
from neuroloom.locations.traffic import traffic_so_far
from tests.rigs.buckets import emulated_storage


def main(tiny):
    # The tiny one too takes well over the 5 s that a connection may take to open.
    size, bits_per_second = (15 * 10**6, 12e6) if tiny else (100 * 10**6, 20e6)
    content = random.Random(0).randbytes(size)
    with emulated_storage() as emulator:
        uri = f"{emulator.new_bucket()}/large"
        emulator.proxy.bits_per_second, started = bits_per_second, time.monotonic()
        as_path(uri).write_bytes(content)
        seconds, is_whole = time.monotonic() - started, emulator.get(uri) == content
    least, retries = 8 * size / bits_per_second, traffic_so_far()["retries"]
    print(f"{size / 1e6:.0f} MB in {seconds:.1f} s, where the link needs {least:.0f} s")
    print(f"Retries: {retries}")
    conclude(is_whole and seconds >= least and not retries, "the object is whole, with no retry")


if __name__ == "__main__":
    main(parser_of(__doc__).parse_args().tiny)
