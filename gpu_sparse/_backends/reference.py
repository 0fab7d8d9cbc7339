"""The NumPy kernels that every family shares."""

import numpy as np

from .._matrix import Block
from .._matrix.explicit import tiles
from .._support.types import Host
from .._support.values import split
from .protocol import Entries, Kernels, to_host


class NumpyKernels(Kernels):
    """y += Φ·x, entry by entry."""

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
