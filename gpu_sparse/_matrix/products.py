"""Φ as sparse matrices, in `scipy.sparse` or `cupyx.scipy.sparse` alike.

`nodes(block, words)` is the backend's encoder: buckets, minus signs and codewords.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._support.columns import namespace
from .._support.types import Array
from .block import Block
from .cells import lane_signs

Encoder = Callable[[Block, Array], tuple[Array, Array, Array]]

_TILE_ENTRIES = 2**22  # of Φ at a time, which bounds the memory of a product


def _rows_of_cells(block: Block, cells: Array) -> Array:
    """The (count, d2) cells of one repetition, numbered across its tables."""
    return cells + namespace(cells).arange(block.stage.d2, dtype=np.int64) * block.stage.b2


def _node_patterns(minus: Array, codewords: Array) -> Array:
    return (codewords << 1) ^ (minus.astype(np.uint8) * np.uint8(0xFF))[..., None]


def entries(block: Block, words: Array, nodes: Encoder) -> Iterator[tuple[Array, Array]]:
    """For each repetition: the keys' (count, d2) cells in the block, and their lanes' signs."""
    stage = block.stage
    buckets, minus, codewords = nodes(block, words)
    patterns = _node_patterns(minus, codewords)
    for repetition in range(stage.d1):
        cells, masks = block.second_layer(repetition, buckets[:, repetition])
        cells = _rows_of_cells(block, cells) + repetition * stage.d2 * stage.b2
        yield cells, lane_signs(patterns[:, repetition] ^ masks, stage.lanes)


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
        for cells, lane in entries(block, words, nodes):
            rows.append((cells[..., None] * block.stage.lanes + lanes).reshape(shape))
            signs.append(lane.reshape(shape))
    indices, data = xp.concatenate(rows, axis=1), xp.concatenate(signs, axis=1)
    starts = xp.arange(count + 1, dtype=np.int64) * indices.shape[1]
    return sparse.csc_matrix(
        (data.reshape(-1).astype(dtype), indices.reshape(-1), starts),
        shape=(blocks[-1].rows.stop, count),
    )


def add_products(
    block: Block, y: Array, words: Array, values: Array, nodes: Encoder, sparse: Any
) -> None:
    """y += Φ·x as two sparse products in each repetition, one for each layer."""
    stage = block.stage
    tables = y[block.rows].reshape(stage.d1, stage.d2 * stage.b2, stage.lanes)
    for tile in tiles((block,), len(words)):
        buckets, minus, codewords = nodes(block, words[tile])
        patterns = _node_patterns(minus, codewords)
        for repetition in range(stage.d1):
            product = _two_layers(
                block, repetition, buckets[:, repetition], patterns[:, repetition], sparse
            )
            if y.dtype == np.int64:
                # cupyx has no integer data. Sums of 32-bit halves over a tile are exact in float64.
                high = product(values[tile] >> 32).astype(np.int64)
                low = product(values[tile] & 0xFFFFFFFF).astype(np.int64)
                tables[repetition] += (high << 32) + low
            else:
                tables[repetition] += product(values[tile]).astype(y.dtype, copy=False)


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

    targets = _rows_of_cells(block, cells).reshape(-1)
    second = scatter(xp.ones(len(targets), np.float64), targets, stage.d2 * stage.b2)

    def product(values: Array) -> Array:
        first = scatter(values.astype(np.float64), bucket_of_key, len(used))
        aggregated = (first @ messages).reshape(-1, stage.lanes)
        return second @ (aggregated * mask_signs)

    return product
