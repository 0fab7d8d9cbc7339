"""The promise to saved sketches. If this fails, fix the code: never the files in tests/golden/."""

import hashlib
import json
import pickle
import shutil
from pathlib import Path

import pytest

import gpu_sparse as gs

from support import same

GOLDEN = Path(__file__).parents[1] / "golden"


def cases(name):
    found = [
        pytest.param(path.parent, json.loads(line), id=f"{path.parent.name}-{number}")
        for path in sorted(GOLDEN.glob(f"*/{name}.jsonl"))
        for number, line in enumerate(path.read_text().splitlines())
    ]
    assert found
    return pytest.mark.parametrize(("folder", "case"), found)


def native(case, keys):
    keys = [tuple(key) if isinstance(key, list) else key for key in keys]
    return [bytes.fromhex(k) for k in keys] if case["arguments"].get("keys") == "bytes" else keys


def digest(item):
    return hashlib.sha256(json.dumps(item).encode()).hexdigest()


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
@cases("sketches")
def test_a_released_file_loads_merges_and_recovers(folder, case, backend):
    keys, saved = native(case, case["keys"]), gs.load(folder / case["file"], backend)
    fresh = gs.Sketch(**case["arguments"], device=backend)
    fresh.update(keys, case["values"])
    assert same(saved, fresh)
    result = (saved + fresh).recover()
    expected = {key: 2 * value for key, value in zip(keys, case["values"], strict=True)}
    assert result.exact and result.to_dict() == expected


def test_a_released_pickle_loads():
    sketch = pickle.loads((GOLDEN / "v1" / "compact-index-int64.pickle").read_bytes())
    assert sketch.recover().to_dict() == {0: 2**53 + 1, 2**20 - 1: -3}


def test_a_released_folder_of_periods_opens_and_grows(run):
    shutil.copytree(GOLDEN / "v2" / "periods", "periods")  # tea: 5 at 10:00 and -2 at 11:00
    Path("more.csv").write_text("item,n,time\ntea,4,2026-02-03T11:30:00Z\n")
    assert run("sketch more.csv --key item --weight n --time time --per 1h -o periods").code == 0
    assert run("top periods --format json").items == {"tea": 7}
    assert run("top periods --format json --since 2026-02-03T11:00:00Z").items == {"tea": 2}


@cases("columns")
def test_columns_of_the_matrix_never_change(folder, case):
    sketch = gs.Sketch(**case["arguments"], device="cpu")
    sketch.update(native(case, [case["key"]]))
    y = sketch.measurements
    signed = [int(y[row] * (row + 1)) for row in y.nonzero()[0]]
    assert signed[:10] == case["first"] and digest(signed) == case["sha256"]


@cases("sizes")
def test_the_planners_sizes_never_change(folder, case):
    n, scheme = 2 ** case["bits"], case["scheme"]
    plans = [gs.plan(k, n, eps, scheme=scheme) for k in case["k"] for eps in case["eps"]]
    assert digest([[vars(stage) for stage in plan.stages] for plan in plans]) == case["sha256"]


@pytest.mark.parametrize(
    ("arguments", "rows", "tables"),
    [
        ({"scheme": "scan", "n": 2097152}, 104_857, [(5, 20971)]),
        ({"scheme": "scan", "n": 85002}, 1_299, [(5, 259)]),
        ({"scheme": "lean", "n": 4294967296}, 50_000, [(3, 520)]),
        ({"scheme": "lean"}, 1_000_000, [(3, 5208)]),
        ({"scheme": "lean", "keys": "text", "key_bytes": 16}, 1_000_000, [(3, 1857), (3, 3350)]),
        ({"scheme": "lean", "keys": ("ip", "ip")}, 1_000_000, [(3, 1165), (3, 4042)]),
    ],
    ids=str,
)
def test_the_sizes_that_a_budget_gives_never_change(arguments, rows, tables):
    assert [(s.d2, s.b2) for s in gs.plan(200, rows=rows, **arguments).stages] == tables
