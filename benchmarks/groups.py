"""`--by` and `by=`, beside DuckDB on as many threads."""

import functools
import json
import tempfile
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

import gpu_sparse as gs

from files import run
from harness import race, speedup, table

ROWS = 5_000_000
#: The second query is DuckDB's own aggregate for this, and the faster of the two counts.
QUERIES = [
    "SELECT g, item, s FROM (SELECT g, item, sum(n)::BIGINT s FROM {} GROUP BY ALL) WHERE s != 0"
    " QUALIFY row_number() OVER (PARTITION BY g ORDER BY abs(s) DESC, item) <= 20",
    "SELECT g, unnest(top, recursive := true) FROM (SELECT g, min_by(row(item, s)::STRUCT(item"
    " VARCHAR, s BIGINT), (-abs(s), item), 20) top FROM (SELECT g, item, sum(n) s FROM {} GROUP BY"
    " ALL) WHERE s != 0 GROUP BY g)",
]
DUCKDB = """
import sys, duckdb
connection = duckdb.connect(config={"threads": 2})
connection.execute("SET enable_progress_bar = false")
connection.execute(f"COPY ({sys.argv[1]}) TO '/dev/stdout' (FORMAT json, USE_TMP_FILE false)")
"""


def sales(groups, as_text=True):
    rng = np.random.default_rng(0)
    columns = {"g": rng.integers(0, groups, ROWS), "item": rng.zipf(1.3, ROWS) % 10**6}
    if as_text:
        columns = {
            name: pc.binary_join_element_wise(name, pa.array(numbers).cast(pa.string()), "-")
            for name, numbers in columns.items()
        }
    return pa.table(columns | {"n": rng.integers(-5, 50, ROWS)})


def quickest(timings):
    return min((timings[query] for query in QUERIES), key=lambda timing: timing.median)


def of_file(path, *flags):
    ours = ["-m", "gpu_sparse", "top", path, "--key=item", "--weight=n", "--by=g", "--threads=2"]
    contenders = {"ours": functools.partial(run, *ours, "--format=json", *flags)}
    contenders |= {q: functools.partial(run, "-c", DUCKDB, q.format(f"'{path}'")) for q in QUERIES}
    timings = race(contenders, 3)
    peer = quickest(timings)
    (printed, memory), (theirs, their_memory) = timings["ours"].result, peer.result
    lists = map(json.loads, printed.splitlines())
    found = {(each["group"], i["key"], i["value"]) for each in lists for i in each["items"]}
    same = found == {tuple(json.loads(line).values()) for line in theirs.splitlines()}
    return [
        f"{speedup(peer, timings['ours'])}, {timings['ours']}",
        f"{memory:,.0f} / {their_memory:,.0f}",
        "the same" if same else "DIFFERENT",
    ]


def of_frame(frame):
    connection = duckdb.connect(config={"threads": 2})
    connection.execute("SET enable_progress_bar = false")
    connection.register("frame", frame)

    def peer(query):
        return pa.table(connection.sql(query.format("frame")))

    contenders = {"ours": lambda: gs.top(frame, "item", "n", by="g")}
    timings = race(contenders | {q: functools.partial(peer, q) for q in QUERIES}, 3)
    found = {(group, *entry) for group, each in timings["ours"].result.items() for entry in each}
    same = found == set(zip(*timings[QUERIES[0]].result.to_pydict().values(), strict=True))
    return [
        f"{speedup(quickest(timings), timings['ours'])}, {timings['ours']}",
        "",
        "the same" if same else "DIFFERENT",
    ]


def rows(folder):
    for groups in 200, 100_000:
        frame = sales(groups)
        options = pyarrow.csv.WriteOptions(quoting_style="none")
        pyarrow.csv.write_csv(frame, csv := Path(folder, "sales.csv"), options)
        pyarrow.parquet.write_table(frame, parquet := Path(folder, "sales.parquet"))
        yield [f"{groups:,}", "CSV", *of_file(csv)]
        yield [f"{groups:,}", "CSV, `--memory 32MB`", *of_file(csv, "--memory=32MB")]
        yield [f"{groups:,}", "Parquet", *of_file(parquet)]
        yield [f"{groups:,}", "Arrow table, text", *of_frame(frame)]
        yield [f"{groups:,}", "Arrow table, integers", *of_frame(sales(groups, as_text=False))]


def main():
    header = ["Groups", "Input", "Time over DuckDB's", "Peak MB, ours / DuckDB's", "Lists"]
    with tempfile.TemporaryDirectory() as folder:
        table("groups", header, rows(folder))


if __name__ == "__main__":
    main()
