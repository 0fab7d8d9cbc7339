"""The promise to programs. If this fails, fix the code: never the files in tests/golden/."""

import json
import pickle
from pathlib import Path

import pytest

import surface
from support import same

RELEASES = sorted(Path(__file__).with_name("golden").glob("surface-*"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def recorded(release, part):
    return json.loads((release / f"{part}.json").read_text())


def still_takes(old, new):
    """Whether every call that fitted the old parameters means the same with the new ones."""
    if old is None or new is None:
        return old == new

    def by_position(parameters):
        return [p for p in parameters if p[1] != "KEYWORD_ONLY"]

    required = {p[0] for p in old if p[2] is None}  # such a parameter may gain a default
    new = [[name, kind, None if name in required else default] for name, kind, default in new]
    return (
        by_position(new)[: len(by_position(old))] == by_position(old)
        and all(parameter in new for parameter in old)
        and all(p[2] is not None or p[1].startswith("VAR") for p in new if p not in old)
    )


def still_accepts(old, new):
    """The same for a flag, whose choices may grow, as may the numbers of files that it takes."""
    wider = set(new["choices"] or ()) >= set(old["choices"] or [None]) or not new["choices"]
    if (old["values"], new["values"]) == (2, "+"):
        old = old | {"values": "+"}
    return wider and old | {"choices": None} == new | {"choices": None}


@each_release
def test_names_signatures_and_defaults_remain(release):
    now, then = surface.names(), recorded(release, "names")
    assert [name for name in then if name not in now] == []
    assert [name for name in then if not still_takes(then[name], now[name])] == []


@each_release
def test_commands_and_flags_remain(release):
    now, then = surface.flags(), recorded(release, "flags")
    assert [flag for flag in then if flag not in now] == []
    assert [flag for flag in then if not still_accepts(then[flag], now[flag])] == []
    commands = {flag.split(" ")[0] for flag in then}
    added = [flag for flag in now if flag not in then and flag.split(" ")[0] in commands]
    assert [flag for flag in added if now[flag]["required"]] == []


@each_release
def test_output_fields_and_the_commands_plans_remain(release):
    now, then = surface.outputs(), recorded(release, "outputs")
    for command, fields in then["json"].items():
        assert set(fields) <= set(now["json"][command]), command
    for command, columns in then["csv"].items():
        assert now["csv"][command][: len(columns)] == columns, command
    assert {flags: now["plans"][flags] for flags in then["plans"]} == then["plans"]


@each_release
def test_pickles_load_and_work(release):
    fresh = surface.examples()
    old = {name: pickle.loads((release / f"{name}.pickle").read_bytes()) for name in fresh}
    assert old["plan"] == fresh["plan"] and str(old["plan"]) == str(fresh["plan"])
    assert same(old["sketch"] + fresh["sketch"], 2 * fresh["sketch"])
    result = old["result"]
    assert result.exact and result.to_dict() == surface.SIGNAL and result.trace[-1].keys == 2
    assert "cocoa" in repr(result) and len(result.to_frame()) == 2
    assert all(hasattr(result, name) for name in dir(fresh["result"]))


def test_additions_pass_and_removals_or_changed_defaults_fail():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    more = ["c", "POSITIONAL_OR_KEYWORD", "None"]
    assert still_takes([a, b], [a, b, more, ["d", "KEYWORD_ONLY", "0"]])
    for broken in ([a], [a, more, b], [a, [*b[:2], "2"]], [a, b, ["d", "KEYWORD_ONLY", None]]):
        assert not still_takes([a, b], broken)
    flag = {"default": "1", "choices": ["x", "y"], "values": None, "required": False}
    assert still_accepts(flag, flag | {"choices": ["x", "y", "z"]})
    for change in ({"default": "2"}, {"choices": ["x"]}, {"required": True}, {"values": 0}):
        assert not still_accepts(flag, flag | change)
    assert not still_accepts(flag | {"choices": None}, flag)
