import json

import networkx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from typer.testing import CliRunner

import neuroloom
from neuroloom.cli.main import app
from neuroloom.core.errors import NotReadyError
from tests.connectome.planting import run_of_tables

A, B, C, ALONE = (2**63 + n for n in range(1, 5))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    ids = np.array([[A, A, B, C], [B, B, A, B], [A, B, C, ALONE]], np.uint64)
    cells = {"cell_id": ids[2], "type": ["=1+1", "<b>\x07", None, "x"]}
    return run_of_tables(tmp_path_factory.mktemp("query"), {"pre": ids[0], "post": ids[1]}, cells)


def output(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False).stdout


def test_ids_stay_exact_and_text_stays_text(run, tmp_path):
    sql = "SELECT pre_id, type, synapses FROM connections JOIN cells ON cell_id = pre_id ORDER BY 1"
    assert neuroloom.query(run, sql).to_pylist()[0] == {"pre_id": A, "type": "=1+1", "synapses": 2}
    assert json.loads(output("query", run, sql, "--json"))[2]["pre_id"] == str(C)
    assert "\x07" not in (shown := output("query", run, sql))
    assert str(B) in shown
    output("query", run, sql, "--out", tmp_path / "found.csv")
    assert list(pd.read_csv(tmp_path / "found.csv").loc[0]) == [A, "'=1+1", 2]


@pytest.mark.parametrize(
    "sql",
    [
        "COPY cells TO '{folder}/made.csv'",
        "FROM read_csv('{folder}/other.csv')",
        "FROM '{folder}/other.csv'",
        "FROM glob('{folder}/*')",
        "ATTACH '{folder}/made.db'",
        "SELECT 1; SET enable_external_access = true",
        "DELETE FROM cells",
        "SELECT nothing FROM cells",
        "FROM segments",
        "",
    ],
)
def test_a_query_reads_the_run_alone_and_writes_nothing(sql, run, tmp_path):
    (tmp_path / "other.csv").write_text("a\n1\n")
    with pytest.raises(neuroloom.InputError, match="query"):
        neuroloom.query(run, sql.format(folder=tmp_path))
    assert [path.name for path in tmp_path.iterdir()] == ["other.csv"]


def test_an_endless_query_is_stopped(run):
    with pytest.raises(neuroloom.InputError, match="took over"):
        neuroloom.query(run, "SELECT sum(range % 7) FROM range(1e15::BIGINT)", timeout_seconds=0.2)


def test_graphs_and_matrices_open_in_networkx_and_scipy(run, tmp_path):
    edges = {(A, B): 2, (B, A): 1, (C, B): 1}
    file = neuroloom.export(run, "connections", tmp_path / "g.graphml")
    for graph in (neuroloom.to_networkx(run), networkx.read_graphml(file, node_type=int)):
        assert networkx.get_edge_attributes(graph, "synapses") == edges
        assert graph.nodes[ALONE]["type"] == "x"
    matrix, ids = neuroloom.to_sparse(run)
    assert {(ids[i], ids[j]): n for (i, j), n in matrix.todok().items()} == edges
    file = neuroloom.export(run, "connections", tmp_path / "m.npz")
    assert np.array_equal(scipy.sparse.load_npz(file).toarray(), matrix.toarray())
    assert np.load(file)["ids"].tolist() == [A, B, C, ALONE]


def test_a_table_that_is_still_to_come_is_not_ready(generated, options, tmp_path):
    neuroloom.run(generated / "images.npy", tmp_path, until="align", workers=1, **options)
    with pytest.raises(NotReadyError, match="synapses stage has not finished"):
        neuroloom.query(tmp_path, "SELECT count(*) FROM synapses")
    sql = "WITH cells AS (SELECT 1 AS synapses) SELECT synapses FROM cells"
    assert neuroloom.query(tmp_path, sql).to_pylist() == [{"synapses": 1}]
