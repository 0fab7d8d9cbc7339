"""The command on large CSV files, as whole processes, beside DuckDB on as many threads."""

import functools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import race, speedup, table

WRITE = """
import sys, numpy as np, pyarrow as pa, pyarrow.compute as pc, pyarrow.csv
path, millions, keys = sys.argv[1], int(sys.argv[2]), sys.argv[3]
rng, size = np.random.default_rng(0), 10**6
with open(path, "wb") as file:
    file.write(b"time,item,quantity,price\\n")
    for piece in range(millions):
        rows = piece * size + np.arange(size)
        numbers = pa.array(eval(keys)).cast(pa.string())
        columns = {
            "time": 1_700_000_000 + rows,
            "item": pc.binary_join_element_wise("item", numbers, "-"),
            "quantity": rng.integers(-5, 50, size),
            "price": rng.integers(1, 100, size),
        }
        options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
        pyarrow.csv.write_csv(pa.table(columns), file, options)
"""
DUCKDB = """
import sys, json, duckdb
query = f"SELECT item, sum(quantity) s FROM '{sys.argv[1]}' GROUP BY 1 ORDER BY abs(s) DESC"
connection = duckdb.connect(config={"threads": 2})
connection.execute("SET enable_progress_bar = false")
print(json.dumps(connection.execute(query + " LIMIT 100").fetchall()))
"""
#: Millions of rows, rounds, and how the keys are drawn.
CASES = {
    "5M rows, 100,000 keys": (5, 3, "rng.integers(0, 100_000, size)"),
    "5M rows, Zipf(1.1): 1.5M keys": (5, 3, "rng.zipf(1.1, size) % 2**32"),
    "5M rows, a heavy tail: 4M keys": (5, 3, "np.where(rows % 5, rows + 10**9, rng.zipf(2, size))"),
    "100M rows, 50M keys": (
        100,
        0,
        "np.where(rows % 2, rows + 10**9, np.resize(rng.zipf(1.5, size // 8), size))",
    ),
}


def run(*arguments):
    """What a Python process printed, and its peak megabytes."""
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)], stdout=subprocess.PIPE
    ) as process:
        printed, (_, status, usage) = process.stdout.read(), os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"failed: {arguments}")
    return printed, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def compare(folder, names):
    path = Path(folder, "rows.csv")
    top = ["top", path, "--key=item", "--weight=quantity", "-k100", "--threads=2", "--format=json"]
    for name in names:
        millions, rounds, keys = CASES[name]
        run("-c", WRITE, path, millions, keys)
        contenders = {"ours": ["-m", "gpu_sparse", *top], "peer": ["-c", DUCKDB, path]}
        timings = race(
            {n: functools.partial(run, *words) for n, words in contenders.items()}, rounds
        )
        (ours, our_memory), (theirs, their_memory) = (timings[n].result for n in contenders)
        document, sums = json.loads(ours), json.loads(theirs)
        same = [item["value"] for item in document["items"]] == [value for _, value in sums]
        yield [
            name,
            f"{speedup(timings['peer'], timings['ours'])}, {timings['ours']}",
            f"{our_memory:,.0f} / {their_memory:,.0f}",
            f"{document['method']}; {'the same' if same else 'DIFFERENT'}",
        ]


def main():
    header = ["File", "Time over DuckDB's", "Peak MB, ours / DuckDB's", "Values"]
    names = [name for name in CASES if name.startswith(tuple(sys.argv[1:]) or "")]
    with tempfile.TemporaryDirectory() as folder:
        table("files", header, compare(folder, names))


if __name__ == "__main__":
    main()
