"""Φ as a `LinearOperator`."""

import importlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._base.checks import show
from .._base.types import Array, SparseMatrix
from .._columns.columns import is_device
from .._core.backends import Backend
from .._core.phi import Phi

_MOST_COLUMNS = 2**40


def _held(backend: Backend, operand: Array, batch: Array) -> Array:
    backend.keep(batch)
    return backend.borrow(operand) if is_device(operand) else operand


def linear_operator(phi: Phi, keys: Any) -> Any:
    """Φ[:, keys], or all of Φ. Its columns are built a tile at a time in every product."""
    plan, backend, xp = phi.plan, phi.backend, phi.backend.xp
    sparse, batch = backend.sparse(), None
    if keys is not None:
        with backend.session():
            batch = phi.encode_all(keys)
    elif plan.keys != "index" or plan.n > _MOST_COLUMNS:
        raise ValueError(
            f"an operator on all keys needs index keys and n up to 2**40, not {plan.keys} keys and "
            f"n = {show(plan.n)}; pass the keys of the columns that you want"
        )
    width = plan.n if batch is None else len(batch)

    def tiles() -> Iterator[tuple[slice, SparseMatrix]]:
        for tile in phi.tiles(width):
            count = tile.stop - tile.start
            part = phi.span(tile.start, count, xp) if batch is None else batch[tile]
            yield tile, phi.columns(part, np.float64)

    def forward(x: Array) -> Array:
        with backend.session():
            x = _held(backend, x, batch)
            y = xp.zeros((plan.rows, *x.shape[1:]), np.result_type(x.dtype, np.float64))
            for tile, matrix in tiles():
                y += matrix @ x[tile]
            return y

    def adjoint(y: Array) -> Array:
        with backend.session():
            y = _held(backend, y, batch)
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
