"""Each command, its outputs and its exit codes."""

import csv
import io
import json
import os
import pty
import re
import subprocess
import sys
import termios
from pathlib import Path

import pytest

import gpu_sparse as gs

SMALL = "--key item --weight n --scheme compact --capacity 10"


@pytest.fixture
def days(tmp_path):
    (tmp_path / "a.csv").write_text("item,n\nx,5\ny,3\n")
    (tmp_path / "b.tsv").write_text("n\titem\n1\tx\n3\ty\n7\ta much longer key\n")


def test_retail(run, data):
    outcome = run(
        "top",
        data / "online_retail.csv.gz",
        "--key stock_code --weight quantity -k 20 --format json",
    )
    assert list(outcome.items.items())[:3] == [
        ("22197", 56450),
        ("84077", 53847),
        ("85099B", 47363),
    ]
    assert len(outcome.items) == 20 and "23843" not in outcome.items


@pytest.mark.parametrize("flags", ["", "--keys ip"])
def test_flows(run, data, flags):
    outcome = run(
        "top", data / "cesnet_flows.csv", "--key src_ip --weight bytes -k 2 --format json", flags
    )
    assert outcome.items == {
        "34.58.245.46": 15542535,
        "df01:38ef:ff01:dc:ffff:ffff:ffff:ff13": 5044697,
    }


def test_ngrams(run, data):
    english, flags = data / "1grams_english.csv", "--key ngram --weight freq --format json"
    assert run("top", english, flags, "-k 1").items == pytest.approx(
        {"the": 13_616_383_631}, rel=1e-6
    )
    changes = run(
        "diff", english, data / "1grams_english-fiction.csv", flags, "--normalize -k 3"
    ).items
    assert [(word, change > 0) for word, change in changes.items()] == [
        ("of", False),
        ("the", False),
        ("I", True),
    ]


def test_files_sketched_separately_merge_and_subtract(run, days):
    assert run("sketch a.csv -o a.gsk", SMALL).code == run("sketch b.tsv -o b.gsk", SMALL).code == 0
    assert run("merge a.gsk b.gsk -o a+b").code == 0
    total, change = {"a much longer key": 7, "x": 6, "y": 6}, {"a much longer key": 7, "x": -4}
    assert run("top a+b --format json").items == gs.load("a+b").recover().to_dict() == total
    assert run("top a.csv b.tsv --format json", SMALL).items == total
    for files in ("a.gsk b.gsk", "a.csv b.tsv", "a.gsk b.tsv"):
        assert run("diff", files, SMALL, "--format json").items == change


@pytest.mark.parametrize(
    ("sketch", "more"), [("", {"method": "counted"}), ("--scheme compact", {})]
)
def test_the_json_contract(top, sketch, more):
    printed = top("item,n\n7,2.5\n8,1\n", "--key item --weight n -k 1", sketch=sketch).out
    assert json.loads(printed) == more | {
        "items": [{"key": "7", "value": 2.5, "error": pytest.approx(0, abs=1e-12)}],
        "exact": True,
        "threshold": pytest.approx(1),
        "status": "exact",
        "rows": {"read": 2, "counted": 2, "left_out": {}},
    }


@pytest.mark.parametrize(
    ("heavy", "light", "word"),
    [(1, 0, "Exact"), (500, 9000, "Approximate"), (0, 9000, "Unresolved")],
)
def test_every_format_says_how_good_the_result_is(run, heavy, light, word):
    Path("keys").write_text("big\n" * heavy + "".join(f"{i}\n" for i in range(light)))
    flags = "top keys --scheme compact --capacity 10 --key-bytes 4 --format"
    assert word in run(flags, "table").out and word in run(flags, "csv").err
    assert json.loads(run(flags, "json").out)["status"] == word.lower()


