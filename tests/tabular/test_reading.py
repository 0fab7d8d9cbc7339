"""Files as people really save them: the clean file's result, or the file, line and cause."""

import csv
import gzip
import io
import json
import random
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

from gpu_sparse._tabular import streams

from support import counts

CLEAN = "item,n\ncafé,1234.5\n007,-3\n7,2000\nNA,40\ncafé,0.25\n"
TOTALS = {"7": 2000, "café": 1234.75, "NA": 40, "007": -3}
COMPACT = "--scheme compact --capacity 10"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
ROWS = [line.split(",") for line in CLEAN.splitlines()[1:]]

SAVED = {
    "clean": CLEAN,
    "bom": "\ufeff" + CLEAN,
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16-be unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "gzip": gzip.compress(CLEAN.encode()),
    "two gzip members": gzip.compress(CLEAN[:20].encode()) + gzip.compress(CLEAN[20:].encode()),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1234", "1.234").replace("2000", "2.000"),
    "thousands spaces": SEMICOLONS.replace("1234", "1\u202f234").replace("2000", "2 000"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("2000", '"2,000"'),
    "signs and exponents": CLEAN.replace("-3", "−3").replace("40", "+40").replace("2000", "2E+3"),
    "title rows": 'Sales by item\n"exported, today"\n\n' + CLEAN,
    "excel's sep line": "sep=;\n" + SEMICOLONS,
    "blank rows": "\n" + CLEAN.replace("7,2000\n", "\n,\n  \n7,2000\n") + ",\n\n",
    "stray spaces": CLEAN.replace(",", " , ")
    .replace("NA", "\u00a0NA")
    .replace("\n7", '\n "7"')
    .replace('" ,', '",'),
    "header case": CLEAN.replace("item,n", " ITEM ,N"),
    "all quoted": "".join(f'"{a}","{b}"\n' for a, b in [("item", "n"), *ROWS]),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
}


@pytest.mark.parametrize("name", SAVED)
def test_saved_forms_give_the_clean_result(top, name):
    assert top(SAVED[name]).items == TOTALS


def test_options_settle_what_a_file_cannot_show(top):
    flags = "--key item --weight n "
    assert top(CLEAN.encode("cp1252"), flags + "--encoding cp1252").items == TOTALS
    assert top("item;n\na;1.234\n", flags + "--decimal ,").items == {"a": 1234}
    assert top("item;n\na;1.234\n", flags + "--decimal .").items == {"a": 1.234}
    assert top(CLEAN.replace(",", ":"), flags + "--delimiter :").items == TOTALS
    assert top(CLEAN[7:], "--key 1 --weight 2 --no-header").items == TOTALS
    assert top("item,n\na,1\na ,2\n", flags + "--keep-spaces").items == {"a ": 2, "a": 1}
    assert top("item,n\na,1\n,2\n", flags + "--empty keep").items == {"": 2, "a": 1}
    skipping = top("item,n\na,1\n,2\nb,\n", flags + "--empty skip")
    assert skipping.items == {"a": 1} and "left out 2 rows" in skipping.err
    assert "took line 4 as the header" in top(SAVED["title rows"]).err


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (CLEAN.encode("cp1252"), "line 2: bytes b'\\xe9' are not valid utf-8"),
        (CLEAN + "\n\nx,many\n", "line 9: the weight 'many' is not a number"),
        (CLEAN + '"two\nlines",1\nx,NaN\n', "line 9: values must be finite"),
        (CLEAN + "x,1e999\n", "line 7: values must be finite"),
        (CLEAN + "x,\n", "line 7: the weight is empty"),
        (CLEAN + ",3271.75\n", "line 7: the key is empty"),
        (CLEAN + "x,1,5\n", "line 7: expected 2 cells, found 3"),
        (CLEAN + "x\n", "line 7: expected 2 cells, found 1"),
        (CLEAN + '"x,1\ny,2\n', "line 7: a quote is never closed"),
        (CLEAN + '"x,1\n"y",2\n', "line 7: a quote is out of place"),
        (CLEAN + 'x,"1,5"\n', "line 7: the weight '1,5' is not a number with a decimal point"),
        (CLEAN + "x\0,1\n", "line 7: a NUL"),
        (CLEAN + "k" * 2**21, "line 7: longer than the limit of 1 MiB"),
        (CLEAN + '"' + "x,1\n" * 2**20, "line 7: longer than the limit of 1 MiB"),
        ("item;n\na;1.234\n", "line 2: the weight '1.234' can be read in two ways"),
        ('item,n\na,"1,234"\n', "line 2: the weight '1,234' can be read in two ways"),
        ("name,n\na,1\n", "line 1: there is no column 'item'; there are 'name', 'n'"),
        ("item,item,n\na,b,1\n", "line 1: 2 columns are named 'item'"),
        ("", "the file is empty"),
        (gzip.compress(CLEAN.encode())[:-6], "gzip data is damaged or cut short"),
        (b"PK\x03\x04....", "Excel workbook"),
    ],
    ids=lambda value: repr(value[-30:]),
)
def test_faults_name_the_file_the_line_and_the_cause(top, contents, message):
    outcome = top(contents)
    assert outcome.code == 2 and outcome.out == ""
    assert outcome.err.startswith("gpu-sparse: error: in.csv: ") and message in outcome.err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_block_boundaries_change_neither_rows_nor_line_numbers(top, monkeypatch, ending, encoding):
    rng = random.Random(0)
    rows = [
        (rng.choice(["a", 'b"c', "d,é", f"x{ending}y", "日本"]), rng.randint(1, 9))
        for _ in range(200)
    ]
    text = io.StringIO()
    csv.writer(text, lineterminator=ending).writerows([("item", "n"), *rows])
    for size in (64, 77, 1000):
        monkeypatch.setattr(streams, "BLOCK_BYTES", size)
        assert top(text.getvalue().encode(encoding)).items == counts(*zip(*rows, strict=True))
        line = text.getvalue().count(ending) + 1
        assert f"line {line}: the weight 'x'" in top((text.getvalue() + "a,x").encode(encoding)).err


