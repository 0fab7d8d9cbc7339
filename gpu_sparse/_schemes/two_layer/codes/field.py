"""GF(2^7) and GF(2^16) on NumPy arrays, and batched elimination over them."""

import functools

import numpy as np

from ...._base.types import Host
from .polynomials import MODULI


class Field:
    """GF(2^bits). Elements are integers, addition is XOR, and x (= 2) is primitive."""

    def __init__(self, bits: int) -> None:
        self.units = (1 << bits) - 1
        powers = np.ones(1, np.uint32)
        while len(powers) < self.units:  # x^(L + i) = x^L · x^i doubles the table
            step, upper = powers[-1], np.zeros_like(powers)
            for bit in range(bits):
                step = (step << 1) ^ (MODULI[bits] * (step >> (bits - 1)))
                upper ^= (powers >> bit & 1) * step
            powers = np.concatenate([powers, upper])
        # log[0] points into a run of zeros, so products need no test for zero.
        self.exp = np.zeros(4 * self.units + 1, np.uint16)
        self.exp[: 2 * self.units] = np.tile(powers[: self.units], 2)
        self.log = np.full(self.units + 1, 2 * self.units, np.int32)
        self.log[powers[: self.units]] = np.arange(self.units)

    def _logs(self, a: Host) -> Host:
        # NumPy 2.0's `take` refuses uint64 indices.
        return self.log.take(a.view(np.int64) if a.dtype == np.uint64 else a)

    def multiply(self, a: Host, b: Host) -> Host:
        """a · b, broadcast."""
        return self.exp.take(self._logs(a) + self._logs(b))

    def power(self, a: Host, exponent: int) -> Host:
        """a^exponent, with 0 for a = 0. An exponent of -1 inverts."""
        logs = self._logs(a).astype(np.int64) * (exponent % self.units) % self.units
        return np.where(a == 0, 0, self.exp.take(logs)).astype(np.uint16)

    def dot(self, a: Host, b: Host) -> Host:
        """The sum of a · b along the last axis, broadcast over the others."""
        log_a, log_b = self._logs(a), self._logs(b)
        total = self.exp.take(log_a[..., 0] + log_b[..., 0])
        for i in range(1, a.shape[-1]):
            total ^= self.exp.take(log_a[..., i] + log_b[..., i])
        return np.asarray(total)

    def eliminate(self, matrices: Host, columns: int) -> tuple[Host, Host]:
        """Gauss-Jordan elimination of a stack of matrices, each until a column has no pivot.

        Returns the reduced stack and, for each matrix, the number p ≤ `columns` of leading
        independent columns. Those columns end as the first p columns of the identity.
        """
        work = matrices.astype(np.uint16)
        pivots = np.zeros(len(work), np.int64)
        for column in range(min(columns, work.shape[1])):
            below = work[:, column:, column] != 0
            live = np.flatnonzero((pivots == column) & below.any(axis=1))
            source = column + below[live].argmax(axis=1)
            row = work[live, source, column:]
            work[live, source] = work[live, column]
            row = self.multiply(row, self.power(row[:, :1], -1))
            factors = work[live, :, column]
            work[live, :, column:] ^= self.multiply(factors[:, :, None], row[:, None, :])
            work[live, column, column:] = row
            pivots[live] += 1
        return work, pivots


@functools.cache
def field(bits: int) -> Field:
    """The one instance of GF(2^bits)."""
    return Field(bits)