def test_keys_stay_text_in_every_output(run):
    keys = ["=1+1", "@cmd", "-2", "\x1b]0;x\x07", "<img src=x>", r"$\bad{$", "a\u202eb"]
    Path("in.jsonl").write_text(
        "\n".join(json.dumps({"item": key, "n": 9 - i}) for i, key in enumerate(keys))
    )
    outputs = {
        style: run("top in.jsonl --plot p.svg --format", style, SMALL)
        for style in ("table", "csv", "json")
    }
    assert all(o.out for o in outputs.values())
    assert all(line.isprintable() for o in outputs.values() for line in o.out.splitlines())
    assert list(outputs["json"].items) == keys and "<" not in outputs["json"].out
    assert [row[0] for row in csv.reader(io.StringIO(outputs["csv"].out))][1:4] == [
        "'=1+1",
        "'@cmd",
        "'-2",
    ]
    assert "<img" not in Path("p.svg").read_text() and "&lt;img" in Path("p.svg").read_text()
    Path("bad.csv").write_text("\x1b[2J,n\n")
    assert "\x1b" not in run("top bad.csv", SMALL).err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "required: COMMAND"),
        ("top nowhere.csv --key item", "nowhere.csv: No such file"),
        ("top . --key item", "Is a directory"),
        ("top a.csv", "which column holds the keys with --key; there are 'item', 'n'"),
        ("top a.csv --key item -k ten", "expected a whole number"),
        ("top a.csv --key item --eps 7", "eps must be from"),
        ("top a.csv --key item --capacity 10^7 --device cpu", "of memory"),
        ("top a.csv --key item --encoding rot13", "unknown encoding"),
        ("top a.csv --key item --threads 0", "must be from 1"),
        ("top a.csv --key item --plot a.exe", "must end in .png"),
        ("top a.csv --key item --cap 5", "unrecognized"),
        ("top a.gsk --seed 5", "a.gsk: it has seed = 0, but the flags say 5"),
        ("top cut.gsk", "cut.gsk: the sketch is truncated"),
        ("sketch a.csv --key item -o a.csv", "would replace this data file"),
        ("sketch a.csv --key item -o no/where", "its directory does not exist"),
        ("sketch a.csv --key missing -o a.gsk", "no column 'missing'"),
        (
            "merge a.gsk other.gsk -o a.gsk",
            "other.gsk: cannot combine sketches that differ in seed",
        ),
        ("merge a.gsk a.csv -o a.gsk", "a.csv: this is not a gpu_sparse sketch"),
        ("diff a.gsk a.gsk --normalize", "--normalize needs data files"),
        ("diff - - --key item", "only once"),
        ("plan -k 0", "k must be from 1"),
        ("audit --tune size=3", "--tune takes NAME=N"),
    ],
)
def test_mistakes_get_one_line_and_change_no_file(run, days, command, message):
    run("sketch a.csv -o a.gsk", SMALL), run("sketch a.csv -o other.gsk --seed 1", SMALL)
    Path("cut.gsk").write_bytes(Path("a.gsk").read_bytes()[:-1])
    before = {path: path.read_bytes() for path in Path().iterdir()}
    outcome = run(command)
    assert outcome.code == 2 and message in outcome.err and outcome.err.count("\n") == 1
    assert before == {path: path.read_bytes() for path in Path().iterdir()}


def test_plan_lists_every_scheme_that_fits(run):
    plans = json.loads(run("plan -k 500 -n 2^24 --format json").out)["plans"]
    assert {p["scheme"]: p["rows"] for p in plans} == {
        scheme: gs.plan(500, 2**24, scheme=scheme).rows
        for scheme in ("expander", "paper", "compact", "scan", "robust", "lean", "proved")
    }
    wide = run("plan --keys text --key-bytes 100")
    assert [line.split()[0] for line in wide.out.splitlines()] == ["scheme", "compact", "lean"]
    assert "No expander: key_bytes must be at most 64" in wide.err


def test_audit_exits_with_its_verdict(run):
    flags = "audit -k 10 -n 2^32 --search 2^14"
    passed = run(flags)
    assert passed.code == 0 and "Passed" in passed.out and "Proved" in passed.out
    failed = run(flags, "--tune b2=12 --save worst.csv --format json")
    assert failed.code == 1 and not json.loads(failed.out)["passed"]
    assert Path("worst.csv").read_text().startswith("key,value\n")


def test_the_demo_finds_the_true_largest_changes(run):
    lines = [line for line in run("demo").out.splitlines() if " > " in line]
    rows = [[int(cell.replace(",", "")) for cell in line.split()[4:]] for line in lines]
    assert [row[-1] for row in rows] == [*range(1, 5), *range(1, 9)]
    assert all(lower <= true <= upper for _, lower, upper, true, _ in rows)


def test_doctor_says_why_there_is_no_gpu(run):
    outcome = run("doctor")
    assert outcome.code == 0 and "the extension is built" in outcome.out
    assert "cuda: not in use, because" in outcome.out or "same as the CPU" in outcome.out


@pytest.mark.parametrize(
    "name",
    [
        "demo",
        "top",
        "sketch",
        "merge",
        "diff",
        "record",
        "series",
        "info",
        "plan",
        "audit",
        "doctor",
    ],
)
def test_help_has_examples(run, name):
    assert f"examples:\n  gpu-sparse {name}" in run(name, "--help").out


def test_help_lists_the_everyday_flags_first(run):
    assert re.findall(r"^  (-[-\w]+)", run("top --help").out, re.M)[:4] == [
        "--key",
        "--weight",
        "-k",
        "--where",
    ]


def test_progress_shows_only_on_a_terminal_and_a_closed_pipe_is_quiet(tmp_path, days):
    command = [sys.executable, "-m", "gpu_sparse", "top", tmp_path / "a.csv", *SMALL.split()]
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    subprocess.run(command, stderr=theirs, stdout=subprocess.DEVNULL, check=True)
    os.close(theirs)
    assert b"B/s" in os.read(ours, 4096)
    os.close(ours)
    reader, writer = os.pipe()
    os.close(reader)
    closed = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (closed.returncode, closed.stderr) == (141, b"")


def test_csv_is_utf8_and_a_table_survives_in_an_ascii_locale(tmp_path):
    (tmp_path / "keys").write_bytes("café".encode())
    command = [sys.executable, "-m", "gpu_sparse", "top", tmp_path / "keys", "--scheme=compact"]
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    assert "café,1".encode() in subprocess.check_output([*command, "--format=csv"], env=ascii_only)
    assert rb"caf\xe9" in subprocess.check_output(command, env=ascii_only)
