"""The examples in the README and docs/ all run, and their links hold."""

import contextlib
import dataclasses
import doctest
import os
import pydoc
import re
import subprocess
import sysconfig
from pathlib import Path

import pytest

import gpu_sparse as gs

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")), ROOT / "CHANGELOG.md"]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [p for p in PAGES if blocks(p, language)], ids=lambda p: p.name
    )


@pages_with("pycon")
def test_python_examples_print_what_they_show(page, tmp_path, monkeypatch, emulate):
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_doctest(
        "\n".join(blocks(page, "pycon")), {}, page.name, None, 0
    )
    with emulate() if page.name == "gpu.md" else contextlib.nullcontext():
        failed, tried = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(
            examples
        )
    assert tried and not failed


@pages_with("console")
def test_command_examples_print_what_they_show(page, tmp_path):
    path = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
    for example in re.split(r"^\$ ", "".join(blocks(page, "console")), flags=re.M)[1:]:
        command, _, expected = example.partition("\n")
        printed = subprocess.check_output(
            command, shell=True, cwd=tmp_path, env=os.environ | {"PATH": path}
        )
        assert printed.decode() == expected


def test_the_schemes_for_old_files_are_named_only_in_the_reference():
    named = re.compile(r"`(expander|compact)`|scheme[= ]\W*(expander|compact)")
    pages = [*PAGES, *(ROOT / "notebooks").glob("*.ipynb")]
    assert [page.name for page in pages if named.search(page.read_text())] == [
        "format.md",
        "schemes.md",
    ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_files_exist(page):
    text = page.read_text()
    linked = [page.parent / target for target in re.findall(r"\]\((?!http)([^)#]+)", text)]
    named = [
        ROOT / name
        for name in re.findall(
            r"`((?:tests|tools|benchmarks|notebooks|cuda_kernels)/[\w./-]+)`", text
        )
    ]
    named += [
        ROOT / "gpu_sparse" / name for name in re.findall(r"`(_[a-z]\w+(?:/\w*)*(?:\.py)?)`", text)
    ]
    assert [path for path in linked + named if not path.exists()] == []
    suite = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    assert [name for name in re.findall(r"`(test_\w+)`", text) if f"def {name}(" not in suite] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_reach_their_headings(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", page.read_text()):
        headings = re.findall(r"^#+ (.+)", (page.parent / (target or page.name)).read_text(), re.M)
        assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_table_is_empty(page):
    text = page.read_text()
    assert not re.findall(r"<!-- (.*) -->\s*<!-- end -->", text)
    assert not re.findall(r"(.*)\n\| --- .*\n(?!\|)", text)


def test_the_readmes_ratios_are_those_of_its_page():
    ratios = re.findall(r"\d+\.\d+×|1/[\d,]+", PAGES[0].read_text())
    page = (ROOT / "docs" / "performance.md").read_text()
    assert len(ratios) > 10 and [ratio for ratio in ratios if f"| {ratio} " not in page] == []


@pytest.mark.parametrize("kind", [gs.Recovery, gs.Plan, gs.Tuning])
def test_help_explains_every_field(kind):
    text = pydoc.plain(pydoc.render_doc(kind))
    names = [field.name for field in dataclasses.fields(kind) if not field.name.startswith("_")]
    assert [name for name in names if f"     {name}: " not in text] == []


def test_the_reference_has_every_public_name():
    listed = re.findall(r"::: gpu_sparse\.(\w+)", (ROOT / "docs" / "reference.md").read_text())
    assert sorted(listed) == sorted([*gs.__all__, "audit", "distributed", "study", "torch"])
