"""Write tests/golden/history-1: a log, and the history that `record` makes of it.

It also writes the log as a `Sketch` that records its question. A released folder is never written
again, so this refuses to run if it exists.
"""

import contextlib
import random
import tempfile
from pathlib import Path

import gpu_sparse as gs
from gpu_sparse._cli import main as command

TARGET = Path(__file__).parents[1] / "tests" / "golden" / "history-1"
ROWS = "--key path --weight bytes"


def log():
    rng = random.Random(0)
    lines = ["time,path,bytes"]
    for second in range(0, 3 * 3600, 18):
        clock = f"{10 + second // 3600}:{second // 60 % 60:02}:{second % 60:02}"
        path = f"/{int(rng.paretovariate(0.25)) % 10**6}"
        lines.append(f"2026-02-03T{clock}Z,{path},{rng.randrange(40, 1500)}")
    return "\n".join(lines) + "\n"


def main():
    TARGET.mkdir()
    # A history names the folder of its logs, so it is made in one that says nothing.
    with tempfile.TemporaryDirectory(prefix="golden-") as folder, contextlib.chdir(folder):
        Path("traffic.csv").write_text(log())
        periods = "--time time --per 10m --keep 10m=1h,1h --capacity 5 --memory 4000"
        assert not command(f"record traffic.csv {ROWS} {periods} -o traffic.db".split())
        with gs.History("traffic.db") as history:
            history.commit({"feed": {"offset": 18211}})
        sketch = "--where bytes>1400 --scheme lean --capacity 20 --key-bytes 8"
        assert not command(f"sketch traffic.csv {ROWS} {sketch} -o question.gsk".split())
        for file in Path().iterdir():
            (TARGET / file.name).write_bytes(file.read_bytes())


if __name__ == "__main__":
    main()
