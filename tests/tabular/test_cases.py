"""Small files that are easy to misread, in cases/, and others of the same kinds."""

import bz2
import io
import json
import lzma
import uuid
import zipfile
from pathlib import Path

import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest

from gpu_sparse._base import extension

FOLDER = Path(__file__).with_name("cases")
CASES = json.loads((FOLDER / "cases.json").read_text())
TABLE = b"item,n\ntea,1\ntea,2\n"
KEYED = "--key item --weight n "


@pytest.fixture(params=["native", "python"])
def exact(top, request, monkeypatch):
    """`top` with exact totals, by the quick path and without it."""
    if request.param == "python":
        monkeypatch.setattr(extension, "native", None)
    return lambda contents, flags=KEYED, name="in.csv": top(
        contents, flags, name, sketch="--device numpy"
    )


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_each_case(case, run):
    command, name, *flags = case["args"]
    outcome = run(command, FOLDER / name, *map(Path, flags), "--format json")
    if case["expected"] is None:
        assert outcome.code == 2 and "line 2" in outcome.err
    else:
        assert outcome.items == case["expected"] and json.loads(outcome.out)["exact"]


BLANKS = "--no-header --delimiter whitespace "
READ = [
    # Quotes
    (
        'item\tn\n"a\tb"\t1\n"c\nd"\t2\n"e""f"\t3\n',
        KEYED,
        "in.tsv",
        {"a\tb": 1, "c\nd": 2, 'e"f': 3},
    ),
    ('item\tn\n"a"\t1\n"b\t2\nc"\t3\n', KEYED, "in.tsv", {'"a"': 1, '"b': 2, 'c"': 3}),
    ('item\tn\n"a\t1\nb\t2\n', KEYED, "in.tsv", {'"a': 1, "b": 2}),
    ('item\tn\n"a"\t1\n', KEYED + "--quotes none", "in.tsv", {'"a"': 1}),
    ('x,item,n\n"Blue" Monday,a,1\n"open,b,2\n', KEYED, "in.csv", {"a": 1, "b": 2}),
    # Headers
    ("Grouped by,item\nRegion,North\nitem,n\na,1\nb,2\n", "--key item", "in.csv", {"a": 1, "b": 1}),
    ("item,All\n\nitem,n\na,1\nb,2\n", "--key item", "in.csv", {"a": 1, "b": 1}),
    ("Report of item\nitem,n\na,1\n", "--key item", "in.csv", {"a": 1}),
    ("# item\nitem\na\n", "--key item", "in.csv", {"a": 1}),
    ("word,n\nword,5\nthe,7\n", "--key word --weight n", "in.csv", {"word": 5, "the": 7}),
    ("item,note\na,b\nc,item\n", "--key item", "in.csv", {"a": 1, "c": 1}),
    ("by,item\nitem,note\na,b\n", "--key item --header-line 2", "in.csv", {"a": 1}),
    ("# item n\na 1\na   2\n", KEYED, "in.txt", {"a": 3}),
    ("item,n\na,1\n\ufeffITEM,N\na,2\nn,item\n4,a\n", KEYED, "in.csv", {"a": 7}),
    ("#Fields: item n\na\t1\n#Fields: n x item\n2\t-\ta\n", KEYED, "in.log", {"a": 3}),
    # Logs
    (
        'a "x \\"y\\" z" 1\n\tb "w" 2 more\n',
        BLANKS + "--key 2 --weight 3",
        "in.log",
        {'x "y" z': 1, "w": 2},
    ),
    ('a says "hi\nb\n', BLANKS + "--key 1", "in.log", {"a": 1, "b": 1}),
    (
        "192.0.2.1 up; fine\n192.0.2.1 down\n192.0.2.2 up\n",
        "--no-header --key 1",
        "in.log",
        {"192.0.2.1": 2, "192.0.2.2": 1},
    ),
    ("John Smith\nAnn\n", "--no-header --key 1", "in.txt", {"John Smith": 1, "Ann": 1}),
    ("// a\nÉa\néA\n", "--comment // --ignore-case", "in.txt", {"éa": 2}),
    # Gaps and faults
    ("item,n\nNA,1\n-,2\n\\N,\\N\na,-\n", KEYED + "--empty skip", "in.csv", {"NA": 1, "-": 2}),
    ("item,n\n7,1\nNA,2\n8.0,3\n", KEYED + "--empty skip --keys index", "in.csv", {"7": 1, "8": 3}),
    ('item,n\na,1\nTotal,one\nend\n"b,2', KEYED + "--bad-rows skip", "in.csv", {"a": 1}),
    ("::1\nnowhere\n::01\n", "--keys ip --bad-rows skip", "in.txt", {"::1": 2}),
    (b"item,note,n\na,caf\xe9\0,1\n", KEYED, "in.csv", {"a": 1}),
    (
        b'{"item":"a","n":1,"x":"\xff"}\n{"item":null,"n":2}\n',
        KEYED + "--empty skip",
        "in.jsonl",
        {"a": 1},
    ),
    # Numbers
    (
        'item,n\na,"$1,234.50"\nb,($3.25)\nb,-$1\nb,$ (2)\nc,5-\n',
        KEYED,
        "in.csv",
        {"a": 1234.5, "b": -6.25, "c": -5},
    ),
    ("item;n\na;1,5 €\na;(2 €)\n", KEYED, "in.csv", {"a": -0.5}),
    ("item,n\na,0.1\na,0.2\nb,0.1\nb,0.2\nb,-0.3\n", KEYED, "in.csv", {"a": 0.3}),
    (f"item,n\na,{2**63 - 1}\na,{2**63 - 2}\nb,0x10\n", KEYED, "in.csv", {"a": 2**64 - 3, "b": 16}),
    # JSON
    ('[\n {"item": "a", "n": 1},\n {"item": "a",\n "n": 2}]\n[]', KEYED, "in.json", {"a": 3}),
    ('{"a.b": {"c": ["x"]}}\n{"a": {"b": {"c": ["x"]}}}\n', "--key a.b.c.0", "in.jsonl", {"x": 2}),
]


