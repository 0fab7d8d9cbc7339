"""What `top` and `diff` claim, against rational arithmetic."""

import csv
import io
import json
import os
import random
from collections import Counter
from fractions import Fraction
from pathlib import Path

import pytest

from gpu_sparse._tabular import inputs

KEYED = "--key item --weight n --format json"
SMALL = "--memory 10kB --capacity 100 --key-bytes 8"
WEIGHTS = [
    lambda rng: str(rng.randint(1, 1500)),
    lambda rng: str(rng.randint(-9, 9)),
    lambda rng: f"{rng.uniform(-50, 100):.2f}",
    lambda rng: f"{rng.uniform(-1, 1):.3f}e{rng.randint(-20, 20)}",
    lambda rng: str(rng.choice([10**18, -(10**18), 1, 100])),
    lambda rng: rng.choice(["1e18", "-1e18", "0.1", "0.2", "-0.3", "100"]),
    lambda rng: rng.choice(["1000000000000000.01", "-1000000000000000", "3"]),
]


def write(name, rows):
    Path(name).write_text("item,n\n" + "".join(f"{key},{weight}\n" for key, weight in rows))
    totals = Counter()
    for key, weight in rows:
        totals[key] += Fraction(weight)
    return totals


def number(figure):
    return Fraction(str(figure).replace(",", "").removeprefix("±"))


def items_of(outcome, style):
    """The listed keys with their figures as printed, and whether the list is called exact."""
    if style == "json":
        document = json.loads(outcome.out, parse_float=str)
        return document["items"], document["exact"]
    if style == "csv":
        return list(csv.DictReader(io.StringIO(outcome.out))), "Exact" in outcome.err
    head, *rows, _, said = (
        line.replace("change", "value").split() for line in outcome.out.splitlines()
    )
    return [dict(zip(head, row, strict=True)) for row in rows], "Exact:" in said


@pytest.mark.parametrize("seed", range(12))
def test_every_figure_is_within_its_error_and_exact_is_true(run, monkeypatch, seed):
    rng, statuses = random.Random(seed), set()
    for draw in WEIGHTS:
        spread, k = rng.choice([5, 60, 3000]), rng.choice([3, 20, 100])
        sides = [
            write(
                name,
                [
                    (f"k{int(spread ** rng.random())}", draw(rng))
                    for _ in range(rng.choice([8, 900]))
                ],
            )
            for name in ["a.csv", "b.csv"][rng.randrange(2) :]
        ]
        scaled = len(sides) == 2 and rng.random() < 0.3
        style, last = rng.choice(["json", "csv", "table"]), rng.choice(["b.csv", "-"])
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(Path("b.csv").read_bytes())))
        flags = f"--key item --weight n -k {k} --capacity 100 --key-bytes 8 --format {style}"
        flags += f" --memory {rng.choice(['1', '3kB', '10kB', '1MB'])}"
        flags += " --one-pass" * (rng.random() < 0.3) + " --normalize" * scaled
        outcome = run("diff a.csv" if len(sides) == 2 else "top", last, flags)
        if scaled and outcome.code == 2:
            assert "cannot be scaled" in outcome.err
            continue
        if scaled:
            sides = [
                Counter({key: v / total for key, v in side.items()})
                for side in sides
                for total in [sum(side.values())]
            ]
        truth = {
            key: sides[-1][key] - (len(sides) - 1) * sides[0][key] for side in sides for key in side
        }
        items, exact = items_of(outcome, style)
        for item in items:
            key, error = item["key"], number(item["error"])
            wanted = {"value": truth[key], "before": sides[0][key], "after": sides[-1][key]}
            for name in (name for name in wanted if item.get(name) not in (None, "", "?")):
                assert abs(number(item[name]) - wanted[name]) <= error, (flags, item)
        if exact:
            listed = {item["key"] for item in items}
            rest = max((abs(v) for key, v in truth.items() if key not in listed), default=0)
            least = min(abs(truth[key]) for key in listed) if len(listed) == k else 0
            assert rest <= least * (1 + Fraction(1, 10**8)), flags
        statuses.add(exact)
    assert True in statuses


