"""Run every step of the protocol on two backends, and name the steps on which they differ."""

import functools
from typing import Any, TypeAlias

import numpy as np

from .._base.types import Column, Host
from .._columns.device_text import DeviceText
from .._core.backends.protocol import Backend, Entries, rank_scale, to_host
from .._core.matrix.hashing import random_limbs, salts
from .._core.phi import Phi
from .._core.plan import DTYPES, Plan, Tuning
from .._schemes import kernel_marks, phi_of, planner
from .measurements import Measurements
from .updates import Dense, Pairs

_SMALL, _TINY = Tuning(b1=1024, b2=96), Tuning(b1=64, b2=32)
_FEW, _FEW_LINKED = Tuning(b1=4096, d1=3), Tuning(b1=4096, d1=10, m=2)

#: Every kernel, in every type. A GPU runs some of these before its first use with a plan.
QUICK: list[dict[str, Any]] = [
    {"k": 30, "dtype": dtype, "count": 70} | sizes
    for sizes in ({"tuning": _SMALL}, {"scheme": "lean", "n": 2**32, "tuning": Tuning(b2=256)})
    for dtype in DTYPES
] + [
    {"k": 3, "scheme": "compact", "tuning": _TINY, "count": 20, "dense": 600},
    {"k": 3, "scheme": "compact", "keys": "text", "tuning": _TINY, "count": 20},
    {"k": 3, "scheme": "scan", "n": 999, "tuning": Tuning(b2=30), "count": 20, "dense": 600},
    {"k": 3, "scheme": "robust", "n": 2**32, "tuning": Tuning(b1=1024, b2=96, d1=2), "count": 20},
    {"k": 3, "scheme": "lean", "keys": ("uint32",) * 3, "tuning": Tuning(b2=256), "count": 20},
    {"k": 1, "scheme": "proved", "n": 2**32, "tuning": Tuning(d2=3, b2=60), "count": 20},
    {"k": 3, "scheme": "lean", "keys": "bytes", "tuning": Tuning(b2=256), "count": 20},
]

#: For `gpu-sparse doctor`: every scheme and several widths.
FULL: list[dict[str, Any]] = [
    {"k": 1000, "n": 2**32, "dtype": "int64", "count": 2000},
    {"k": 100, "n": 2**128, "dtype": "float64", "count": 300},
    {"k": 100, "n": 2**512, "dtype": "int64", "count": 300},
    {"k": 1000, "scheme": "compact", "dtype": "float32", "count": 2000},
    {"k": 100, "scheme": "compact", "keys": "text", "key_bytes": 256, "count": 300},
    {"k": 100, "scheme": "scan", "n": 2**18, "count": 1000},
    {"k": 100, "scheme": "robust", "n": 2**32, "tuning": _FEW, "count": 600},
    {"k": 100, "scheme": "robust", "n": 2**40, "tuning": _FEW, "count": 50},
    {"k": 100, "scheme": "robust", "dtype": "int64", "tuning": _FEW, "count": 600},
    {"k": 100, "scheme": "robust", "n": 2**70, "tuning": _FEW, "count": 600},
    {"k": 100, "scheme": "robust", "n": 2**256, "tuning": _FEW_LINKED, "count": 300},
    {"k": 1000, "scheme": "lean", "n": 2**32, "count": 2500},
    {"k": 100, "scheme": "lean", "dtype": "int64", "count": 900},
    {"k": 100, "scheme": "lean", "keys": "text", "dtype": "float32", "count": 500},
    {"k": 100, "scheme": "lean", "keys": ("uint32",) * 4, "dtype": "int64", "count": 1200},
    {
        "k": 1,
        "scheme": "proved",
        "n": 2**40,
        "tuning": Tuning(d2=6, b2=300),
        "dtype": "float32",
        "count": 300,
    },
    {"k": 1, "scheme": "proved", "tuning": Tuning(d2=5, b2=2), "dtype": "int64", "count": 1},
    {"k": 2, "scheme": "paper", "n": 2**32, "dtype": "int64", "count": 10},
]


