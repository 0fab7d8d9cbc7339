"""`top`, `diff`, `series`, `info` and `merge` on a history."""

import datetime
import json
from pathlib import Path

import pytest

import gpu_sparse as gs

T0 = 1_770_112_800  # 2026-02-03T10:00:00Z
DAY = 86_400


@pytest.fixture(autouse=True)
def traffic(run):
    """An hour of /cart and /home; and a day later, half that hour with three times the /cart."""
    rows = [(T0 + 60 * m, key, 1) for m in range(60) for key in ("/cart", "/home")]
    rows += [(T0 + DAY + 60 * m, k, n) for m in range(30, 60) for k, n in [("/cart", 3), ("=x", 1)]]
    Path("log.csv").write_text("t,path,n\n" + "".join(f"{t},{k},{n}\n" for t, k, n in rows))
    made = run("record log.csv --key path --weight n --time t --per 1m --keep 1h -o h.db")
    assert made.code == 0, made.err


def test_last_says_how_much_was_recorded(run):
    document = json.loads(run("top h.db --last 1h --format json").out)
    assert [(item["key"], item["value"]) for item in document["items"]] == [
        ("/cart", 90),
        ("=x", 30),
    ]
    ends = {"since": "2026-02-04T10:00:00Z", "until": "2026-02-04T11:00:00Z"}
    assert document["ranges"] == [ends | {"recorded": 0.5, "dropped": False}]
    shown = run("top h.db --last 1h").out
    assert "Recorded: 30m of 1h (50%)" in shown and "Exact for the rows that were recorded" in shown
    assert run("top h.db --last 10m --until 2026-02-03T10:30:00Z --format json").items == {
        "/cart": 10,
        "/home": 10,
    }


def test_the_same_hour_yesterday(run):
    expected = {"/home": -60, "/cart": 30, "=x": 30}
    assert run("diff h.db --last 1h --lag 1d --format json").items == expected
    lines = run("diff h.db --last 1h --lag 1d --format csv").out.splitlines()
    assert lines[0].endswith("before,after") and lines[2] == "/cart,30,0,30,30,60,90"
    hour = "--since 2026-02-04T10:00:00Z --until 2026-02-04T11:00:00Z --lag 1d --format json"
    assert run("diff log.csv --key path --weight n --time t", hour).items == expected
    assert gs.diff("h.db", last="1h", lag="1d").to_dict() == expected


def test_an_unrecorded_side_is_not_exact(run):
    document = json.loads(run("diff h.db --last 1h --format json").out)
    assert (document["exact"], document["unrecorded"], document["recorded"]) == (False, True, 0)
    changes = list(map(json.loads, run("diff h.db --per 1h --format json").out.splitlines()))
    assert changes and not any(each["exact"] for each in changes)


@pytest.mark.parametrize("wild", [T0 + 40 * DAY, T0 + 30_000 * DAY])
def test_a_stray_row_is_not_the_latest(run, wild):
    with gs.History("h.db") as history:
        history.update(wild, "wild")
    outcome = run("top h.db --last 1h --format json")
    assert outcome.items == {"/cart": 90, "=x": 30} and "far ahead" in outcome.err


def test_periods_merges_and_sums(run):
    days = gs.top("h.db", per="1d")
    assert {start.day: result.to_dict()["/cart"] for start, result in days.items()} == {
        3: 60,
        4: 90,
    }
    assert days[datetime.datetime(2026, 2, 3, tzinfo=datetime.UTC)].recorded == 1 / 24
    assert run("merge h.db --until 2026-02-04 -o day.gsk").code == 0
    assert run("top h.db day.gsk --format json").items == {"/cart": 210, "/home": 120, "=x": 30}


def test_series(run):
    assert run("series h.db /cart =x --per 1h --format csv").out.splitlines() == [
        "start,key,value,lower,upper,recorded",
        "2026-02-03T10:00:00Z,/cart,60,60,60,1",
        "2026-02-03T10:00:00Z,'=x,0,0,0,1",
        "2026-02-04T10:00:00Z,/cart,90,90,90,0.5",
        "2026-02-04T10:00:00Z,'=x,30,30,30,0.5",
    ]
    items = json.loads(run("series h.db /cart --last 5m --format json").out)["items"]
    assert [item["value"] for item in items] == [3] * 5
    assert run("series h.db /cart _$^$ --plot cart.svg").code == 0
    assert "_$^$" in Path("cart.svg").read_text()
    assert "Nothing was recorded" in run("series h.db /cart --until 2020-01-01 --plot no.png").out


def test_series_of_typed_keys(run):
    with gs.History("f.db", gs.TopK(keys=("ipv4", "uint16")), per="1h") as history:
        history.update(T0, ("192.0.2.1", 443), 9)
    assert run("series f.db 192.0.2.1|443 --format json").items == {"192.0.2.1|443": 9}
    assert "has 2 parts" in run("series f.db 192.0.2.1").err
    assert "'https' is not an integer" in run("series f.db 192.0.2.1|https").err


def test_info(run):
    facts = json.loads(run("info h.db --format json").out)
    assert facts["gaps"] == [{"since": "2026-02-03T11:00:00Z", "until": "2026-02-04T10:30:00Z"}]
    assert (facts["since"], facts["bytes"]) == ("2026-02-03T10:00:00Z", Path("h.db").stat().st_size)
    assert [(tier["periods"], tier["rows"]) for tier in facts["keep"]] == [(90, 180), (2, 180)]
    shown = run("info h.db").out
    assert "--key 'path' --weight 'n'" in shown and "(23h 30m)" in shown


@pytest.mark.parametrize(
    ("command", "problem"),
    [
        ("top h.db --last 90s", "use 2026-02-04T10:58:00Z or 2026-02-04T10:59:00Z"),
        ("top h.db --last soon", "--last takes a time"),
        ("top h.db --last 1h --since 2026-02-03", "both set the start"),
        ("top h.db --per 90s", "not made of its periods of 1m"),
        ("top h.db --key client", "cannot change"),
        ("top h.db --where n>1", "act on rows"),
        ("top h.db --key path --by n", "needs rows"),
        ("top h.db --window 1h", "takes --last"),
        ("top log.csv --key path --last 1h", "see --window"),
        ("diff h.db --lag 1d", "needs a range"),
        ("diff h.db", "two inputs"),
        ("sketch h.db --per 1h -o hours", "cannot be written to a folder"),
    ],
)
def test_refusals(run, command, problem):
    outcome = run(command)
    assert outcome.code == 2 and problem in outcome.err
