"""`gs.top` and `gs.diff`."""

import ipaddress

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pytest

import gpu_sparse as gs

from weblogs import totals, write_log


@pytest.fixture
def log(tmp_path):
    return write_log(tmp_path / "in.log")


SOURCES = {
    "arrow": lambda table, folder: table,
    "pandas": lambda table, folder: table.to_pandas().assign(other=object()).set_index("path"),
    "categories": lambda table, folder: table.to_pandas(strings_to_categorical=True),
    "polars": lambda table, folder: pl.from_arrow(table).cast({"path": pl.Categorical}),
    "stream": lambda table, folder: table.to_reader(100),
    "parquet": lambda table, folder: (
        pyarrow.parquet.write_table(table, folder / "p") or folder / "p"
    ),
    "several": lambda table, folder: [table[:9], table[9:].to_pandas()],
}


@pytest.mark.parametrize("memory", [10**6, "3kB"])
@pytest.mark.parametrize("source", SOURCES)
def test_each_source_agrees_with_duckdb(log, tmp_path, source, memory):
    table = pa.table(log.sql("FROM t"))
    found = gs.top(
        SOURCES[source](table, tmp_path),
        ["path", "status"],
        "bytes",
        10,
        memory=memory,
        where="method=GET",
    )
    query = (
        "SELECT path, status, sum(bytes) FROM t WHERE method = 'GET' GROUP BY ALL ORDER BY 3 DESC"
    )
    assert list(found) == [(row[:2], row[2]) for row in log.execute(query).fetchmany(10)]
    assert found.exact and found.values.dtype == "int64" and found.rows["read"] == len(table)


def test_diff_of_a_query_and_a_log(log, tmp_path):
    found = gs.diff(
        log.sql("FROM t WHERE status < 500"), str(tmp_path / "in.log"), key="path", k=999
    )
    assert found.to_dict() == totals(log, "path", where="status >= 500")


def test_keys_keep_their_types_and_their_spaces():
    frame = pd.DataFrame(
        {"n": [2**63 + 1, 5], "t": ["a|\\", " a"], "b": [True, False], "w": [0.5, -2]}
    )
    assert list(gs.top(frame, ["n", "t", "b"], "w")) == [
        ((5, " a", False), -2),
        ((2**63 + 1, "a|\\", True), 0.5),
    ]
    assert gs.top(pl.DataFrame({"n": [10, 9]}), "n").keys.tolist() == [9, 10]
    others = pd.DataFrame(
        {0: [ipaddress.ip_address("192.0.2.7")] * 2, "bin": pd.cut([1, 2], [0, 5])}
    )
    assert gs.top(others, 0, prefix=24).to_dict() == {"192.0.2.0/24": 2}
    assert gs.top(others, "bin").to_dict() == {"(0, 5]": 2}
    assert len(gs.top(frame[:0], "t")) == 0


def test_errors_name_arguments_and_not_flags():
    frame = pd.DataFrame({"k": ["a", None], "w": [1, 2]})
    with pytest.raises(ValueError, match="source: row 2: the key is empty; see empty="):
        gs.top(frame, "k", "w")
    with pytest.warns(UserWarning, match="left out 1 row"):
        assert gs.top(frame, "k", "w", empty="skip").rows["left_out"] == {"empty": 1}
    with pytest.raises(ValueError, match="no column 'x'"):
        gs.top(frame, "x")
    for source, advice in (
        (frame["k"], "to_frame"),
        ({}, "dict"),
    ):
        with pytest.raises(TypeError, match=advice):
            gs.top(source, "k")
    with pytest.raises(TypeError, match="no argument 'scheme'"):
        gs.top(frame, "k", scheme="lean")