Cases: TypeAlias = tuple[tuple[tuple[str, Any], ...], ...]  #: the items of some such dicts


def cases_for(plan: Plan) -> Cases:
    """The quick cases that run a plan's kernels, in its type, and few others."""
    return _cases(kernel_marks(plan), plan.dtype)


@functools.cache
def _cases(wanted: frozenset[object], dtype: str) -> Cases:
    shared = {}
    for case in QUICK:
        small = planner.plan(**{name: case[name] for name in case.keys() - {"count", "dense"}})
        items = tuple(sorted((case | {"dtype": dtype}).items()))
        shared[items] = len(wanted & kernel_marks(small))
    return tuple(case for case, count in shared.items() if count == max(shared.values()))


def _steps(phi: Phi, count: int) -> dict[str, list[Host]]:
    """Each kernel's results on small whole values, which are exact in every dtype."""
    plan, backend, kernels, block = phi.plan, phi.backend, phi.kernels, phi.blocks[0]
    keys = random_limbs("check keys", count, block.key_bits)
    wide = np.int64 if plan.dtype == "int64" else np.float64
    limbs = np.concatenate([keys, keys[: count // 2].repeat(7, axis=0)])
    values = (salts("check values", len(limbs)) % 200).astype(wide) - 100
    with backend.session():
        y = backend.zeros(plan.rows, plan.dtype)
        kernels.accumulate(phi.key_blocks, y, Entries(limbs, values, repeats=True))
        results = {"measuring": [to_host(y)]}
        results["estimates"] = list(kernels.estimate(block, y, keys, values[:count]))
        y = backend.copy(y, wide)
        peaks, empty = backend.survey(block, y, 0.0)
        results["cell sizes"] = [peaks, np.array(empty)]
        return results | kernels.trial(block, y, rank_scale(float(peaks.max())), keys)


def _column_of_keys(backend: Backend, plan: Plan, count: int) -> Column:
    numbers = (salts("check numbers", count) % min(plan.n, 2**31)).astype(np.int32)
    if plan.keys == "index":
        return backend.take(numbers)
    if isinstance(plan.keys, tuple):
        return tuple(backend.take(numbers >> part) for part in range(len(plan.keys)))
    lengths = numbers % (min(plan.key_bytes or 0, 28) + 1)
    items = [(b"%d" % n * 3)[:size] for n, size in zip(numbers, lengths, strict=True)]
    if backend.xp is np:
        return [item.decode() for item in items] if plan.keys == "text" else items
    offsets, data = np.cumsum([0, *map(len, items)]), np.frombuffer(b"".join(items), np.uint8)
    return DeviceText(backend.take(offsets), backend.take(data), plan.keys == "text")


def _calls(backend: Backend, plan: Plan, count: int, dense: int) -> dict[str, list[Host]]:
    """Whole calls on the backend's own arrays, which have kernels that no single step reaches."""
    store = Measurements.empty(plan, backend)
    sizes = [count, *filter(None, [store.phi.large_batch()])]
    values = (salts("check values", max(*sizes, dense)) % 200).astype(np.float32) - 100
    with backend.session():
        values = backend.take(values)
        for size in sizes:
            store.absorb(Pairs(store.phi, _column_of_keys(backend, plan, size), values[:size]))
        if dense:
            store.absorb(Dense(store.phi, values[:dense], 5))
        return {"updating": [to_host(store.y)]}


def differences(
    backend: Backend, standard: Backend, count: int, dense: int = 0, **arguments: Any
) -> list[str]:
    """The steps on which two backends differ, for `count` keys, a vector and these arguments."""
    plan = planner.plan(**arguments)
    ours, theirs = (
        _steps(phi_of(plan, one), count) | _calls(one, plan, min(count, 500), dense)
        for one in (backend, standard)
    )
    return [step for step in ours if not all(map(np.array_equal, ours[step], theirs[step]))]
