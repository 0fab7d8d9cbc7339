"""Globs and lazy tables as sources, and results as Arrow tables."""

import datetime

import dask.dataframe as dd
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

import gpu_sparse as gs

from support import FLOW

FRAME = pd.DataFrame(
    {"item": list("abacab"), "shop": [1, 1, 2, 2, 3, 3], "n": [1, 2, 3, 4, 5, -9], "x": 0.5}
)
TOTALS = {"a": 9, "b": -7, "c": 4}


def fail(*_):
    raise AssertionError("a column that is not needed was computed")


@pytest.fixture
def folder(tmp_path):
    FRAME.to_parquet(tmp_path / "sales", partition_cols=["shop"])
    return tmp_path / "sales"


SOURCES = {
    "glob": lambda folder: f"{folder}/*/*.parquet",
    "deep glob": lambda folder: folder / "**" / "*.parquet",
    "dataset": lambda folder: ds.dataset(folder, partitioning="hive"),
    "filtered dataset": lambda folder: ds.dataset(folder, partitioning="hive").filter(
        ds.field("x") > 0
    ),
    "dataset in memory": lambda folder: ds.dataset(pa.table(FRAME)),
    "scanner": lambda folder: ds.dataset(folder, partitioning="hive").scanner(),
    "lazy": lambda folder: pl.scan_parquet(folder).with_columns(
        pl.col("x").map_batches(fail, pl.Int64)
    ),
    "dask": lambda folder: dd.read_parquet(folder),
    "dask with an index": lambda folder: dd.from_pandas(FRAME.set_index("item"), npartitions=2),
}


@pytest.mark.parametrize("name", SOURCES)
def test_lazy_sources(folder, name):
    source = SOURCES[name]
    assert gs.top(source(folder), "item", "n").to_dict() == TOTALS
    assert gs.top(source(folder), "item", "n", where="shop>=3").to_dict() == {"b": -9, "a": 5}
    assert gs.diff(FRAME[:2], source(folder), "item", "n").to_dict() == {"b": -9, "a": 8, "c": 4}
    assert len(gs.top(source(folder), "item", by="shop")) == 3
    with pytest.raises(ValueError, match="no column 'price'"):
        gs.top(source(folder), "item", "price")


def test_a_data_sets_other_columns_are_not_read(tmp_path):
    pq.write_table(pa.table({"item": ["a"], "x": ["no number"]}), tmp_path / "a.parquet")
    schema = pa.schema({"item": pa.string(), "x": pa.int64()})
    assert gs.top(ds.dataset(tmp_path, schema), "item").to_dict() == {"a": 1}


def test_globs_in_the_command(run, tmp_path):
    for name in "a1.csv", "a2.csv", "a[1].csv":
        (tmp_path / name).write_text(f"k\n{name}\n")
    assert list(run("top a?.csv --key k --format json").items) == ["a1.csv", "a2.csv"]
    assert list(run("top a[1].csv --key k --format json").items) == ["a[1].csv"]
    assert "no file matches" in run("top b*.csv --key k").err
    assert "would replace" in run("sketch a?.csv --key k --top-k -o a1.csv").err


def test_a_result_with_a_text_and_an_integer_key_goes_to_parquet(tmp_path):
    table = gs.diff(FRAME[:2], FRAME[1:3], ["item", "shop"], "n").to_arrow()
    pq.write_table(table, tmp_path / "changes.parquet")
    assert pq.read_table(tmp_path / "changes.parquet").to_pylist() == [
        {"item": "a", "shop": 2, "value": 3, "error": 0, "before": 0, "after": 3},
        {"item": "a", "shop": 1, "value": -1, "error": 0, "before": 1, "after": 0},
    ]
    assert gs.diff(FRAME, FRAME, ["item", "shop"], "n").to_arrow().schema == table.schema
    assert gs.top(FRAME, "item", "n", by="shop")[3].to_arrow()["item"].to_pylist() == ["b", "a"]


def test_each_kind_of_key_has_its_type():
    now = datetime.datetime(2026, 2, 3, 10, tzinfo=datetime.UTC)
    columns = {
        "value": [True],
        "day": [now.date()],
        "at": [now],
        "id": pa.array([2**63], pa.uint64()),
    }
    source = pa.table(columns | {"gap": pa.array([None], pa.int64())})
    table = gs.top(source, source.column_names).to_arrow()
    assert table.select(range(5)) == source.rename_columns({"value": "key_value"})
    huge = gs.top(pa.table({"k": ["a"] * 4, "n": [2**62] * 4}), "k", "n").to_arrow()
    assert huge["value"].to_pylist() == [2**64]


@pytest.mark.parametrize(
    ("arguments", "key", "types"),
    [
        ({"keys": FLOW}, ("192.0.2.1", "192.0.2.2", 1, 2, 6), "string string uint16 uint16 uint8"),
        ({"keys": ("bytes", "int64")}, (b"\xff", -1), "binary int64"),
        ({"keys": "index"}, 2**63, "uint64"),
        ({"keys": "ip"}, "2001:db8::1", "string"),
    ],
)
@pytest.mark.parametrize("kind", [gs.TopK, lambda **given: gs.Sketch(scheme="lean", **given)])
def test_sketches_give_typed_columns_and_both_sides(kind, arguments, key, types):
    before, after = kind(k=10, **arguments), kind(k=10, **arguments)
    before.update(key, 2)
    after.update(key, 7)
    table = gs.diff(before, after).to_arrow()
    (row,) = table.to_pylist()
    parts = key if isinstance(key, tuple) else (key,)
    assert [str(each) for each in table.schema.types[: len(parts)]] == types.split()
    assert tuple(row.values())[: len(parts)] == parts
    assert (row["value"], row["before"], row["after"]) == (5, 2, 7)
