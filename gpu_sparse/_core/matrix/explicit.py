"""Φ made explicit, in `scipy.sparse` or `cupyx.scipy.sparse` alike."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..._base.types import Array, ArrayModule, SparseMatrix
from ..._columns.columns import namespace
from ..._columns.values import split
from .block import Block

Entries = Callable[[Any, Array], Iterator[tuple[Array, Array]]]  #: `Block.entries`, or its twin
_TILE_ENTRIES = 2**22  # of Φ at a time, which bounds the memory of a product


def tiles(blocks: tuple[Block, ...], count: int) -> Iterator[slice]:
    """Runs of keys whose entries in these blocks fit in bounded memory."""
    step = max(1, _TILE_ENTRIES // sum(block.stage.rows // block.stage.b2 for block in blocks))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def columns(
    blocks: tuple[Block, ...], limbs: Array, entries: Entries, sparse: ArrayModule, dtype: DTypeLike
) -> SparseMatrix:
    """Φ[:, keys] in CSC form. Every column has the same number of entries, all ±1."""
    xp, count = namespace(limbs), len(limbs)
    rows, signs = [], []
    for block in blocks:
        lanes = xp.arange(block.stage.lanes, dtype=np.int64) + block.rows.start
        shape = (count, block.stage.d2 * block.stage.lanes)
        for cells, lane in entries(block, limbs):
            rows.append((cells[..., None] * block.stage.lanes + lanes).reshape(shape))
            signs.append(lane.reshape(shape))
    indices, data = xp.concatenate(rows, axis=1), xp.concatenate(signs, axis=1)
    starts = xp.arange(count + 1, dtype=np.int64) * indices.shape[1]
    return sparse.csc_matrix(
        (data.reshape(-1).astype(dtype), indices.reshape(-1), starts),
        shape=(blocks[-1].rows.stop, count),
    )


def exactly(
    product: Callable[[Array], Array], values: Array, dtype: DTypeLike, grid: float
) -> Array:
    """A product that is taken in float64, as `dtype`. With a `grid` it is rounded only once."""
    if grid:
        high, low = split(values, grid)
        return (product(high) + product(low)).astype(dtype, copy=False)
    if dtype != np.int64:
        return product(values.astype(np.float64)).astype(dtype, copy=False)
    # cupyx has no integer data. Sums of 32-bit halves over a tile are exact in float64.
    high, low = (product(half.astype(np.float64)) for half in (values >> 32, values & 0xFFFFFFFF))
    return (high.astype(np.int64) << 32) + low.astype(np.int64)
