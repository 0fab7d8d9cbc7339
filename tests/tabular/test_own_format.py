"""A file format is one object in one table. This one is defined here, and the library serves it."""

import gzip
import struct
from pathlib import Path

import pyarrow as pa
import pytest

import gpu_sparse as gs
from gpu_sparse._tabular.column_names import find_columns
from gpu_sparse._tabular.errors import InputError
from gpu_sparse._tabular.formats import FORMATS, Format
from gpu_sparse._tabular.runs import Rows, counting

MAGIC, RECORD, NAMES = b"PKT1", struct.Struct("<Hi"), ["port", "bytes"]
DATA = MAGIC + b"".join(RECORD.pack(*row) for row in [(443, 900), (53, 70), (443, -100)])
FLAGS = "--key port --weight bytes"


def read_packets(reading):
    data = reading.stream.read()[len(MAGIC) :]
    if len(data) % RECORD.size:
        raise InputError("the last record is cut short")
    columns = [pa.array(column) for column in zip(*RECORD.iter_unpack(data), strict=True)]
    wanted = [columns[i] for i in find_columns(reading.spec, NAMES)]
    yield Rows.of(reading.spec, wanted, counting("record", 1))


@pytest.fixture(autouse=True)
def packets(monkeypatch):
    entry = Format(name="packets", read=read_packets, suffixes=(".pkt",), magics=(MAGIC,))
    monkeypatch.setitem(FORMATS, entry.name, entry)


@pytest.mark.parametrize(
    ("name", "data", "flags"),
    [
        ("known.by.magic.csv", DATA, ""),
        ("known.by.name.pkt", b"XXXX" + DATA[4:], ""),
        ("known.by.flag", b"XXXX" + DATA[4:], "--input-format packets"),
        ("compressed.gz", gzip.compress(DATA, mtime=0), ""),
    ],
    ids=["magic", "name", "flag", "compressed"],
)
def test_the_command_finds_and_reads_it(top, name, data, flags):
    assert top(data, f"{FLAGS} {flags}", name).items == {"443": 800, "53": 70}


def test_it_gets_filters_errors_and_the_python_functions(top):
    assert top(DATA, f"{FLAGS} --where bytes>0", "in.pkt").items == {"443": 900, "53": 70}
    assert gs.top("in.pkt", "port", "bytes", input_format="packets").to_dict() == {443: 800, 53: 70}
    Path("in.pkt").write_bytes(DATA[:-1])
    assert "in.pkt: the last record is cut short" in top(None, FLAGS, "in.pkt").err