@pytest.mark.parametrize(("contents", "flags", "name", "totals"), READ, ids=lambda v: repr(v)[:30])
def test_files_of_the_same_kinds(exact, contents, flags, name, totals):
    assert exact(contents, flags, name).items == totals


REFUSED = [
    ("by,item\nitem,note\na,b\n", "--key item", "in.csv", "--header-line"),
    ("John Smith\nAnn Lee\n", "--no-header --key 1", "in.txt", "--delimiter whitespace"),
    ("item n\nNew York 5\nOslo 2\nRome 1\n", KEYED, "in.txt", "line 2: expected 2 cells, found 3"),
    ("item,n\na,1\n# more\n", KEYED, "in.csv", "--comment"),
    ("item,n\na,NA\n", KEYED, "in.csv", "line 2: the weight is empty; see --empty"),
    ("item,n\na,$1\na,€1\n", KEYED + "--bad-rows skip", "in.csv", "line 3: a weight in €"),
    ('item,n\na,"1,234"\n', KEYED + "--bad-rows skip", "in.csv", "--decimal"),
    ("item\n0xFFFFFFFFFFFFFFFF\n", "--key item --keys int64", "in.csv", "line 2"),
    ('{"item":"a"}\n', "--key itme --empty skip", "in.jsonl", "there is no column 'itme'"),
    ('[{"item":"a"},{"item"', "--key item", "in.json", "item 2: not valid JSON"),
    ("item\n" + "x" * 20_000, "--key item", "in.csv", "20000 bytes where the limit is 16383"),
    ("item,n\na,1e308\na,1e308\n", KEYED, "in.csv", "overflow"),
    (lzma.compress(TABLE)[:-9], KEYED, "in.csv.xz", "xz data is damaged or cut short"),
    (bz2.compress(b"item\n" + b"x" * 2**23), "--key item", "in.csv.bz2", "limit of 1 MiB"),
]


@pytest.mark.parametrize(
    ("contents", "flags", "name", "message"), REFUSED, ids=lambda v: repr(v)[:30]
)
def test_a_doubtful_file_is_refused_with_the_cause(exact, contents, flags, name, message):
    outcome = exact(contents, flags, name)
    assert outcome.code == 2 and message in outcome.err


def zipped(**members):
    sink = io.BytesIO()
    with zipfile.ZipFile(sink, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return sink.getvalue()


@pytest.mark.parametrize(
    "pack",
    [
        bz2.compress,
        lzma.compress,
        lambda data: pa.compress(data, "zstd", asbytes=True),
        lambda data: zipped(**{"a/in.csv": data, "empty.csv": b"", "__MACOSX/._in.csv": b"\0"}),
    ],
)
def test_compression_is_undone_in_a_file_and_a_pipe(top, pack, monkeypatch):
    assert top(pack(TABLE), name="packed").items == {"tea": 3}
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(pack(TABLE))))
    assert top(None, name="-").items == {"tea": 3}


def test_what_is_skipped_is_counted_and_an_empty_file_among_several_stops_nothing(run):
    Path("a.csv").write_text("item,n\na,1\n#\nitem,n\n,2\nb\nc,x\n")
    Path("b.csv").touch()
    outcome = run("top a.csv b.csv --format json --comment # --empty skip --bad-rows skip", KEYED)
    assert outcome.items == {"a": 1} and "b.csv: the file is empty" in outcome.err
    for note in (
        "1 row with a comment",
        "1 row with the header",
        "1 row with an empty",
        "2 rows that",
    ):
        assert note in outcome.err


def test_arrow_files_nested_columns_and_folders_of_parquet(run):
    key = uuid.UUID(int=5)
    table = pa.table(
        {
            "a": [{"b": "x"}, {"b": "x"}, None],
            "n": [1, 2, 4],
            "id": pa.array([key.bytes] * 3, pa.uuid()),
        }
    )
    pyarrow.feather.write_feather(table, "in.feather")
    with pa.ipc.new_stream("in.stream", table.schema) as writer:
        writer.write_table(table)
    for day in ("day=1", "day=2"):
        Path("set", day).mkdir(parents=True)
        pyarrow.parquet.write_table(table, f"set/{day}/part-0")
    Path("set/_SUCCESS").touch()
    flags = "--weight n --format json --empty skip"
    for name in ("in.feather", "in.stream", "set/day=1"):
        assert run("top", name, "--key a.b", flags).items == {"x": 3}
    assert run("top in.feather --key id", flags).items == {str(key): 7}
    assert run("top set --key day", flags).items == {"1": 7, "2": 7}


def test_a_single_space_as_the_delimiter_keeps_empty_cells(run):
    Path("in.log").write_text("a  1\n")
    assert run(
        "top in.log --no-header --key 1 --weight 3 --format json --delimiter", Path(" ")
    ).items == {"a": 1}
