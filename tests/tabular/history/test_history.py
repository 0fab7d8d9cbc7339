"""`History` in Python, against exact counts."""

import collections
import contextlib
import datetime
import pickle
import sqlite3
import threading
import time

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import gpu_sparse as gs
from gpu_sparse._tabular.history import pending

from support import FLOW

T0 = 1_770_112_800  # 2026-02-03T10:00:00Z
MINUTE, HOUR, DAY = 60, 3600, 86_400


@pytest.fixture
def path(tmp_path):
    return tmp_path / "h.db"


def new(path, keys="text", per="1m", **options):
    return gs.History(path, gs.TopK(k=10, keys=keys), per=per, **options)


def totals(history, since=None, until=None):
    return history.between(since, until).recover(10**6).to_dict()


def counted(times, keys, values, since=-np.inf, until=np.inf):
    sums = collections.Counter()
    for when, key, value in zip(times.tolist(), keys.tolist(), values.tolist(), strict=True):
        sums[key] += value * (since <= when < until)
    return {key: value for key, value in sums.items() if value}


@pytest.mark.parametrize("order", ["in order", "jittered", "shuffled"])
def test_every_range_equals_an_exact_count(path, order, monkeypatch):
    monkeypatch.setattr(pending, "_LOOSE_BYTES", 20_000)
    rng = np.random.default_rng(0)
    times = T0 + np.sort(rng.integers(0, 3 * HOUR, 4000))
    times = {"jittered": times + rng.integers(0, 90, 4000), "shuffled": rng.permutation(times)}.get(
        order, times
    )
    keys, values = rng.integers(0, 50, 4000), rng.integers(-5, 20, 4000)
    with new(path, "int64", "5m", keep={"15m": None, "1h": None}) as history:
        for rows in np.split(np.arange(4000), np.sort(rng.integers(0, 4000, 150))):
            history.update(times[rows], keys[rows], values[rows])
            if rng.random() < 0.03:
                history.commit()
        assert totals(history) == counted(times, keys, values)  # with its uncommitted rows
    with gs.History(path) as history:
        for _ in range(20):
            since, until = T0 + 300 * np.sort(rng.choice(np.arange(-2, 40), 2, replace=False))
            assert totals(history, since, until) == counted(times, keys, values, since, until)
        for row in history.series([7, 8], per="30m").to_pylist():
            start = row["start"].timestamp()
            true = counted(times, keys, values, start, start + 1800).get(row["key"], 0)
            assert row["lower"] == row["value"] == row["upper"] == true


def test_bounds_hold_once_periods_outgrow_their_ledgers(path, device):
    rng = np.random.default_rng(1)
    times, keys = T0 + np.sort(rng.integers(0, 600, 6000)), rng.zipf(1.2, 6000) % 2**32
    values = rng.integers(-3, 30, 6000)
    template = gs.TopK(k=5, keys="uint32", memory=3000, device=device)
    with gs.History(path, template, per="2m", keep={"10m": None}) as history:
        for rows in np.split(np.arange(6000), 12):
            history.update(times[rows], keys[rows], values[rows])
    with gs.History(path) as history:
        true = counted(times, keys, values)
        lower, upper = history.between().bounds(list(true))
        assert (lower <= list(true.values())).all() and (list(true.values()) <= upper).all()
        assert (lower < upper).any()
        rows = history.series(list(true)[:200], per="4m").to_pylist()
        by_start = {
            t: counted(times, keys, values, t, t + 240)
            for t in {row["start"].timestamp() for row in rows}
        }
        for row in rows:
            assert (
                row["lower"]
                <= by_start[row["start"].timestamp()].get(row["key"], 0)
                <= row["upper"]
            )


STAMPS = pd.to_datetime([T0 + 5, T0 + 65], unit="s")


