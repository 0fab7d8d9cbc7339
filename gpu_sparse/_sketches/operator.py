"""Φ as a `LinearOperator`."""

import importlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._base.checks import show
from .._base.types import Array, SparseMatrix
from .._columns.columns import is_device
from .._columns.keys import encoded
from .._columns.sparse import coordinates, is_sparse
from .._core.backends import Backend, to_host
from .._core.phi import Keys, Phi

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

    def forward_sparse(x: SparseMatrix) -> Array:
        if x.shape[0] != width or len(x.shape) > 2:
            raise ValueError(f"the operator has {width:,} columns, and x has shape {x.shape}")
        with backend.session():
            (rows, *others), values = coordinates(x)
            rows, values = backend.take(rows), backend.take(values)
            columns = backend.take(others[0]) if others else xp.zeros_like(rows)
            vectors = x.shape[1] if others else 1
            y = xp.zeros((plan.rows, vectors), np.result_type(values.dtype, np.float64))
            for tile in phi.tiles(len(rows)):
                count = tile.stop - tile.start
                entries = xp.zeros((count, vectors), y.dtype)
                entries[xp.arange(count), columns[tile]] = values[tile]
                y += phi.columns(keys_at(rows[tile]), np.float64) @ entries
            return y if others else y[:, 0]

    def keys_at(places: Array) -> Keys:
        if batch is None:
            return phi.encode_all(places)
        return batch[places] if is_device(batch) else encoded.selected(batch, to_host(places))

    def adjoint(y: Array) -> Array:
        with backend.session():
            y = _held(backend, y, batch)
            x = xp.zeros((width, *y.shape[1:]), np.result_type(y.dtype, np.float64))
            for tile, matrix in tiles():
                x[tile] = matrix.T @ y
            return x

    base: Any = importlib.import_module(f"{sparse.__name__}.linalg").LinearOperator

    class Operator(base):  # type: ignore[misc]
        """The base class would make a sparse operand dense, or refuse it."""

        def _matmat(self, x: Array) -> Array:
            return forward(x)

        def _rmatmat(self, y: Array) -> Array:
            return adjoint(y)

        _matvec = _matmat
        _rmatvec = _rmatmat

        def dot(self, x: Array) -> Array:
            return forward_sparse(x) if is_sparse(x) else super().dot(x)

        def matvec(self, x: Array) -> Array:
            return forward_sparse(x) if is_sparse(x) else super().matvec(x)

        def matmat(self, x: Array) -> Array:
            return forward_sparse(x) if is_sparse(x) else super().matmat(x)

    return Operator(dtype=np.dtype(np.float64), shape=(plan.rows, width))
