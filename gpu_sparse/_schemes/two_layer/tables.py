"""The look-up tables that kernels encode with.

Both codes are linear over GF(2), so a table of the encodings of each input byte or symbol turns
encoding into look-ups and XOR.
"""

import functools

import numpy as np

from ..._base.types import Host
from .cells import SymbolCells
from .codes.parvaresh_vardy import ParvareshVardy
from .codes.reed_solomon import SYMBOL_BITS, ReedSolomon


def as_limbs(table: Host) -> Host:
    """The last axis packed into little-endian limbs, padded with zeros."""
    data = np.ascontiguousarray(table).view(np.uint8)
    padding = [(0, 0)] * (data.ndim - 1) + [(0, -data.shape[-1] % 8)]
    return np.pad(data, padding).view("<u8")


def _span(basis: Host) -> Host:
    """(..., bits, limbs) encodings of single bits to (..., 2^bits, limbs) of all their sums."""
    table = np.zeros_like(basis[..., :1, :])
    for bit in range(basis.shape[-2]):
        table = np.concatenate([table, table ^ basis[..., bit : bit + 1, :]], axis=-2)
    return table


def _single_bits(count: int, bits: int) -> Host:
    """Every vector of `count` fields of `bits` bits that has one bit set."""
    return np.kron(np.eye(count, dtype=np.int64), 1 << np.arange(bits)[:, None])


@functools.lru_cache(maxsize=8)
def outer_table(code: ParvareshVardy, d1: int) -> Host:
    """[repetition][byte of the key][its value] to that repetition's outer symbols."""
    basis = code.encode(_single_bits(code.coefficients, 16))
    basis = as_limbs(basis.reshape(2 * code.coefficients, 8, d1, -1))
    return _span(basis.transpose(2, 0, 1, 3))


@functools.lru_cache(maxsize=32)
def inner_table(code: ReedSolomon, cells: SymbolCells) -> Host:
    """[symbol of the message][its value] to the codeword, one byte for each table."""
    basis = as_limbs(cells.write(code.encode(_single_bits(code.symbols, SYMBOL_BITS))))
    return _span(basis.reshape(code.symbols, SYMBOL_BITS, -1))