@pytest.mark.parametrize(
    "times",
    [
        [T0 + 5, T0 + 65],
        np.array([T0 + 5.5, T0 + 65.5]),
        np.array([T0 + 5, T0 + 65], np.uint32),
        *(np.array([T0 + 5, T0 + 65]) * scale for scale in (10**3, 10**6, 10**9)),
        *(STAMPS.to_numpy().astype(f"M8[{unit}]") for unit in ("m", "s", "ns")),
        list(STAMPS.to_numpy()),
        list(STAMPS.tz_localize("UTC").tz_convert("Asia/Tokyo").to_pydatetime()),
        pd.Series(STAMPS),
        pd.Series(STAMPS.tz_localize("UTC").tz_convert("Europe/Oslo")),
        pl.Series(STAMPS.to_numpy().astype("M8[us]")).dt.replace_time_zone("UTC"),
        pa.chunked_array([pa.array(STAMPS)]),
        ["2026-02-03T10:00:05Z", "2026-02-03T11:01:05+01:00"],
        np.array(["2026-02-03 10:00:05", "2026-02-03 10:01:05"]),
    ],
    ids=lambda times: f"{type(times).__name__}-{getattr(times, 'dtype', '')}",
)
def test_times_in_every_form(path, times):
    with new(path) as history:
        history.update(times, ["a", "b"])
        for _ in range(2):  # the second call finds its period open
            history.update(times[:1], ["a"])
            history.update(
                times[1].as_py() if isinstance(times, pa.ChunkedArray) else times[1], "b"
            )
        assert totals(history, None, "2026-02-03T10:01:00Z") == {"a": 3}
        assert totals(history, datetime.datetime(2026, 2, 3, 10, 1), None) == {"b": 3}


@pytest.mark.parametrize("spread", [0, 600])
@pytest.mark.parametrize(
    ("times", "keys", "values", "problem"),
    [
        ([0, 1], ["a"], 1, "differ in length"),
        ([0, 1], ["a", "b"], [1], "differ in length"),
        ([0, 1], ["a", 5], 1, "position 1"),
        ([0, 1], ["a", "b"], [1, np.nan], "finite"),
        ([0, np.nan], ["a", "b"], 1, "not a time"),
        ([0, 2.9e11], ["a", "b"], 1, "outside the years"),
    ],
)
def test_a_bad_call_adds_nothing(path, times, keys, values, problem, spread):
    with new(path) as history:
        history.update(T0, "kept")
        with pytest.raises((ValueError, TypeError), match=problem):
            history.update(T0 + np.array(times) + [0, spread], keys, values)
        assert totals(history) == {"kept": 1}


@pytest.mark.parametrize(
    "times", [[None], ["soon"], np.array(["NaT"], "M8[s]"), np.float32([T0]), [object()], [True]]
)
def test_what_is_no_time_is_refused(path, times):
    with new(path) as history:
        history.update(T0, "kept")
        with pytest.raises((ValueError, TypeError), match="time"):
            history.update(times, ["a"])


def test_the_callers_arrays_may_be_reused(path):
    times, keys, values = (
        np.array([T0, T0 + HOUR]),
        np.array([1, 2], np.uint64),
        np.array([5.0, 7.0]),
    )
    with new(path, "index") as history:
        history.update(times, keys, values)
        times[:], keys[:], values[:] = T0 + DAY, 9, 0
        assert totals(history, None, T0 + DAY) == {1: 5, 2: 7}


def test_flows_and_huge_integers(path):
    flow = ("192.0.2.1", "198.51.100.7", 40000, 443, 6)
    with new(path, FLOW) as history:
        history.update([T0, T0 + 60], [flow, flow], [2**60 + 1, -(2**60)])
        history.update(T0, flow, 4)
        assert totals(history) == {flow: 5}
        (row,) = history.series(flow, per="1h").to_pylist()
        assert tuple(row["key"].values()) == flow and row["lower"] <= 5 <= row["upper"]


