"""`History`: its ingest beside `TopK`'s, and its size and queries beside Parquet and DuckDB."""

import functools
import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet

import gpu_sparse as gs

from files import WEB_LOG, run
from harness import FLOW, N, flows, packet_sizes, race, scatter, speedup, table, texts, zipf

START = 1_769_904_000
DAY = 1440  # minutes
BATCH = 1000
PARTS = "source", "server", "source_port", "port", "protocol"
DUCKDB = """
import sys, json, duckdb
connection = duckdb.connect(config={"threads": 2})
connection.execute("SET enable_progress_bar = false")
print(json.dumps(connection.execute(f\"""
    SELECT sum(bytes) s FROM '{sys.argv[1]}' WHERE time >= {sys.argv[2]}
    GROUP BY source, server, source_port, port, protocol ORDER BY s DESC LIMIT 20
\""").fetchall()))
"""


def minute(number, count=10_000):
    """A minute's flows, of which about half are different: their times, keys and bytes."""
    rng = np.random.default_rng(number)
    times = START + 60 * number + np.sort(rng.integers(0, 60, count))
    return times, flows(scatter(rng.zipf(1.1, count), N)), rng.integers(40, 1501, count)


def write_history(path, minutes, count=10_000):
    with gs.History(path, gs.TopK(keys=FLOW), per="1m", keep={"1h": None}) as history:
        for number in range(minutes):
            history.update(*minute(number, count))
            if number % 60 == 59:
                history.commit({"feed": number})


def write_parquet(path, minutes):
    """In order of time, with a row group for each hour, so that DuckDB reads only its range."""
    writer = None
    for first in range(0, minutes, 60):
        parts = (minute(number) for number in range(first, first + 60))
        hour = pa.concat_tables(
            pa.table([t, *k, v], ["time", *PARTS, "bytes"]) for t, k, v in parts
        )
        writer = writer or pyarrow.parquet.ParquetWriter(path, hour.schema, compression="zstd")
        writer.write_table(hour)
    writer.close()


def megabytes(path):
    return f"{path.stat().st_size / 1e6:,.0f} MB"


def top(path, last):
    command = ["-m", "gpu_sparse", "top", path, f"--last={last}", "--threads=2", "--format=json"]
    return functools.partial(run, *command)


def beside_duckdb(history, parquet, minutes):
    since = START + 60 * (minutes - DAY)
    peer = functools.partial(run, "-c", DUCKDB, parquet, since)
    ours = top(history, "1d")
    if minutes % 60:  # the range then has 60 single minutes in it
        ours = functools.partial(ours, f"--until={START + 60 * minutes}")
        peer = functools.partial(run, "-c", DUCKDB, parquet, f"{since} AND time < {since + 86_400}")
    timings = race({"ours": ours, "peer": peer}, 5)
    document, theirs = (json.loads(timing.result[0]) for timing in timings.values())
    same = [[item["value"]] for item in document["items"]] == theirs
    ratio = f"{speedup(timings['peer'], timings['ours'])} DuckDB's time, {timings['ours']}"
    return f"{ratio}; {document['status']}, and {'the same' if same else 'DIFFERENT'}"


def a_week(folder):
    peaks = []
    for days in 1, 7:
        started = time.perf_counter()
        peaks.append(run(__file__, path := Path(folder, f"{days}.db"), days * DAY)[1])
    yield ["Recording the week, with making its rows", f"{time.perf_counter() - started:.0f} s"]
    yield ["Peak memory, for a day and for the week", "{:,.0f} MB and {:,.0f} MB".format(*peaks)]
    write_parquet(parquet := Path(folder, "week.parquet"), 7 * DAY)
    yield ["The history, and its rows in Parquet", f"{megabytes(path)} and {megabytes(parquet)}"]
    yield ["`top --last 1d`", beside_duckdb(path, parquet, 7 * DAY)]
    yield ["The same, ending at half past", beside_duckdb(path, parquet, 7 * DAY - 30)]


