"""The command on large CSV files: its memory, and its speed beside reading alone."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import table

PIECE = 1_000_000
WRITE = """
import sys, numpy as np, pyarrow as pa, pyarrow.compute as pc, pyarrow.csv
path, pieces, size, keys = sys.argv[1], *map(int, sys.argv[2:])
rng = np.random.default_rng(0)
with open(path, "wb") as file:
    file.write(b"time,item,quantity,price\\n")
    for piece in range(pieces):
        numbers = pa.array(rng.zipf(1.1, size) % keys).cast(pa.string())
        columns = {
            "time": 1_700_000_000 + piece * size + np.arange(size),
            "item": pc.binary_join_element_wise("item", numbers, "-"),
            "quantity": rng.integers(-5, 50, size),
            "price": rng.integers(1, 10_000, size) / 100,
        }
        options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
        pyarrow.csv.write_csv(pa.table(columns), file, options)
"""
READ = """
import sys, gpu_sparse as gs
from gpu_sparse._readers import Spec, Summary, read_updates
for _ in read_updates(sys.argv[1], Spec(("item",), "quantity"), gs.plan(1, keys="text"), Summary()):
    pass
"""
ARROW = """
import sys, pyarrow as pa, pyarrow.csv
types = {"item": pa.string(), "quantity": pa.int64()}
options = pyarrow.csv.ConvertOptions(column_types=types, include_columns=list(types))
for _ in pyarrow.csv.open_csv(sys.argv[1], convert_options=options):
    pass
"""


def run(*arguments):
    """Seconds and peak megabytes of a Python process."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"failed: {arguments}")
    return time.perf_counter() - start, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def compare(folder):
    path = Path(folder, "rows.csv")
    top = ["-m", "gpu_sparse", "top", path, "--key=item", "--weight=quantity", "--scheme=compact"]
    for keys, flags in (10**4, []), (2**32, []), (2**32, ["--key-bytes=64"]):
        run("-c", WRITE, path, 5, PIECE, keys)
        _, small = run(*top, *flags)
        run("-c", WRITE, path, 50, PIECE, keys)
        (seconds, large), (reading, _), (arrow, _) = (
            run(*top, *flags),
            run("-c", READ, path),
            run("-c", ARROW, path),
        )
        yield [
            f"{keys:,}",
            " ".join(f"`{flag}`" for flag in flags),
            f"{large:.0f} MB, {large / small:.2f}×",
            f"{seconds:.1f} s",
            f"{reading / seconds:.2f}×",
            f"{arrow / seconds:.2f}×",
        ]


def main():
    header = [
        "Key space",
        "Flags",
        "Memory, and against 5M rows",
        "Time",
        "Speed / our reader",
        "Speed / Arrow's",
    ]
    with tempfile.TemporaryDirectory() as folder:
        table(
            "`top --scheme compact` on 50 million rows of Zipf(1.1) text keys",
            header,
            compare(folder),
        )


if __name__ == "__main__":
    main()
