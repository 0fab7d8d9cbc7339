"""The NumPy kernels that every family shares."""

import numpy as np

from ..._base.types import Host
from ..._columns.values import split
from ..matrix import Block
from ..matrix.block import lane_mean
from ..matrix.explicit import tiles
from .protocol import Entries, Estimates, Kernels, to_host


def median(rows: Host) -> Host:
    """The median of each row, by sorting, which beats `np.median` on short rows."""
    ordered, count = np.sort(rows, axis=1), rows.shape[1]
    return np.asarray((ordered[:, (count - 1) // 2] + ordered[:, count // 2]) / 2)


class NumpyKernels(Kernels):
    """y += Φ·x entry by entry, and each key's median over its cells."""

    def accumulate(self, blocks: tuple[Block, ...], y: Host, entries: Entries) -> int:
        limbs, values, repeats, grid, _ = entries
        limbs, values = to_host(limbs), np.broadcast_to(to_host(values), len(limbs))
        if repeats:
            limbs, inverse = np.unique(limbs, axis=0, return_inverse=True)
            totals = np.zeros((2, len(limbs)), values.dtype)
            for total, part in zip(totals, split(values, grid) if grid else [values], strict=False):
                np.add.at(total, inverse.ravel(), part)
            values = totals.sum(axis=0)
        values = values.astype(y.dtype)
        for block in blocks:
            lanes = np.arange(block.stage.lanes)
            for tile in tiles((block,), len(limbs)):
                for cells, signs in block.entries(limbs[tile]):
                    rows = cells[..., None] * len(lanes) + lanes
                    terms = signs * values[tile, None, None]
                    np.add.at(y[block.rows], rows.ravel(), terms.ravel())
        return 1

    def estimate(self, block: Block, y: Host, limbs: Host, bias: Host) -> Estimates:
        measured = y[block.rows].reshape(-1, block.stage.lanes)
        medians, votes = np.zeros(len(limbs)), np.zeros((2, len(limbs)), np.int32)
        for tile in tiles((block,), len(limbs)):
            parts = block.entries(limbs[tile])
            lanes = np.concatenate([measured[cells] * signs for cells, signs in parts], axis=1)
            lanes = (lanes + bias[tile, None, None]).astype(np.float64)
            medians[tile] = median(lane_mean(lanes))
            votes[:, tile] = (lanes > 0).sum(axis=(1, 2)), (lanes < 0).sum(axis=(1, 2))
        return Estimates(medians, *votes)
