"""Sums synapses into connections, in time proportional to their number and in bounded memory."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from neuroloom.store.run import Run
from neuroloom.store.tables import Tables

SHARE_ROWS = 1_000_000
_MOST_SHARES = 200  # each is an open file
_SIDES = ["pre_id", "post_id"]
_NEEDED = pa.schema({"pre_id": pa.uint64(), "post_id": pa.uint64(), "area_nm2": pa.float64()})
_CONNECTIONS = """
    SELECT pre_id, post_id, count(*) AS synapses, sum(area_nm2) AS area_nm2
    FROM synapses WHERE pre_id IS NOT NULL AND post_id IS NOT NULL
    GROUP BY pre_id, post_id HAVING count(*) >= $min_synapses
    ORDER BY pre_id, post_id
"""


def write_connections(run: Run, min_synapses: int) -> None:
    """Writes `connections`, with one query for each range of presynaptic ids to limit memory."""
    rows = run.tables.row_count("synapses")
    if (count := min(-(-rows // SHARE_ROWS), _MOST_SHARES)) < 2:
        run.tables.write_query("connections", _CONNECTIONS, ["synapses"], min_synapses=min_synapses)
        return
    (scratch := Path(run.files.scratch_name())).parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=scratch.parent) as folder:
        shares = _share_out(run, _bounds(run, rows, count), Path(folder))
        run.tables.write_batches("connections", _summed(run, shares, min_synapses), pa.schema([]))


def connections_among(tables: Tables, synapses: pa.Table, min_synapses: int) -> pa.Table:
    """Returns the rows of `connections` for synapses that are all those of their pairs."""
    rows = tables.query(_CONNECTIONS, synapses=synapses, min_synapses=min_synapses)
    return names.added_to(rows) if (names := tables.cell_names()) else rows


def _joined(run: Run, columns: list[str]) -> Iterator[pa.RecordBatch]:
    for batch in run.tables.batches("synapses", 2**18, columns):
        yield batch.select(columns).filter(pc.and_(*(batch[side].is_valid() for side in _SIDES)))


def _bounds(run: Run, rows: int, count: int) -> NDArray[np.uint64]:
    step = max(1, rows // (100 * count))
    senders = run.tables.batches("synapses", 2**18, ["pre_id"])
    sample = np.concatenate([batch[0].drop_null().to_numpy()[::step].copy() for batch in senders])
    return np.unique(np.sort(sample)[:: max(1, len(sample) // count)][1:])


def _share_out(run: Run, bounds: NDArray[np.uint64], folder: Path) -> list[Path]:
    paths = [folder / f"{share}.arrow" for share in range(len(bounds) + 1)]
    with ExitStack() as stack:
        files = [stack.enter_context(pa.OSFile(str(path), "wb")) for path in paths]
        writers = [stack.enter_context(pa.ipc.new_stream(file, _NEEDED)) for file in files]
        for batch in _joined(run, _NEEDED.names):
            share = np.searchsorted(bounds, batch["pre_id"].to_numpy(), "right").astype(np.uint8)
            ordered, start = batch.take(np.argsort(share, kind="stable")), 0
            for writer, size in zip(writers, np.bincount(share), strict=False):
                writer.write_batch(ordered.slice(start, size))
                start += size
    return paths


def _summed(run: Run, shares: list[Path], min_synapses: int) -> Iterator[pa.RecordBatch]:
    with run.tables.connect([]) as database:
        for path in shares:
            with pa.OSFile(str(path)) as file:
                database.register("synapses", pa.ipc.open_stream(file))
                found = database.sql(_CONNECTIONS, params={"min_synapses": min_synapses})
                yield from found.to_arrow_reader(2**17)
            path.unlink()
