"""The shape of the source: its layers, what each part may know, and its names."""

import ast
import collections
import graphlib
import re
from pathlib import Path

import pytest

from gpu_sparse._core.matrix.block import KINDS
from gpu_sparse._schemes import SCHEMES

ROOT = Path(__file__).parents[1]
#: Where a family of Φ is at home: its room, and its attacks.
FAMILIES = (
    ("_schemes", "lean"),
    ("_schemes", "proved"),
    ("_schemes", "two_layer"),
    ("_schemes", "word_cells"),
    ("audit", "_two_layer"),
)
#: From the bottom up. A module may import its own package, and the layers before its own.
LAYERS = [
    "_base",
    "_columns",
    "_core",
    "_schemes",
    "_sketches",
    "_tabular",
    "_renamed",
    "__init__",
    "audit distributed study torch",
    "_cli",
    "__main__",
]
#: Fields of `Stage` that tell one family from the other.
TELLING = {"kind", "lanes", "degree", "symbols", "points", "link_bits", "nodes_per_key"}
MODULES = {
    path.relative_to(ROOT / "gpu_sparse").with_suffix("").parts: ast.parse(path.read_text())
    for path in (ROOT / "gpu_sparse").rglob("*.py")
}


def imports(parts, tree):
    """The modules of the package that a module imports from, inside functions too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            level, module = getattr(node, "level", 0), getattr(node, "module", None)
            start = ["gpu_sparse", *parts[:-level]] if level else []
            for alias in node.names:
                top, *path = [
                    *start,
                    *(module.split(".") if module else []),
                    *alias.name.split("."),
                ]
                tried = [(*p, *end) for p in (path, path[:-1]) for end in ((), ("__init__",))]
                if top == "gpu_sparse":
                    yield next(name for name in tried if name in MODULES)


def identifiers(tree):
    fields = ("id", "attr", "name", "arg")
    return {getattr(n, f) for n in ast.walk(tree) for f in fields if getattr(n, f, None)}


def classes(tree):
    return [node.name for node in tree.body if isinstance(node, ast.ClassDef)]


def leaks(parts, tree):
    """What a module names that only one family has."""
    own = {c for p, t in MODULES.items() if p[:2] in FAMILIES for c in classes(t)}
    nodes = list(ast.walk(tree))
    fields = {
        n.attr
        for n in nodes
        if isinstance(n, ast.Attribute) and not re.search("dtype|backend", ast.unparse(n))
    }
    return (
        {name[:2] for name in imports(parts, tree)} & set(FAMILIES)
        | identifiers(tree) & (own | {"Ragged", "RaggedCodec"})
        | {n.value for n in nodes if isinstance(n, ast.Constant)} & set(KINDS)
        | fields & (set() if parts == ("_core", "plan", "stage") else TELLING)
    )


def test_imports_point_one_way():
    height = {name: level for level, layer in enumerate(LAYERS) for name in layer.split()}
    assert {parts[0] for parts in MODULES} == set(height)
    for parts, tree in MODULES.items():
        for name in imports(parts, tree):
            assert name[0] == parts[0] or height[name[0]] < height[parts[0]], (parts, name)


def test_there_are_at_most_eight_packages():
    assert len({parts[0] for parts in MODULES if len(parts) > 1}) <= 8


def test_any_stays_at_the_door():
    sources = (path.read_text() for path in (ROOT / "gpu_sparse").rglob("*.py"))
    assert sum(len(re.findall(r"\bAny\b", source)) for source in sources) <= 300


def test_no_family_imports_another():
    for parts, tree in MODULES.items():
        if parts[:2] in FAMILIES[:3]:
            assert {name[:2] for name in imports(parts, tree)} & set(FAMILIES[:3]) <= {parts[:2]}


def test_there_is_no_import_cycle_even_inside_a_function():
    graph = {parts: set(imports(parts, tree)) for parts, tree in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)
    planted = ast.parse("def f():\n    from .sketch import Sketch")
    graph["_sketches", "selfcheck"] |= set(imports(("_sketches", "selfcheck"), planted))
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(graph).prepare()


def test_sketches_plans_and_the_audit_know_no_family():
    general = ("_sketches", "_core/plan", "_core/phi", "audit/__init__", "audit/_search")
    rooms = {p: t for p, t in MODULES.items() if "/".join(p).startswith(general)}
    assert len(rooms) > 15 and {p: leaks(p, t) for p, t in rooms.items() if leaks(p, t)} == {}


@pytest.mark.parametrize(
    "planted",
    [
        "from .._schemes.lean import fingerprints",
        "isinstance(block, KeyWords)",
        "isinstance(block, LinkedNodes)",
        "isinstance(keys, Ragged)",
        "plan.stages[0].lanes > 8",
        "name == 'key words'",
    ],
)
def test_a_planted_leak_is_seen(planted):
    assert leaks(("_sketches", "sketch"), ast.parse(planted))


def test_no_name_of_a_scheme_is_tested_outside_its_room():
    for parts, tree in MODULES.items():
        for node in ast.walk(tree):
            if parts[0] != "_schemes" and isinstance(
                node, ast.Compare | ast.MatchValue | ast.Subscript
            ):
                constants = {n.value for n in ast.walk(node) if isinstance(n, ast.Constant)}
                assert not set(SCHEMES) & constants, f"{parts}:{node.lineno}"


def test_names_keep_to_the_glossary():
    """Only word cells have words, and no two classes share a name."""
    outside = (t for p, t in MODULES.items() if p[0] != "_schemes" or p[1] == "two_layer")
    word = re.compile(r"(?<![a-z])word|WORD|Word")
    assert {name for tree in outside for name in identifiers(tree) if word.search(name)} == set()
    named = collections.Counter(c for t in MODULES.values() for c in classes(t) if c[0] != "_")
    assert [name for name, count in named.items() if count > 1] == []