def parquet(**columns):
    sink = io.BytesIO()
    pyarrow.parquet.write_table(pa.table(columns), sink)
    return sink.getvalue()


def npy(array):
    sink = io.BytesIO()
    np.save(sink, array)
    return sink.getvalue()


FORMATS = {
    "in.tsv": CLEAN.replace(",", "\t").encode(),
    "in.parquet": parquet(
        Item=pa.array([k for k, _ in ROWS]).dictionary_encode(), n=[float(v) for _, v in ROWS]
    ),
    "in.jsonl": "".join(f'{{"item": "{k}", "n": {v}}}\n\n' for k, v in ROWS).encode(),
    "in.npy": npy(np.array([(k, float(v)) for k, v in ROWS], [("item", "U8"), ("n", ">f4")])),
}


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_plain_gzipped_and_on_standard_input(top, name, monkeypatch):
    assert top(FORMATS[name], name=name).items == TOTALS
    assert top(gzip.compress(FORMATS[name]), name=name + ".gz").items == TOTALS
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(FORMATS[name])))
    assert top(None, name="-").items == TOTALS


def test_files_without_named_columns(top):
    assert top("\ufeffa, b\r\n\r\n007\na, b", "", "keys.txt").items == {"a, b": 2, "007": 1}
    assert top(npy(np.array([5, 7, 5])), "", "k.npy").items == {"5": 2, "7": 1}
    assert top(npy(np.array([[5, 3], [7, -4]])), "--key 1 --weight 2", "k.npy").items == {
        "7": -4,
        "5": 3,
    }
    assert top(npy(np.array([0, 2.5, 0, -1])), "--dense", "x.npy").items == {"1": 2.5, "3": -1}
    assert "--dense" in top(npy(np.array([0.5])), "", "x.npy").err
    assert "could run code" in top(npy(np.array([{}])), "", "x.npy").err
    assert "row 3: the file is cut short" in top(npy(np.arange(3))[:-1], "", "x.npy").err


def test_faults_in_other_formats_name_their_place(top):
    assert (
        "in.jsonl: line 3: not valid JSON"
        in top('{"item":1,"n":1}\n\n{"item"', name="in.jsonl").err
    )
    assert (
        "line 2: there is no column 'n'" in top('{"item":1,"n":1}\n{"item":1}', name="in.jsonl").err
    )
    assert "line 1: the key is empty" in top('{"item":null,"n":1}', name="in.jsonl").err
    assert (
        "row 2: the weight is empty" in top(parquet(item=[1, 2], n=[1, None]), name="p.parquet").err
    )