def test_only_a_commit_or_a_clean_exit_stores_rows(path):
    with pytest.raises(KeyError), new(path) as history:
        history.update(T0, "a")
        history.commit({"feed": np.int64(1), "kafka": {"0": 7}})
        history.update(T0, "b")
        with gs.History(path) as other:
            assert totals(other) == {"a": 1}
        raise KeyError
    with gs.History(path) as history:
        assert [history.position(name) for name in ("feed", "kafka", "other")] == [
            1,
            {"0": 7},
            None,
        ]
        history.update(T0, "c")
    with pytest.raises(ValueError, match="closed"):
        history.update(T0, "d")
    with gs.History(path) as history:
        assert totals(history) == {"a": 1, "c": 1}
        with pytest.raises(TypeError, match="JSON"):
            history.commit({"feed": b"7"})
        with pytest.raises(TypeError, match="pickled"):
            pickle.dumps(history)


def test_rows_that_no_position_covers_get_a_warning(path):
    with pytest.warns(UserWarning, match="without a position"), new(path) as history:
        history.commit({"feed": 1})
        history.update(T0, "a")


def test_two_writers_add_up_unless_they_share_a_source(path):
    with new(path) as one, new(path) as two:
        assert one.position("feed") is two.position("feed") is None
        for history in one, two:
            history.update(T0, "a")
        one.commit({"feed": 1})
        assert two.position("feed") is None  # which its waiting rows follow from
        with pytest.raises(ValueError, match="another writer has moved the position 'feed'"):
            two.commit({"feed": 1})
        assert two.position("feed") == 1
        two.update(T0, "b")
        one.update(T0, "b")
        two.commit({"feed": 2})
        one.commit({"other": 1})
        assert totals(two) == {"a": 1, "b": 2}


