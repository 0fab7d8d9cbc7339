"""Measuring by sparse products, one for each layer."""

from collections.abc import Callable

import numpy as np

from ...._base.types import Array, ArrayModule, SparseMatrix
from ...._columns.columns import namespace
from ...._core.matrix.block import lane_signs
from ...._core.matrix.explicit import exactly, tiles
from ..block import NodeBlock, node_patterns
from .base import NodeKernels


def add_products(
    block: NodeBlock, y: Array, limbs: Array, values: Array, kernels: NodeKernels, grid: float
) -> None:
    """y += Φ·x as two sparse products in each repetition, one for each layer."""
    stage, sparse = block.stage, kernels.backend.sparse()
    tables = y[block.rows].reshape(stage.d1, stage.d2 * stage.b2, stage.lanes)
    for tile in tiles((block,), len(limbs)):
        buckets, minus, codewords = kernels.nodes(block, limbs[tile])
        patterns = node_patterns(minus, codewords)
        for repetition in range(stage.d1):
            product = _two_layers(
                block, repetition, buckets[:, repetition], patterns[:, repetition], sparse
            )
            tables[repetition] += exactly(product, values[tile], y.dtype, grid)


def _two_layers(
    block: NodeBlock, repetition: int, buckets: Array, patterns: Array, sparse: ArrayModule
) -> Callable[[Array], Array]:
    """The map from these keys' values to one repetition's cells."""
    xp, stage, count = namespace(buckets), block.stage, len(buckets)
    used, bucket_of_key = xp.unique(buckets, return_inverse=True)  # B1 may be 2^31
    cells, masks = block.second_layer(repetition, used)
    messages = lane_signs(patterns, stage.lanes).reshape(count, -1).astype(np.float64)
    mask_signs = lane_signs(masks, stage.lanes).reshape(-1, stage.lanes)

    def scatter(weights: Array, targets: Array, height: int) -> SparseMatrix:
        starts = xp.arange(len(targets) + 1, dtype=np.int64)
        return sparse.csc_matrix((weights, targets, starts), shape=(height, len(targets)))

    targets = block.across_tables(cells).reshape(-1)
    second = scatter(xp.ones(len(targets), np.float64), targets, stage.d2 * stage.b2)

    def product(values: Array) -> Array:
        first = scatter(values, bucket_of_key, len(used))
        aggregated = (first @ messages).reshape(-1, stage.lanes)
        return second @ (aggregated * mask_signs)

    return product