def a_year(folder):
    """Both end in the same full hour. Before that, a year has a row in every minute."""
    paths = {days: Path(folder, f"thin{days}.db") for days in (1, 365)}
    for days, path in paths.items():
        with gs.History(path, gs.TopK(keys=FLOW), per="1m", keep={"1h": None}) as history:
            for first in range(-days * DAY, 0, DAY):
                _, keys, sizes = minute(0, DAY)
                history.update(START + 60 * (first + np.arange(DAY)), keys, sizes)
                history.commit()
            for number in range(90):
                history.update(*minute(number))
    timings = race({days: top(path, "1h") for days, path in paths.items()}, 7)
    ratio = f"{speedup(timings[1], timings[365])} the time, {timings[365]}"
    yield ["`top --last 1h` on a year of minutes, and on a day", ratio]


def a_log(folder):
    run("-c", WEB_LOG, log := Path(folder, "access.log"), 5_000_000, 1)
    command = ["-m", "gpu_sparse", "record", log, "--key=path", "--time=time", "--per=1m"]
    command += ["--keep=1h", "-o", Path(folder, "log.db")]
    seconds = []
    for _ in range(2):
        seconds.append(race({"": functools.partial(run, *command)}, 0)[""].median)
        with log.open("rb+") as file:
            line = file.readline()
            file.seek(0, 2)
            file.write(line)
    name = f"`record` of a day's log of 5M lines, {megabytes(log)}; and of one line more"
    yield [name, "{:.1f} s; and {:.1f} s".format(*seconds)]


def fed(seconds, batches, update, commit):
    """Rows a second. The rows' times follow the clock, and there is a commit each second."""
    count, started = 0, time.perf_counter()
    for second in range(1, seconds + 1):
        while time.perf_counter() < started + second:
            for batch in batches[count % len(batches) :][:100]:
                update(second, *batch)
            count += 100
        commit(count)
    return count * BATCH / (time.perf_counter() - started)


def ingest(folder, name, kind, keys, late):
    sizes = packet_sizes(len(zipf()))
    cuts = [slice(first, first + BATCH) for first in range(0, len(sizes), BATCH)]
    batches = [
        (tuple(k[rows] for k in keys) if kind == FLOW else keys[rows], sizes[rows]) for rows in cuts
    ]
    offsets = np.where(np.arange(BATCH) < late, -60, 0)
    times = [START + 57 + second + offsets for second in range(7)]
    ratios = []
    for repeat in range(3):
        plain = gs.TopK(keys=kind)
        alone = fed(3, batches, lambda _, *batch, plain=plain: plain.update(*batch), int)
        path = Path(folder, f"{name}{late}{repeat}.db")
        with gs.History(path, plain, per="1m", keep={"1h": None}) as history:
            rate = fed(
                6,
                batches,
                lambda second, *batch: history.update(times[second], *batch),
                lambda count: history.commit({"feed": count}),
            )
        ratios.append((rate / alone, rate))
    (low, _), (middle, rate), (high, _) = sorted(ratios)
    return f"{middle:.2f}× ({low:.2f}–{high:.2f}), {rate / 1e6:.1f}M rows/s"


def ingest_rows(folder):
    kinds = {"IPv4": ("ipv4", zipf().astype(np.uint32)), "Flows": (FLOW, flows(zipf()))}
    for name, (kind, keys) in (kinds | {"Text": ("text", texts(zipf()))}).items():
        yield [name, *(ingest(folder, name, kind, keys, late) for late in (0, 10))]


def main():
    with tempfile.TemporaryDirectory() as folder:
        header = ["Keys", "Each batch in one minute", "1% of each batch a minute late"]
        table("history ingest", header, ingest_rows(folder))
        parts = a_week(folder), a_year(folder), a_log(folder)
        table("history", ["Case", "Measured"], (row for part in parts for row in part))


if __name__ == "__main__":
    write_history(sys.argv[1], int(sys.argv[2])) if sys.argv[1:] else main()
