"""The command on large files, as whole processes, beside DuckDB on as many threads."""

import functools
import json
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
AS_JSON = """
import sys, duckdb
duckdb.execute(f"COPY (FROM '{sys.argv[1]}') TO '{sys.argv[2]}' (FORMAT json)")
"""
WEB_LOG = """
import sys, numpy as np, pyarrow as pa, pyarrow.compute as pc
path, count, days = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
rng, size = np.random.default_rng(0), 250_000
text = lambda numbers: pa.array(numbers).cast(pa.string())
with open(path, "wb") as file:
    for start in range(0, count, size):
        seconds = (start + np.arange(size)) * days * 86400 // count + rng.integers(0, 5, size)
        when = pc.strftime(pa.array(1_769_904_000 + seconds, pa.timestamp("s")), "%d/%b/%Y:%T")
        lines = pc.binary_join_element_wise(
            "198.51.", text(rng.integers(0, 256, size)), ".", text(rng.integers(0, 256, size)),
            " - - [", when, ' +0000] "GET /shop/item/', text(rng.zipf(1.2, size) % 10**6),
            '?ref=list HTTP/1.1" ', text(rng.choice([200] * 7 + [304, 404, 500], size)), " ",
            text(rng.integers(100, 10**5, size)), ' "-" "Mozilla/5.0 (X11; Linux x86_64)"\\n', "",
        )
        file.write(lines.buffers()[2][: pc.sum(pc.binary_length(lines)).as_py()])
"""
HOURS = """
import sys, json, duckdb
connection = duckdb.connect(config={"threads": 2})
connection.execute("SET enable_progress_bar = false")
print(json.dumps(connection.execute(f\"""
    SELECT n FROM (
        SELECT date_trunc('hour', strptime(t, '[%d/%b/%Y:%H:%M:%S')) AS hour,
            split_part(split_part(request, ' ', 2), '?', 1) AS path, count(*) AS n
        FROM read_csv('{sys.argv[1]}', delim = ' ', header = false, auto_detect = false,
            columns = {{'a': 'TEXT', 'b': 'TEXT', 'c': 'TEXT', 't': 'TEXT', 'z': 'TEXT',
            'request': 'TEXT', 'status': 'INT', 'bytes': 'TEXT', 'd': 'TEXT', 'e': 'TEXT'}})
        WHERE status {sys.argv[2]} GROUP BY ALL)
    QUALIFY row_number() OVER (PARTITION BY hour ORDER BY n DESC) <= 20 ORDER BY hour, n DESC
\""").fetchall()))
"""
LONG_KEYS = """
import sys, numpy as np, pyarrow as pa, pyarrow.compute as pc, pyarrow.csv, pyarrow.parquet
path, length = sys.argv[1], int(sys.argv[2])
rows = np.arange(min(6_000_000, 400_000_000 // length))
keys = np.where(rows % 2, rows + 10**8, np.random.default_rng(0).zipf(1.5, len(rows)) % 10**8)
keys = pa.array(keys[np.argsort(1 - rows % 2)]).cast(pa.string())
table = pa.table({"item": pc.utf8_rpad(keys, length, "x")})
(pyarrow.csv.write_csv if path.endswith(".csv") else pyarrow.parquet.write_table)(table, path)
"""
MEASURED = """
import os, sys
_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
print(usage.ru_maxrss, file=sys.stderr)
sys.exit(bool(status))
"""
#: Millions of rows, rounds, and how the keys are drawn.
CASES = {
    "5M rows, 100,000 keys": (5, 3, "rng.integers(0, 100_000, size)"),
    "5M rows, Zipf(1.1): 1.5M keys": (5, 3, "rng.zipf(1.1, size) % 2**32"),
    "5M rows, a heavy tail: 4M keys": (5, 3, "np.where(rows % 5, rows + 10**9, rng.zipf(2, size))"),
    "1M rows of JSON Lines, 100,000 keys": (1, 3, "rng.integers(0, 100_000, size)"),
    "30M rows, 15M keys": (
        30,
        0,
        "np.where(rows % 2, rows + 10**9, np.resize(rng.zipf(1.5, size // 8), size))",
    ),
}


def run(*arguments):
    """What a Python process printed, and its peak megabytes.

    A small process starts it, because a child's peak begins at its parent's size.
    """
    command = [sys.executable, "-S", "-c", MEASURED, sys.executable, *map(str, arguments)]
    with tempfile.TemporaryFile() as printed:
        said = subprocess.run(command, stdout=printed, stderr=subprocess.PIPE)
        if said.returncode:
            raise RuntimeError(f"failed: {arguments}: {said.stderr}")
        printed.seek(0)
        peak = int(said.stderr.splitlines()[-1])
        return printed.read(), peak / (1e6 if sys.platform == "darwin" else 1e3)


def row(name, ours, peer, rounds):
    """Both answer the same question: ours in JSON lines, the peer in rows that end with a value."""
    contenders = {"ours": ["-m", "gpu_sparse", *ours, "--threads=2", "--format=json"], "peer": peer}
    timings = race({n: functools.partial(run, *given) for n, given in contenders.items()}, rounds)
    (printed, our_memory), (theirs, their_memory) = (timings[n].result for n in contenders)
    documents = list(map(json.loads, printed.splitlines()))
    values = [item["value"] for document in documents for item in document["items"]]
    same = values == [each[-1] for each in json.loads(theirs)]
    return [
        name,
        f"{speedup(timings['peer'], timings['ours'])}, {timings['ours']}",
        f"{our_memory:,.0f} / {their_memory:,.0f}",
        f"{documents[0]['method']}; {'the same' if same else 'DIFFERENT'}",
    ]


def compare(folder):
    for name, (millions, rounds, keys) in CASES.items():
        run("-c", WRITE, path := Path(folder, "rows.csv"), millions, keys)
        if "JSON" in name:
            run("-c", AS_JSON, path, path := Path(folder, "rows.jsonl"))
        top = ["top", path, "--key=item", "--weight=quantity", "-k100"]
        yield row(name, top, ["-c", DUCKDB, path], rounds)
    for name, days, tests in ("a day", 1, ["<500"]), ("a month", 30, ["<500", ">=500"]):
        run("-c", WEB_LOG, path := Path(folder, "access.log"), 5_000_000, days)
        for test in tests:
            top = ["top", path, "--key=path", f"--where=status{test}", "--time=time", "--per=1h"]
            label = f"5M log lines of {name}, by the hour, `status{test}`"
            yield row(label, top, ["-c", HOURS, path, test], 2)


def memory(folder):
    """Half the keys are distinct and come first, so the heavy ones find the table full."""
    for length, suffix in (10, "csv"), (200, "csv"), (5000, "csv"), (5000, "parquet"):
        run("-c", LONG_KEYS, path := Path(folder, f"long.{suffix}"), length)
        cells = []
        for budget in 16, 64:
            top = ["-m", "gpu_sparse", "top", path, "--key=item", f"--memory={budget}MB"]
            (timing,) = race({"": functools.partial(run, *top)}, 0).values()
            cells.append(f"{timing.result[1]:,.0f} MB, {timing.median:.1f} s")
        yield [f"{length:,} bytes, {suffix}", *cells]


def main():
    header = ["File", "Time over DuckDB's", "Peak MB, ours / DuckDB's", "Values"]
    with tempfile.TemporaryDirectory() as folder:
        if "memory" not in sys.argv:
            table("files", header, compare(folder))
        table("command memory", ["Keys", "`--memory 16MB`", "`--memory 64MB`"], memory(folder))


if __name__ == "__main__":
    main()
