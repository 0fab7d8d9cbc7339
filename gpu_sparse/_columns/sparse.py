"""SciPy's and cupyx's sparse arrays, as the places and the values of their entries."""

import math
from typing import NamedTuple

import numpy as np

from .._base.types import Array, SparseMatrix


class SparseEntries(NamedTuple):
    """The stored entries of a sparse array. A place may repeat, and its values then add."""

    places: Array  #: in C order
    values: Array
    size: int  #: of the whole array


def is_sparse(given: object) -> bool:
    """Whether this is a sparse array or matrix."""
    return hasattr(given, "tocoo")


def coordinates(array: SparseMatrix) -> tuple[list[Array], Array]:
    """The stored entries' indices along each axis, and their values."""
    stored = array.tocoo()
    axes = getattr(stored, "coords", None) or (stored.row, stored.col)
    return [axis.astype(np.int64) for axis in axes], stored.data


def flattened(array: SparseMatrix) -> SparseEntries:
    """The entries of an array of any shape, in time that follows their number."""
    size = math.prod(map(int, array.shape))
    if size >= 2**63:
        raise ValueError(f"a sparse array must have under 2**63 entries, got shape {array.shape}")
    (places, *others), values = coordinates(array)
    for length, axis in zip(array.shape[1:], others, strict=True):
        places = places * length + axis
    return SparseEntries(places, values, size)
