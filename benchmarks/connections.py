"""Generated synapses into connections and matrices: `python -m benchmarks.connections 10 100`.

The arguments are millions of synapses. There is a cell for each 1,000 synapses, a connection has
two synapses on average, and the rows are in no order.
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

import neuroloom
from benchmarks.measuring import measured

FIRST_ID, ROWS, TARGETS = np.uint64(864691135000000000), 500_000, 630


def generate(folder, synapses):
    random, count = np.random.default_rng(0), synapses // 1000
    ids = FIRST_ID + random.choice(10**9, count, replace=False).astype(np.uint64)
    labels = {
        name: [f"{name} {code}" for code in random.integers(kinds, size=count)]
        for name, kinds in (("type", 12), ("layer", 6))
    }
    pq.write_table(pa.table({"cell_id": ids, **labels}), folder / "cells.parquet")
    reals = dict.fromkeys(["x_nm", "y_nm", "z_nm", "area_nm2"], pa.float32())
    schema = pa.schema({"pre_id": pa.uint64(), "post_id": pa.uint64(), **reals})
    with pq.ParquetWriter(folder / "synapses.parquet", schema, use_dictionary=False) as writer:
        for _ in range(synapses // ROWS):
            pre = random.integers(count, size=ROWS)
            onward = 1 + (pre * 7919 + random.integers(TARGETS, size=ROWS)) % (count - 1)
            post = (pre + onward) % count
            values = random.random((4, ROWS), np.float32) * 1e6
            writer.write_table(pa.table([ids[pre], ids[post], *values], schema))


def connect(folder):
    run, settings = folder / "run", {"connectome.analyses": "off"}
    tables = {"table": folder / "synapses.parquet", "cells": folder / "cells.parquet"}
    status = neuroloom.import_connectome(out=run, workers=1, settings=settings, **tables)
    started = time.process_time()
    matrices = [
        neuroloom.analyse(run, name, store=False).table for name in ("type_matrix", "layer_matrix")
    ]
    totals = {pc.sum(matrix["synapses"]).as_py() for matrix in matrices}
    assert totals == {status.counts["synapses"]}
    workers = resource.getrusage(resource.RUSAGE_CHILDREN)
    spent = workers.ru_utime + workers.ru_stime, workers.ru_maxrss / 2**20
    return status.counts["connections"], time.process_time() - started, *spent


def main():
    first = None
    for millions in map(float, sys.argv[1:] or (10, 100)):
        with tempfile.TemporaryDirectory() as folder:
            generate(Path(folder), round(millions * 10**6))
            seconds, peak, (pairs, matrices, workers, workers_peak) = measured(
                connect, Path(folder)
            )
        seconds += workers
        first = first or seconds
        print(
            f"{millions:g} M synapses, {pairs:,} connections: {seconds:.1f} processor seconds "
            f"({seconds / first:.1f} times the first; matrices {matrices:.1f}), "
            f"{peak + workers_peak:.2f} GiB",
            flush=True,
        )


if __name__ == "__main__":
    main()
