"""A run's connections in the forms of NetworkX and SciPy."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from neuroloom.core.edits import EDIT_ID_KEY
from neuroloom.core.errors import InputError
from neuroloom.core.memory import check_fits
from neuroloom.store.queries import answered
from neuroloom.store.run import Run
from neuroloom.store.tables import columns

if TYPE_CHECKING:
    import duckdb
    import networkx
    from scipy.sparse import csr_array

_MOST_EDGES = 10_000_000
_NETWORKX_BYTES, _SPARSE_BYTES = 400, 80  # for each connection or cell
_REMEDY = "Export `connections` as .parquet or .csv, or take a part with `neuroloom query`."
_EDGES = "SELECT pre_id, post_id, synapses FROM connections"
_NODES = """
    SELECT cell_id, source, type, sign, layer, soma_x_nm, soma_y_nm, soma_z_nm, cable_nm
    FROM nodes ORDER BY cell_id
"""
_IDS = """
    SELECT cell_id FROM nodes UNION SELECT pre_id FROM connections
    UNION SELECT post_id FROM connections ORDER BY 1
"""
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f]")


@dataclass(frozen=True)
class Wiring:
    """A database with `connections`, and with `nodes`, which has the columns of `cells`."""

    run: Run
    database: duckdb.DuckDBPyConnection
    edit_id: int
    notes: Sequence[str] = ()

    def query(self, sql: str) -> pa.Table:
        return answered(self.database, sql, {}, pa.table)

    def count(self, table: str) -> int:
        return int(self.query(f"SELECT count(*) FROM {table}")[0][0].as_py())


def networkx_of(wiring: Wiring) -> networkx.DiGraph:
    import networkx

    run = wiring.run
    if (count := wiring.count("connections")) > _MOST_EDGES:
        raise InputError(f"{run.root} has {count:,} connections. Use the sparse matrix (.npz).")
    needed = _NETWORKX_BYTES * (count + wiring.count("nodes"))
    check_fits(f"{run.root}: the graph", needed, _REMEDY)
    graph = networkx.DiGraph(**{EDIT_ID_KEY: wiring.edit_id})
    cells = wiring.query(_NODES).to_pylist()
    graph.add_nodes_from((row.pop("cell_id"), _known(row)) for row in cells)
    for batch in wiring.query("FROM connections ORDER BY pre_id, post_id").to_batches(2**16):
        rows = batch.to_pylist()
        graph.add_edges_from((row.pop("pre_id"), row.pop("post_id"), _known(row)) for row in rows)
    if names := run.tables.cell_names():
        found = names.names_of(pa.array(list(graph), pa.uint64())).to_pylist()
        graph.add_nodes_from(
            [(n, _known({"name": name})) for n, name in zip(graph, found, strict=True)]
        )
    return graph


def sparse_of(wiring: Wiring) -> tuple[csr_array, NDArray[np.uint64]]:
    """Returns the matrix of synapse counts, presynaptic by postsynaptic, and its cell ids."""
    from scipy.sparse import csr_array

    rows = wiring.count("connections") + wiring.count("nodes")
    check_fits(f"{wiring.run.root}: the matrix", _SPARSE_BYTES * rows, _REMEDY)
    ids = wiring.query(_IDS)[0].to_numpy()
    edges = columns(wiring.query(_EDGES))
    places = tuple(np.searchsorted(ids, edges[side]) for side in ("pre_id", "post_id"))
    return csr_array((edges["synapses"], places), shape=(len(ids),) * 2), ids


def _known(row: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in row.items() if value is not None}


def _write_graphml(path: Path, wiring: Wiring) -> None:
    import networkx

    graph = networkx_of(wiring)
    for _, own in graph.nodes(data=True):
        own |= {n: _NOT_IN_XML.sub(" ", v) for n, v in own.items() if isinstance(v, str)}
    networkx.write_graphml(graph, path, named_key_ids=True)


def _write_npz(path: Path, wiring: Wiring) -> None:
    """Writes the format of `scipy.sparse.save_npz`, with the cells' `ids` and any `names`."""
    matrix, ids = sparse_of(wiring)
    arrays = {name: getattr(matrix, name) for name in ("data", "indices", "indptr", "shape")}
    arrays[EDIT_ID_KEY] = np.array(wiring.edit_id)
    if names := wiring.run.tables.cell_names():
        arrays["names"] = np.array(names.names_of(pa.array(ids)).fill_null("").to_pylist(), str)
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays, format=b"csr", _is_array=True, ids=ids)


GRAPH_WRITERS = {".graphml": _write_graphml, ".npz": _write_npz}
