"""The launches of `cuda_kernels/input.cu`: checking users' device arrays, and reading strings."""

import math
from typing import Any

import numpy as np
from numpy import float64 as f64
from numpy import uint64 as u64

from .._matrix import Block
from .._support.device_text import DeviceText
from .._support.types import Array
from .._support.values import Tally
from .cuda_runtime import Runtime
from .protocol import Entries, Inspection, to_host

_TOTALS = 6


def _column(gpu: Runtime, array: Array) -> tuple[Array, np.int32]:
    """The arguments of a `Column`."""
    gpu.hold(array)
    flat = gpu.cupy.ascontiguousarray(gpu.take(array))
    return flat.view(np.uint8), np.int32(array.dtype.itemsize << 8 | ord(array.dtype.kind))


def inspect(
    gpu: Runtime, batches: list[tuple[Any, Any]], limits: tuple[int, int], integral: bool
) -> list[Inspection]:
    """One kernel for each batch, and one read for all."""
    totals = gpu.cupy.zeros((len(batches), _TOTALS), u64)
    absent = totals.view(np.uint8), np.int32(0)
    for number, (keys, values) in enumerate(batches):
        count, strings = len(values if keys is None else keys), isinstance(keys, DeviceText)
        first = absent if keys is None else _column(gpu, keys.offsets if strings else keys)
        second = absent if values is None else _column(gpu, values)
        rules = np.bool_(strings), np.int64(limits[0]), u64(max(limits[1], 0))
        rest = np.bool_(integral), u64(count), totals[number]
        gpu.launch("input.check_batch", f64, count, *first, *rules, *second, *rest)
    found = []
    for row in to_host(totals):
        bad, fractions, _, inverted_least, longest, size = row.tolist()
        least = float((~row).view(f64)[3]) if inverted_least else math.inf
        summary = Tally(float(row.view(f64)[2]), least, not fractions)
        found.append(Inspection(not bad, summary, longest, size))
    return found


def padded(gpu: Runtime, keys: DeviceText, width: int) -> Array:
    """Strings as words of a fixed width."""
    words = gpu.cupy.empty((len(keys), width), u64)
    strings = *_column(gpu, keys.offsets), keys.data, np.bool_(keys.text)
    gpu.launch("input.pad_strings", f64, words.size, *strings, u64(width), u64(len(keys)), words)
    return words


def spelled(gpu: Runtime, body: Block, keys: DeviceText, values: Array) -> tuple[Entries, Entries]:
    """The entries of the head and of the body. The gaps among the chunks have no value."""
    xp, count, places = gpu.cupy, len(keys), keys.size // 8 + len(keys)
    prints, chunks = xp.empty((count, 1), u64), xp.zeros((places, 2), u64)
    owners, values = xp.zeros(places, np.uint32), gpu.take(values)
    strings = gpu.upload(body.first_salts[0]), *_column(gpu, keys.offsets), keys.data, u64(count)
    gpu.launch("input.spell_strings", f64, count, *strings, prints, chunks, owners)
    by_owner = xp.concatenate([xp.zeros(1, values.dtype), xp.broadcast_to(values, (count,))])
    return (prints, values), (chunks, by_owner[owners])
