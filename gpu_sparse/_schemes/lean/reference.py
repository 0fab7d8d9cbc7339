"""The kernels of word cells in NumPy: slow, readable, and the standard for the native ones."""

import functools

import numpy as np

from ..._base.types import Array, Host
from ..._core.backends.reference import NumpyKernels
from ..._core.decode import Approximation
from ..._core.matrix import Block
from ..._core.matrix.block import lane_mean
from .block import KeyWords
from .kernels import evidence_table
from .peeler import HostWords


class NumpyWords(HostWords, NumpyKernels):
    """Each step of `lean`."""

    def read(self, block: KeyWords, y: Array, scale: float, floor: float) -> Host:
        lanes = y[block.rows].reshape(-1, block.stage.lanes).astype(np.float64)
        cells = np.flatnonzero(abs(lanes).max(axis=1) > floor)
        limbs, found = block.read(cells, lanes[cells], scale, floor)
        return np.asarray(limbs[found])

    def weigh(
        self, block: Block, y: Array, limbs: Host, bias: Host, level: Host | float = 0
    ) -> tuple[Host, Host]:
        ((cells, signs),) = block.entries(limbs)
        lanes = y[block.rows].reshape(-1, block.stage.lanes)[cells] * signs
        lanes = (lanes + bias[:, None, None]).astype(np.float64)
        means = lane_mean(lanes)
        spreads = lane_mean(abs(lanes - means[..., None]))
        least = spreads.min(axis=1, keepdims=True)
        best = np.take_along_axis(means, spreads.argmin(axis=1)[:, None], axis=1)
        weights = np.divide(least, spreads, out=np.ones_like(spreads), where=spreads > least) ** 2
        shift, total = (
            functools.reduce(np.add, part.T) for part in (weights * (means - best), weights)
        )
        votes = np.stack([(lanes > level).sum(axis=2), (lanes < level).sum(axis=2)], axis=2)
        return best[:, 0] + shift / total, votes.astype(np.int32)

    def revalued(self, x: Approximation, bits: float, floor: float) -> Host:
        (block,), level = x.blocks, -x.values.astype(np.float64)
        estimates, votes = self.weigh(
            block, x.residual, x.limbs, 0 * x.values, level[:, None, None]
        )
        votes = np.where((estimates < level)[:, None, None], votes[..., ::-1], votes)
        # Evidence is counted cell by cell, so one that a larger key fills says nothing.
        evidence = evidence_table(block.stage.lanes)[votes[..., 0], votes[..., 1]].sum(axis=1)
        values = x.values + x.estimate(x.limbs)
        return np.where((evidence - block.stage.lanes >= bits) & (abs(values) > floor), values, 0)
