"""Φ as a `LinearOperator`, for SciPy's and PyLops's solvers."""

import importlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._keys.integers import IndexCodec
from .._matrix import blocks_of, products
from .._support.checks import show
from .._support.columns import as_column
from .._support.types import Array
from .batches import Intake

_MOST_COLUMNS = 2**40


def linear_operator(intake: Intake, keys: Any) -> Any:
    """Φ[:, keys], or all of Φ. Its columns are built a tile at a time in every product."""
    plan, backend, xp, codec = intake.plan, intake.backend, intake.backend.xp, intake.codec
    blocks, sparse, words = blocks_of(plan), backend.sparse(), None
    if keys is not None:
        with backend.session():
            column, _ = as_column(keys, "keys")
            words = xp.concatenate([backend.take(part) for part in intake.words(column)])
    elif not isinstance(codec, IndexCodec) or plan.n > _MOST_COLUMNS:
        raise ValueError(
            f"an operator on all keys needs index keys and n up to 2**40, not {plan.keys} keys and "
            f"n = {show(plan.n)}; pass the keys of the columns that you want"
        )
    width = plan.n if words is None else len(words)

    def tiles() -> Iterator[tuple[slice, Any]]:
        for tile in products.tiles(blocks, width):
            if words is None:
                assert isinstance(codec, IndexCodec)
                part = codec.span(tile.start, tile.stop - tile.start, xp)
            else:
                part = words[tile]
            yield tile, products.columns(blocks, part, backend.nodes, sparse, np.float64)

    def forward(x: Array) -> Array:
        with backend.session():
            y = xp.zeros((plan.rows, *x.shape[1:]), np.result_type(x.dtype, np.float64))
            for tile, columns in tiles():
                y += columns @ x[tile]
            return y

    def adjoint(y: Array) -> Array:
        with backend.session():
            x = xp.zeros((width, *y.shape[1:]), np.result_type(y.dtype, np.float64))
            for tile, columns in tiles():
                x[tile] = columns.T @ y
            return x

    return importlib.import_module(f"{sparse.__name__}.linalg").LinearOperator(
        (plan.rows, width),
        matvec=forward,
        rmatvec=adjoint,
        matmat=forward,
        rmatmat=adjoint,
        dtype=np.float64,
    )