@pytest.mark.parametrize("flags", ["", "--keys index"])
@pytest.mark.parametrize("name", ["in.csv", "in.jsonl", "in.parquet"])
def test_large_keys_and_counts_survive(top, name, flags):
    keys, count = [0, 2**31, 2**53 + 1, 2**63, 2**64 - 1], 2**53 + 1
    contents = {
        "in.csv": "item,n\n" + "".join(f"{key},{count}\n" for key in keys),
        "in.jsonl": "\n".join(json.dumps({"item": key, "n": count}) for key in keys),
        "in.parquet": parquet(item=pa.array(keys, pa.uint64()), n=[count] * 5),
    }[name]
    flags += " --key item --weight n"
    assert top(contents, flags + " --dtype int64", name).items == {str(key): count for key in keys}
    assert top(contents, flags, name).items == {str(key): count for key in keys}
    sketched = top(contents, flags + " --dtype int64", name, COMPACT)
    assert sketched.items == {str(key): count for key in keys}
    assert not json.loads(top(contents, flags, name, COMPACT).out)["exact"]


def test_a_long_key_is_counted_but_a_sketch_of_fixed_width_refuses_it(top):
    contents = CLEAN + "k" * 49 + ",1\n"
    assert top(contents).items == TOTALS | {"k" * 49: 1}
    error = top(contents, sketch=COMPACT).err
    assert "line 7: " in error and "49 bytes where key_bytes is 48; see --key-bytes" in error


def test_counts_that_int64_cannot_hold_are_errors(top):
    flags = "--key item --weight n --dtype int64"
    assert top(f"item,n\na,{2**53 + 1}\na,2.0\n", flags).items == {"a": 2**53 + 3}
    assert "line 2: an int64 sketch takes whole" in top("item,n\na,0.5\n", flags).err
    assert "line 2: value" in top(f"item,n\na,{2**63}\n", flags).err
    huge = f"item,n\na,{2**62}\na,{2**62}\n"
    assert top(huge, flags).items == {"a": 2**63}
    assert "overflow int64" in top(huge, flags, sketch=COMPACT).err


def test_other_key_types_and_composite_keys(top):
    assert top("k\n2001:DB8::01\n2001:db8::1\n", "--key k --keys ip").items == {"2001:db8::1": 2}
    assert top(f"k\n{2**100}\n", "--key k -n 2^128").items == {str(2**100): 1}
    assert top("k\n-5\n+5\n", "--key k --keys int64").items == {"-5": 1, "5": 1}
    assert top("k\n00FF\n", "--key k --keys bytes").items == {"00ff": 1}
    assert (
        "line 3: the key '1.5' is not an integer" in top("k\n1\n1.5\n", "--key k --keys index").err
    )
    assert "line 3: key -1 is out of range" in top("k\n1\n-1\n", "--key k --keys index").err
    joined = top("a,b\nx|y,z\nx,y|z\nx,\nx,\n", "--key a --key b").items
    assert joined == {"x|": 2, r"x\|y|z": 1, r"x|y\|z": 1}


@pytest.mark.parametrize("threads", [1, 2])
def test_splitting_ahead_keeps_rows_and_faults_in_order(run, monkeypatch, threads):
    monkeypatch.setattr(streams, "BLOCK_BYTES", 2**16)
    monkeypatch.setattr("gpu_sparse._tabular.text.parser.get_threads", lambda: threads)
    rows = ["k,n", *(f'"a\nb",{i}' if i % 999 == 0 else f"{i % 7},1" for i in range(200_000))]
    Path("in.csv").write_text("\n".join(rows))
    top = "top in.csv --key k --weight n --where n>0 --format json"
    plain = [i % 7 for i in range(200_000) if i % 999]
    expected = {str(key): plain.count(key) for key in range(7)}
    assert run(top).items == expected | {"a\nb": sum(range(0, 200_000, 999))}

    line = len("\n".join(rows).splitlines()) + 1
    Path("in.csv").write_text("\n".join([*rows, "x" * 2**21]))
    assert f"line {line}: " in run(top).err
    Path("in.csv").write_text("\n".join([*rows, "1,one", "x" * 2**21]))
    assert "'one' is not a number" in run(top).err
