"""Files with a few bytes changed: a clear refusal, or the totals that another reader finds."""

import collections
import csv
import gzip
import io
import json
import random
import re

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

ROWS = [("café", 1234.5), ("007", -3), ("7", 2000), ("NA", 40), ("café", 0.25)]
PIECES = [b'"', b"\n", b"\r", b",", b";", b"\0", b"\xff", b"\xff\xfe", b"9" * 30, *(b"{", b"[")]
PIECES += [b"-", b"e", b"5", b"x", b" "]


def written(write):
    sink = io.BytesIO()
    write(sink)
    return sink.getvalue()


def table_rows(data, delimiter=","):
    """The standard library's reading of a table."""
    text = io.StringIO(data.decode(), newline="")
    header, *rows = (row for row in csv.reader(text, delimiter=delimiter) if "".join(row).strip())
    assert header[:2] == ["item", "n"]
    grouped = r"[1-9]\d{0,2}([, ]\d{3})+(\.\d*)?"
    return [
        (key, float(re.sub("[, ]", "", n) if re.fullmatch(grouped, n.strip()) else n))
        for key, n, *_ in rows
    ]


def json_rows(data):
    lines = filter(str.strip, re.split("[\r\n]", data.decode()))
    return [(row["item"], float(row["n"])) for row in map(json.loads, lines)]


def parquet_rows(data):
    table = pyarrow.parquet.ParquetFile(io.BytesIO(data)).read(["Item", "n"], use_threads=False)
    return zip(*table.to_pydict().values(), strict=True)


CSV = 'item,n\ncafé,"1,234.5"\n007,-3\n7,"2,000"\nNA,40\ncafé,0.25\n'.encode()
KEYS, WEIGHTS = zip(*ROWS, strict=True)
TABLE = pa.table({"Item": pa.array(KEYS).dictionary_encode(), "n": WEIGHTS})
RECORDS = np.array(ROWS, [("item", "U8"), ("n", ">f4")])
#: For each file: its bytes, and an independent reader of its rows.
FILES = {
    "in.csv": (CSV, table_rows),
    "in.csv.gz": (gzip.compress(CSV, mtime=0), lambda data: table_rows(gzip.decompress(data))),
    "in.tsv": (
        "".join(f"{key}\t{n}\n" for key, n in [("item", "n"), *ROWS]).encode(),
        lambda data: table_rows(data, "\t"),
    ),
    "in.jsonl": ("".join(f'{{"item": "{k}", "n": {n}}}\n\n' for k, n in ROWS).encode(), json_rows),
    "in.parquet": (written(lambda sink: pyarrow.parquet.write_table(TABLE, sink)), parquet_rows),
    "in.npy": (
        written(lambda sink: np.save(sink, RECORDS)),
        lambda data: np.load(io.BytesIO(data))[["item", "n"]].tolist(),
    ),
}


def mutated(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(0, 3)):
        start = rng.randrange(len(data))
        piece = rng.choice([*PIECES, rng.randbytes(1)])
        data[start : start + rng.choice([0, len(piece), len(piece)])] = piece
    return bytes(data)


def totals_by(reader, data):
    """The totals by another reader, or None if it takes the file for a broken one."""
    totals = collections.Counter()
    try:
        for key, weight in reader(data):
            totals[key.strip()] += weight
    except Exception:
        return None
    return {key: total for key, total in totals.items() if total}


@pytest.mark.parametrize("name", FILES)
def test_a_fuzzed_file_gives_the_right_totals_or_a_message(top, name):
    rng = random.Random(name)
    original, reader = FILES[name]
    outcomes = collections.Counter()
    for _ in range(250):
        data = mutated(original, rng)
        outcome = top(data, name=name)
        if outcome.code:
            assert outcome.code == 2 and f"error: {name}: " in outcome.err, data
            outcomes["refused"] += 1
        elif (expected := totals_by(reader, data)) is None:
            outcomes["unchecked"] += 1
        else:
            assert outcome.items == pytest.approx(expected, rel=1e-12), data
            outcomes["checked"] += 1
    assert outcomes["refused"] and outcomes["checked"] > 9 * outcomes["unchecked"]