def test_threads_may_share_one(path):
    def work(history):
        for step in range(200):
            history.update(np.array([T0 + step, T0 + step + 30]), ["a", "b"])
            if not step % 50:
                history.commit()

    with new(path) as history:
        threads = [threading.Thread(target=work, args=(history,)) for _ in range(4)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        assert totals(history) == {"a": 800, "b": 800}


def test_a_paused_reader_stops_nobody(path):
    with (
        new(path) as history,
        contextlib.closing(sqlite3.connect(path, isolation_level=None)) as reader,
    ):
        reader.execute("BEGIN")
        reader.execute("SELECT count(*) FROM periods").fetchall()
        history.update(T0, "a")
        history.commit()
        with gs.History(path) as other:
            assert totals(other) == {"a": 1}
        assert reader.execute("SELECT count(*) FROM periods").fetchall() == [(0,)]


def test_arguments_must_be_the_files_own(path):
    with pytest.raises(FileNotFoundError):
        gs.History(path)
    with pytest.raises(ValueError, match="both a template and per="):
        gs.History(path, gs.TopK())
    for keep, problem in [
        ({"30s": "1d"}, "shorter than 1m"),
        ({"1w": None, "1mo": None}, "1mo is not made of whole ones of 1w"),
        ({"1h": "soon"}, "keep= takes a time"),
        ({"1h": "1d", "60m": "2d"}, "twice"),
    ]:
        with pytest.raises(ValueError, match=problem):
            new(path, keep=keep)
    assert not path.exists()
    new(path, keep={"1h": "90d"}).close()
    new(path, per="60s", keep={"60m": datetime.timedelta(days=90)}).close()
    for options in {"keys": "ip"}, {"per": "5m"}, {"keep": {"1h": "9d"}}, {"zone": "Asia/Tokyo"}:
        with pytest.raises(ValueError, match=f"differ in .*{next(iter(options))} "):
            new(path, **options)


def steady(history, minutes, first=T0, rows=5):
    history.update(np.repeat(first + MINUTE * np.arange(minutes), rows), ["a"] * (rows * minutes))
    history.commit()


def test_fine_periods_are_dropped_and_coarse_ones_answer(path):
    with new(path, keep={"1m": "30m", "1h": "3h"}) as history:
        steady(history, 150)
        assert totals(history) == {"a": 750}
        assert totals(history, T0 + HOUR, T0 + 125 * MINUTE) == {"a": 325}
        nearest = (
            "start falls inside a period of 1h.*use 2026-02-03T10:00:00Z or 2026-02-03T11:00:00Z"
        )
        with pytest.raises(ValueError, match=nearest):
            history.between(T0 + 10 * MINUTE, None)
        with pytest.raises(
            ValueError, match=r"end falls inside a period of 1m.*12:05:00Z or .*12:06:00Z"
        ):
            history.between(None, T0 + 125 * MINUTE + 1)
        with pytest.raises(ValueError, match="1m are kept only from 2026-02-03T12:00:00Z"):
            history.series("a", per="1m")
        assert history.series("a")["value"].to_pylist() == [300, 300, 150]
        assert history.series("a", T0 + 2 * HOUR).num_rows == 30

        history.update(T0 + 7, "late")
        history.commit()
        assert totals(history, T0, T0 + HOUR) == {"a": 300, "late": 1}
        steady(history, 120, T0 + 150 * MINUTE)
        result = history.between(T0, None).recover()
        assert (result.to_dict(), result.exact) == ({"a": 1050}, False)
        assert "no longer kept" in repr(result) and history.between().recover().exact
        history.update(T0, "too late")
        with pytest.warns(UserWarning, match="left out 1 row"):
            history.commit()


def test_coarse_periods_may_be_dropped_before_fine_ones(path):
    with new(path, keep={"1h": "1h"}) as history:
        steady(history, 200)
        assert totals(history, T0 + MINUTE, None) == {"a": 995}
        assert history.series("a", per="1h")["value"].to_pylist() == [300, 300, 300, 100]


@pytest.mark.parametrize("rows", [1, 50])
@pytest.mark.parametrize("ahead", [5 * MINUTE, 3 * HOUR, 40 * DAY, "now", 80 * 365 * DAY])
@pytest.mark.parametrize("first", [True, False])
def test_one_wild_clock_drops_nothing(path, ahead, rows, first):
    wild = time.time() if ahead == "now" else T0 + 10 * MINUTE + ahead
    with new(path, keep={"1m": "10m", "1h": "1h"}) as history:
        if first:
            history.update(wild, "wild")
            history.commit()
        steady(history, 10, rows=rows)
        history.update(wild, ["wild"] * (not first))
        history.commit()
        assert totals(history, T0, T0 + MINUTE) == {"a": rows}
        assert totals(history) == {"a": 10 * rows, "wild": 1}


def test_a_stream_that_resumes_after_a_pause_drops_what_is_old(path):
    with new(path, keep={"1m": "1h"}) as history:
        steady(history, 10)
        steady(history, 10, T0 + 30 * DAY)
        assert totals(history) == {"a": 50}


def test_an_answer_says_how_much_was_recorded(path):
    with new(path, keep={"1h": None}) as history:
        steady(history, 15)
        hour = history.between(T0, T0 + HOUR)
        assert hour.recover().recorded == 0.25 and "25% of the range" in repr(hour.recover())
        nothing = history.between(T0 - HOUR, T0)
        assert (nothing.recover().recorded, nothing.recover().exact) == (0, False)
        assert not gs.diff(nothing, hour).exact
        hour.update("b")
        assert hour.recover().recorded is None


def test_days_follow_a_zones_clocks(path):
    hours = np.datetime64("2026-03-27T23", "s").astype(int) + HOUR * np.arange(71)
    with new(path, per="1h", keep={"1d": None}, zone="Europe/Oslo") as history:
        history.update(hours, ["a"] * 71)
        history.commit()
        assert history.series("a", per="1d")["value"].to_pylist() == [24, 23, 24]
        assert totals(history, "2026-03-29", "2026-03-30") == {"a": 23}
        change = gs.diff(history, last="1d", lag="1d")
    assert (change.before.tolist(), change.after.tolist(), change.recorded) == ([23], [24], 1)
