"""Φ made explicit: its columns, measuring by sparse products, and a `LinearOperator`."""

import importlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._backends import Backend, to_host
from .._matrix import Block, WordBlock, blocks_of, products
from .._matrix.spelling import Spelled
from .._support.checks import byte_size, show
from .._support.columns import is_device
from .._support.memory import require_memory
from .._support.types import Array
from .intake import Intake

_MOST_COLUMNS = 2**40


def columns(backend: Backend, blocks: tuple[Block, ...], words: Array, dtype: Any) -> Any:
    """Φ[:, keys] in CSC form, on the backend's device."""
    counts = (
        [len(words), len(words.chunks)]
        if isinstance(words, Spelled)
        else [len(words)] * len(blocks)
    )
    size = 32 * sum(
        n * b.cells_per_key * b.stage.lanes for n, b in zip(counts, blocks, strict=True)
    )
    require_memory(size, f"building these columns ({byte_size(size)})", "use operator()")
    if not isinstance(blocks[0], WordBlock):
        return products.columns(blocks, backend.take(words), backend.nodes, backend.sparse(), dtype)
    matrix = products.word_columns(
        blocks, words if isinstance(words, Spelled) else to_host(words), dtype
    )
    parts = tuple(map(backend.take, (matrix.data, matrix.indices, matrix.indptr)))
    return backend.sparse().csc_matrix(parts, shape=matrix.shape)


def by_products(
    backend: Backend,
    blocks: tuple[Block, ...],
    words: Array,
    values: Array,
    dtype: Any,
    grid: float,
) -> Array:
    """Φ·x in an array of its own, since the products allocate as they go, and may fail."""
    change = backend.zeros(blocks[-1].rows.stop, dtype)
    values = backend.xp.broadcast_to(backend.take(values), (len(words),))
    if isinstance(blocks[0], WordBlock):  # one layer, so one product
        for tile in products.tiles(blocks, len(words)):
            matrix = columns(backend, blocks, words[tile], np.float64)
            change += products.exactly(matrix.__matmul__, values[tile], dtype, grid)
        return change
    for block in blocks:
        products.add_products(
            block, change, backend.take(words), values, backend.nodes, backend.sparse(), grid
        )
    return change


def _held(backend: Backend, operand: Array, words: Array) -> Array:
    backend.keep(words)
    return backend.borrow(operand) if is_device(operand) else operand


def linear_operator(intake: Intake, keys: Any) -> Any:
    """Φ[:, keys], or all of Φ. Its columns are built a tile at a time in every product."""
    plan, backend, xp = intake.plan, intake.backend, intake.backend.xp
    blocks, sparse, words = blocks_of(plan), backend.sparse(), None
    if keys is not None:
        with backend.session():
            words = intake.all_words(keys)
    elif plan.keys != "index" or plan.n > _MOST_COLUMNS:
        raise ValueError(
            f"an operator on all keys needs index keys and n up to 2**40, not {plan.keys} keys and "
            f"n = {show(plan.n)}; pass the keys of the columns that you want"
        )
    width = plan.n if words is None else len(words)

    def tiles() -> Iterator[tuple[slice, Any]]:
        for tile in products.tiles(blocks, width):
            part = (
                intake.span(tile.start, tile.stop - tile.start, xp)
                if words is None
                else words[tile]
            )
            yield tile, columns(backend, blocks, part, np.float64)

    def forward(x: Array) -> Array:
        with backend.session():
            x = _held(backend, x, words)
            y = xp.zeros((plan.rows, *x.shape[1:]), np.result_type(x.dtype, np.float64))
            for tile, matrix in tiles():
                y += matrix @ x[tile]
            return y

    def adjoint(y: Array) -> Array:
        with backend.session():
            y = _held(backend, y, words)
            x = xp.zeros((width, *y.shape[1:]), np.result_type(y.dtype, np.float64))
            for tile, matrix in tiles():
                x[tile] = matrix.T @ y
            return x

    return importlib.import_module(f"{sparse.__name__}.linalg").LinearOperator(
        (plan.rows, width),
        matvec=forward,
        rmatvec=adjoint,
        matmat=forward,
        rmatmat=adjoint,
        dtype=np.float64,
    )
