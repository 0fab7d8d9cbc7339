"""The code of `make gpu-report`, under the stand-in and at a small size."""

import functools
from pathlib import Path

import pytest


@pytest.fixture
def report(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "benchmarks")
    import gpu_report

    return gpu_report


@pytest.mark.slow
def test_every_contender_finds_the_heavy_keys(report, machine, tmp_path):
    few = ["-k", "emulated and not reversed and test_a_table_wider_than_a_window"]
    parts = {
        "Device tests": functools.partial(report.device_tests, few),
        "Speed": functools.partial(report.benchmark, 600, 3, ["lean"], 0),
        "Paths": functools.partial(report.paths, [300], [3], 0),
    }
    assert report.write(tmp_path / "report.md", parts)
    tests, zipf, distinct, paths = (tmp_path / "report.md").read_text().split("<!-- table")
    assert "1 passed" in tests and "Failed" not in tests and "`lean`" in distinct
    assert paths.count(" ms") == 2 * 6 and "flows" in paths
    rows = [line.split(" | ") for line in zipf.splitlines()[3:] if line.startswith("|")]
    assert [(row[0], row[-1]) for row in rows] == [
        (f"| {name}", "1.000 |") for name in ("Count-Sketch", "Sort and sum", "`lean`")
    ]


def test_a_part_that_fails_is_reported_and_the_rest_still_run(report, tmp_path, monkeypatch):
    monkeypatch.setattr(report, "command", lambda words: print(*words) or 0)
    assert not report.write(tmp_path / "report.md", {"One": lambda: 1 / 0, "Two": report.doctor})
    one, two = (tmp_path / "report.md").read_text().split("## Two")
    assert "ZeroDivisionError" in one and "**Failed.**" in one
    assert two.split() == ["```text", "doctor", "```"]


def test_no_report_is_written_without_a_gpu(report, monkeypatch):
    monkeypatch.setattr(report.devices, "why_no_gpu", lambda: "no driver")
    with pytest.raises(SystemExit, match="no GPU to report on: no driver"):
        report.main()
