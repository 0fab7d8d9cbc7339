"""Set operations on the rows of integer arrays."""

import numpy as np

from ..._base.types import Host


def _labels(rows: Host) -> Host:
    if rows.shape[1] == 1:
        return rows[:, 0]
    return np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}")[:, 0]


def distinct_rows(rows: Host) -> Host:
    """Each row once, in an order that depends only on the set of rows."""
    labels = np.sort(_labels(rows))
    first = np.ones(len(labels), bool)
    first[1:] = labels[1:] != labels[:-1]
    return labels[first].view(rows.dtype).reshape(-1, rows.shape[1])


def find_rows(rows: Host, known: Host) -> Host:
    """The index of each row among the distinct rows `known`, or -1."""
    if not len(known):
        return np.full(len(rows), -1)
    wanted, labels = _labels(rows), _labels(known)
    order = np.argsort(labels)
    index = order[np.minimum(np.searchsorted(labels[order], wanted), len(order) - 1)]
    return np.where(labels[index] == wanted, index, -1)