def filler(count=1000):
    return [(f"small{i}", "1") for i in range(count)]


@pytest.mark.parametrize("flags", ["", "--one-pass"])
@pytest.mark.parametrize("huge", ["1e18", str(10**18)])
@pytest.mark.parametrize("place", [0, 500, 1000])
def test_a_total_under_huge_weights_is_listed_or_the_list_is_not_exact(run, place, huge, flags):
    rows = filler()
    write("in.csv", [*rows[:place], ("x", huge), ("x", "100"), *rows[place:], ("x", f"-{huge}")])
    outcome = run("top in.csv --memory 10kB", KEYED, flags)
    document = json.loads(outcome.out)
    assert outcome.items.get("x") == 100 or (not document["exact"] and document["threshold"] >= 100)
    assert huge == "1e18" or flags or outcome.items["x"] == 100


def test_rounding_that_hides_the_only_key_is_said(run):
    write("in.csv", [("x", "1e18"), ("x", "100"), ("x", "-1e18")])
    assert "Unresolved" in run("top in.csv --key item --weight n").out


def test_before_and_after_are_left_out_where_they_would_be_estimates(run):
    write("a.csv", [*filler(5000), ("x", "100")])
    write("b.csv", [*filler(5000), ("x", "150")])
    (item,) = json.loads(run("diff a.csv b.csv --one-pass", KEYED, SMALL).out)["items"]
    assert item == {"key": "x", "value": 50, "error": 0}
    (item,) = json.loads(run("diff a.csv b.csv", KEYED, SMALL).out)["items"]
    assert (item["before"], item["after"]) == (100, 150)


@pytest.mark.parametrize("change", ["replaced", "half-written", "removed"])
def test_a_file_that_changes_between_the_passes_keeps_the_first_answer(run, monkeypatch, change):
    write("in.csv", [*filler(300), ("x", "70"), ("y", "30")])
    feed, stamp = inputs.feed_here, Path("in.csv").stat()

    def changing(*arguments):
        feed(*arguments)
        if change == "replaced":
            write("new.csv", [*filler(300), ("x", "30"), ("y", "70")])
            os.utime("new.csv", ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
            Path("new.csv").replace("in.csv")
        elif change == "removed":
            Path("in.csv").unlink()
        else:
            Path("in.csv").write_text(Path("in.csv").read_text() + "z")

    monkeypatch.setattr(inputs, "feed_here", changing)
    outcome = run("top in.csv -k 2 --memory 3kB", KEYED)
    assert outcome.items == {"x": 70, "y": 30} and "this is the first" in outcome.err


def test_a_sum_that_is_only_rounding_cannot_be_scaled(run):
    write("a.csv", [("a", "0.1"), ("b", "0.2"), ("c", "-0.3")])
    assert "cannot be scaled" in run("diff a.csv a.csv --normalize", KEYED).err


def test_a_window_on_a_file_needs_its_times(run):
    write("in.csv", filler(2))
    assert "needs --time" in run("top in.csv --window 1m", KEYED).err


def test_a_flat_overflow_is_called_unresolved(run):
    write("in.csv", filler(20_000))
    assert "Unresolved" in run("top in.csv --key item", SMALL).out


def test_a_huge_k_costs_nothing_on_a_small_file(run):
    write("in.csv", filler(2))
    assert len(run("top in.csv -k 10000000", KEYED).items) == 2


def test_the_second_pass_names_keys_that_are_too_long_to_spell(run):
    heavy = {f"{i}".ljust(5000, "x"): 10**4 + i for i in range(30)}
    write("in.csv", [*filler(3000), *heavy.items()])
    assert json.loads(run("top in.csv -k 30 --one-pass", KEYED, SMALL).out)["unresolved"]
    outcome = run("top in.csv -k 30", KEYED, SMALL)
    assert outcome.items == heavy and "unresolved" not in json.loads(outcome.out)
