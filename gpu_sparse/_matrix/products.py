"""Φ as sparse matrices, in `scipy.sparse` or `cupyx.scipy.sparse` alike.

`nodes(block, words)` is the backend's encoder: buckets, minus signs and codewords.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._support.columns import namespace
from .._support.types import Array, Host
from .._support.values import split
from .block import Block, Encoder, node_patterns
from .cells import lane_signs
from .spelling import Spelled

_TILE_ENTRIES = 2**22  # of Φ at a time, which bounds the memory of a product


def tiles(blocks: tuple[Block, ...], count: int) -> Iterator[slice]:
    """Runs of keys whose entries in these blocks fit in bounded memory."""
    step = max(1, _TILE_ENTRIES // sum(block.stage.rows // block.stage.b2 for block in blocks))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def columns(
    blocks: tuple[Block, ...], words: Array, nodes: Encoder, sparse: Any, dtype: Any
) -> Any:
    """Φ[:, keys] in CSC form. Every column has the same number of entries, all ±1."""
    xp, count = namespace(words), len(words)
    rows, signs = [], []
    for block in blocks:
        lanes = xp.arange(block.stage.lanes, dtype=np.int64) + block.rows.start
        shape = (count, block.stage.d2 * block.stage.lanes)
        for cells, lane in block.entries(words, nodes):
            rows.append((cells[..., None] * block.stage.lanes + lanes).reshape(shape))
            signs.append(lane.reshape(shape))
    indices, data = xp.concatenate(rows, axis=1), xp.concatenate(signs, axis=1)
    starts = xp.arange(count + 1, dtype=np.int64) * indices.shape[1]
    return sparse.csc_matrix(
        (data.reshape(-1).astype(dtype), indices.reshape(-1), starts),
        shape=(blocks[-1].rows.stop, count),
    )


def word_columns(blocks: tuple[Block, ...], words: Host | Spelled, dtype: Any) -> Any:
    """The same for cells of words, in SciPy. A long key's column is its head's and its chunks'."""
    import scipy.sparse

    def own(block: Block, entries: Host) -> Any:
        matrix = columns((block,), entries, Block.nodes, scipy.sparse, dtype)
        matrix.resize(blocks[-1].rows.stop, len(entries))
        return matrix

    if not isinstance(words, Spelled):
        return own(blocks[0], words)
    count, starts = len(words.chunks), np.concatenate([[0], np.cumsum(words.sizes)])
    owners = scipy.sparse.csc_matrix(
        (np.ones(count, dtype), np.arange(count), starts), shape=(count, len(words))
    )
    matrix = (own(blocks[0], words.prints) + own(blocks[1], words.chunks) @ owners).tocsc()
    matrix.sort_indices()
    return matrix


def add_products(
    block: Block, y: Array, words: Array, values: Array, nodes: Encoder, sparse: Any, grid: float
) -> None:
    """y += Φ·x as two sparse products in each repetition, one for each layer."""
    stage = block.stage
    tables = y[block.rows].reshape(stage.d1, stage.d2 * stage.b2, stage.lanes)
    for tile in tiles((block,), len(words)):
        buckets, minus, codewords = nodes(block, words[tile])
        patterns = node_patterns(minus, codewords)
        for repetition in range(stage.d1):
            product = _two_layers(
                block, repetition, buckets[:, repetition], patterns[:, repetition], sparse
            )
            tables[repetition] += exactly(product, values[tile], y.dtype, grid)


def exactly(product: Callable[[Array], Array], values: Array, dtype: Any, grid: float) -> Array:
    """A product that is taken in float64, as `dtype`. With a `grid` it is rounded only once."""
    if grid:
        high, low = split(values, grid)
        return (product(high) + product(low)).astype(dtype, copy=False)
    if dtype != np.int64:
        return product(values.astype(np.float64)).astype(dtype, copy=False)
    # cupyx has no integer data. Sums of 32-bit halves over a tile are exact in float64.
    high, low = (product(half.astype(np.float64)) for half in (values >> 32, values & 0xFFFFFFFF))
    return (high.astype(np.int64) << 32) + low.astype(np.int64)


def _two_layers(
    block: Block, repetition: int, buckets: Array, patterns: Array, sparse: Any
) -> Callable[[Array], Array]:
    """The map from these keys' values to one repetition's cells."""
    xp, stage, count = namespace(buckets), block.stage, len(buckets)
    used, bucket_of_key = xp.unique(buckets, return_inverse=True)  # B1 may be 2^31
    cells, masks = block.second_layer(repetition, used)
    messages = lane_signs(patterns, stage.lanes).reshape(count, -1).astype(np.float64)
    mask_signs = lane_signs(masks, stage.lanes).reshape(-1, stage.lanes)

    def scatter(weights: Array, targets: Array, height: int) -> Any:
        starts = xp.arange(len(targets) + 1, dtype=np.int64)
        return sparse.csc_matrix((weights, targets, starts), shape=(height, len(targets)))

    targets = block.across_tables(cells).reshape(-1)
    second = scatter(xp.ones(len(targets), np.float64), targets, stage.d2 * stage.b2)

    def product(values: Array) -> Array:
        first = scatter(values, bucket_of_key, len(used))
        aggregated = (first @ messages).reshape(-1, stage.lanes)
        return second @ (aggregated * mask_signs)

    return product
