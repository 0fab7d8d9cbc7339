"""The command writes, merges and lists a saved `TopK`."""

import json
from pathlib import Path

import pytest

import gpu_sparse as gs

KEYED = "--key item --weight n"


@pytest.fixture
def days(run):
    """One day from the command, and one from Python, each with its defaults."""
    Path("monday.csv").write_text("item,n\ntea,5\n=coffee,40\ntea,3\n")
    assert run("sketch monday.csv --top-k -o monday.gsk", KEYED).code == 0
    tuesday = gs.TopK(keys="text")
    tuesday.update(["tea", "cocoa"], [10, 2])
    tuesday.save("tuesday.gsk")


def test_top_diff_and_merge(run, days):
    assert run("merge monday.gsk tuesday.gsk -o week.gsk").code == 0
    assert isinstance(gs.load("week.gsk"), gs.TopK)
    document = json.loads(run("top week.gsk -k 2 --format json").out)
    assert document["items"][1] == (
        {"key": "tea", "value": 18, "error": 0, "lower": 18, "upper": 18, "share": 0.3}
    )
    assert (document["exact"], document["ceiling"], document["total"]) == (True, 2, 60)
    changes = {"=coffee": -40, "cocoa": 2, "tea": 2}
    assert run("diff monday.gsk tuesday.gsk --format json").items == changes
    assert run("diff monday.csv tuesday.gsk --format json", KEYED).items == changes
    assert run("diff monday.gsk tuesday.gsk --format csv").out.splitlines()[:2] == [
        "key,value,error,lower,upper,before,after",
        "'=coffee,-40,0,-40,-40,40,0",
    ]
    assert "at least" in run("top week.gsk --plot week.png").out and Path("week.png").exists()
    result = gs.top("week.gsk", k=1)
    assert (result.to_dict(), result.upper.tolist(), result.total) == ({"=coffee": 40}, [40], 60)


def test_a_small_ledger_says_what_is_certain(run):
    rows = [*(f"{key},1" for key in range(20_000)), "last,900"]
    Path("in.csv").write_text("\n".join(["item,n", *rows]))
    assert run("sketch in.csv --top-k --capacity 5 --memory 20kB -o in.gsk", KEYED).code == 0
    item = json.loads(run("top in.gsk -k 1 --format json").out)["items"][0]
    assert item["key"] == "last" and item["lower"] == 900 < item["upper"]
    assert "The bounds are certain" in run("top in.gsk").out


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("merge monday.gsk plain.gsk -o out.gsk", "plain.gsk: a TopK and a Sketch cannot"),
        ("diff plain.gsk monday.gsk", "monday.gsk: a TopK and a Sketch cannot"),
        ("sketch plain.gsk --top-k -o out.gsk", "cannot become a TopK"),
        (f"sketch monday.csv {KEYED} --top-k --scheme robust -o out.gsk", "none of"),
        (f"sketch monday.csv {KEYED} --memory 1MB -o out.gsk", "ledger of --top-k"),
    ],
)
def test_what_does_not_go_together_is_refused(run, days, command, message):
    gs.load("monday.gsk").sketch().save("plain.gsk")
    outcome = run(command)
    assert outcome.code == 2 and message in outcome.err and not Path("out.gsk").exists()
