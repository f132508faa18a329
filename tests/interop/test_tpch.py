"""The 22 TPC-H queries give DuckDB's answers. Its extension supplies the data and the queries."""

from decimal import Decimal

import pyarrow as pa
import pytest

from peers import duckdb_with
from product import VECTORS, Table

pytestmark = pytest.mark.usefixtures("queries")


@pytest.fixture(scope="module")
def warehouse(tmp_path_factory):
    folder, database = tmp_path_factory.mktemp("tpch"), duckdb_with("tpch")
    database.execute("CALL dbgen(sf = 0.02)")
    for (name,) in database.execute("SHOW TABLES").fetchall():
        rows = database.table(name).to_arrow_table()
        Table(str(folder / name)).write(rows, max_rows_per_file=10_000, property=VECTORS)
    deletion = "DELETE FROM lineitem WHERE l_partkey % 97 = 0"
    database.execute(deletion)
    Table("unused").run("sql", deletion, warehouse=folder)
    return folder


def comparable(value):
    # An average or a quotient of decimals is a decimal here, and a double in DuckDB.
    return pytest.approx(float(value), rel=1e-12, abs=1e-6) if isinstance(value, float) else value


@pytest.mark.parametrize("number", range(1, 23))
def test_query(warehouse, number):
    database = duckdb_with("tpch")
    [(query,)] = database.execute("SELECT query FROM tpch_queries() WHERE query_nr = ?", [number]).fetchall()
    expected = database.execute(query).fetchall()
    printed = Table("unused").output("sql", query, warehouse=warehouse, format="arrow")
    rows = list(zip(*(column.to_pylist() for column in pa.ipc.open_stream(printed).read_all().columns), strict=True))

    assert len(rows) == len(expected)
    for ours, theirs in zip(rows, expected, strict=True):
        for own, other in zip(ours, theirs, strict=True):
            assert (float(own) if isinstance(own, Decimal) and isinstance(other, float) else own) == comparable(other)
