"""Run every step of the protocol on two backends, and name the steps on which they differ."""

from typing import Any

import numpy as np

from .._backends.protocol import Backend, rank_scale, to_host
from .._keys.ragged import Ragged
from .._matrix import KeyWords, blocks_of
from .._matrix.hashing import random_words, salts
from .._plan import DTYPES, Plan, Tuning
from .._schemes import planner
from .._support.device_text import DeviceText
from .._support.types import Host
from .measurements import Measurements
from .sketch import Sketch

_SMALL, _TINY = Tuning(b1=1024, b2=96), Tuning(b1=64, b2=32)
_FEW, _FEW_LINKED = Tuning(b1=4096, d1=3), Tuning(b1=4096, d1=10, m=2)

#: Before a GPU's first use: every kernel, in every type.
QUICK: list[dict[str, Any]] = [
    {"k": 30, "dtype": dtype, "count": 70} | sizes
    for sizes in ({"tuning": _SMALL}, {"scheme": "lean", "n": 2**32, "tuning": Tuning(b2=256)})
    for dtype in DTYPES
] + [
    {"k": 3, "scheme": "compact", "tuning": _TINY, "count": 20, "dense": 600},
    {"k": 3, "scheme": "compact", "keys": "text", "tuning": _TINY, "count": 20},
    {"k": 3, "scheme": "scan", "n": 999, "tuning": Tuning(b2=30), "count": 20, "dense": 600},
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
    {"k": 2, "scheme": "paper", "n": 2**32, "dtype": "int64", "count": 10},
]


def _steps(backend: Backend, plan: Plan, count: int) -> dict[str, list[Host]]:
    """Small whole values keep every dtype exact, so results must agree to the bit."""
    keys = random_words("check keys", count, blocks_of(plan)[0].key_bits)
    wide = np.int64 if plan.dtype == "int64" else np.float64
    words = np.concatenate([keys, keys[: count // 2].repeat(7, axis=0)])
    values = (salts("check values", len(words)) % 200).astype(wide) - 100
    blocks, results = blocks_of(plan), {}
    block, stage = blocks[0], blocks[0].stage
    kernels = backend.kernels(block)
    with backend.session():
        y = backend.zeros(plan.rows, plan.dtype)
        if len(blocks) > 1 and isinstance(block, KeyWords):
            kernels.accumulate(blocks[1:], y, np.concatenate([words, ~words], axis=1), values, True)
            blocks = blocks[:1]
        kernels.accumulate(blocks, y, words, values, True)
        results["measuring"] = [to_host(y)]
        results["estimates"] = list(kernels.estimate(block, y, keys, values[:count]))
        y = backend.copy(y, wide)
        peaks, empty = kernels.survey(block, y, 0.0)
        results["cell sizes"] = [peaks, np.array(empty)]
        scale = rank_scale(float(peaks.max()))
        if isinstance(block, KeyWords):
            return results | {"reading words": [backend.words.read(block, y, scale, 0.0)]}
        results["encoding"] = [to_host(part) for part in backend.nodes(block, keys)]
        ranks = backend.heavy_buckets(block, y, scale, min(stage.b2, stage.b1))
        results["bucket medians"] = [np.sort(to_host(ranks))]
        if stage.blocks:
            results["inner decoding"] = list(backend.decode_buckets(block, y, scale, 0.0, ranks))
    return results


def _column_of_keys(backend: Backend, plan: Plan, count: int) -> Any:
    numbers = (salts("check numbers", count) % min(plan.n, 2**31)).astype(np.int32)
    if plan.keys == "index":
        return backend.take(numbers)
    lengths = numbers % (min(plan.key_bytes or 0, 28) + 1)
    keys = Ragged.of_items(
        [(b"%d" % n * 3)[:size] for n, size in zip(numbers, lengths, strict=True)]
    )
    if backend.xp is np:
        return keys.to_arrow(plan.keys == "text")
    return DeviceText(backend.take(keys.offsets), backend.take(keys.data), plan.keys == "text")


def _calls(backend: Backend, plan: Plan, count: int, dense: int) -> dict[str, list[Host]]:
    """Whole calls on the backend's own arrays, which have kernels that no single step reaches."""
    sketch = Sketch._around(Measurements.empty(plan, backend))
    values = (salts("check values", max(count, dense)) % 200).astype(np.float32) - 100
    with backend.session():
        keys, values = _column_of_keys(backend, plan, count), backend.take(values)
        sketch.update(keys, values[:count])
        if dense:
            sketch.update_dense(values[:dense], 5)
        results = {"updating": [to_host(sketch.measurements)]}
    if isinstance(blocks_of(plan)[0], KeyWords):
        found = sketch.recover()
        results["peeling"] = [found.keys, found.values, np.array(found.threshold)]
    return results


def differences(
    backend: Backend, standard: Backend, count: int, dense: int = 0, **arguments: Any
) -> list[str]:
    """The steps on which two backends differ, for `count` keys, a vector and these arguments."""
    plan = planner.plan(**arguments)
    ours, theirs = (
        _steps(one, plan, count) | _calls(one, plan, min(count, 500), dense)
        for one in (backend, standard)
    )
    return [step for step in ours if not all(map(np.array_equal, ours[step], theirs[step]))]
