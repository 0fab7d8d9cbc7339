"""A block as kernels take it: one uint64 array of sizes, salts and look-up tables.

`Stage` in `cuda_kernels/stage.cuh` reads it. Both codes are linear over GF(2), so a table of the
encodings of each input byte or symbol turns encoding into look-ups and XOR.
"""

import functools
import itertools

import numpy as np

from .._codes.field import field
from .._codes.parvaresh_vardy import ParvareshVardy
from .._codes.reed_solomon import SYMBOL_BITS, ReedSolomon
from .._support.types import Host
from .block import Block
from .cells import SymbolCells
from .nodes import LinkedNodes
from .words import WordBlock

_PLACINGS = ("mixed", "feistel", "identity", "speck", "siphash")
_MESSAGES = ("none", "rest", "linked", "key")
_NOTHING = np.zeros(0, np.uint64)


def _as_words(table: Host) -> Host:
    """The last axis packed into little-endian words, padded with zeros."""
    data = np.ascontiguousarray(table).view(np.uint8)
    padding = [(0, 0)] * (data.ndim - 1) + [(0, -data.shape[-1] % 8)]
    return np.pad(data, padding).view("<u8")


def _span(basis: Host) -> Host:
    """(..., bits, words) encodings of single bits to (..., 2^bits, words) of all their sums."""
    table = np.zeros_like(basis[..., :1, :])
    for bit in range(basis.shape[-2]):
        table = np.concatenate([table, table ^ basis[..., bit : bit + 1, :]], axis=-2)
    return table


def _single_bits(count: int, bits: int) -> Host:
    """Every vector of `count` fields of `bits` bits that has one bit set."""
    return np.kron(np.eye(count, dtype=np.int64), 1 << np.arange(bits)[:, None])


@functools.lru_cache(maxsize=8)
def _outer_table(code: ParvareshVardy, d1: int) -> Host:
    """[repetition][byte of the key][its value] to that repetition's outer symbols."""
    basis = code.encode(_single_bits(code.coefficients, 16))
    basis = _as_words(basis.reshape(2 * code.coefficients, 8, d1, -1))
    return _span(basis.transpose(2, 0, 1, 3))


@functools.lru_cache(maxsize=32)
def _inner_table(code: ReedSolomon, cells: SymbolCells) -> Host:
    """[symbol of the message][its value] to the codeword, one byte for each table."""
    basis = _as_words(cells.write(code.encode(_single_bits(code.symbols, SYMBOL_BITS))))
    return _span(basis.reshape(code.symbols, SYMBOL_BITS, -1))


@functools.lru_cache(maxsize=256)
def descriptor(block: Block) -> Host:
    """The sizes, then the offset of each table, then the tables."""
    if isinstance(block, WordBlock):
        return block.descriptor
    stage, gf, links = block.stage, field(SYMBOL_BITS), (_NOTHING, _NOTHING)
    if isinstance(block, LinkedNodes):
        links = block.neighbours, _outer_table(block.outer, stage.d1)
    sizes = [
        _PLACINGS.index(block.placing) | _MESSAGES.index(block.message) << 8,
        block.key_bits,
        stage.bucket_bits,
        stage.b1,
        stage.d1,
        stage.b2,
        stage.d2,
        stage.lanes,
        block.sign_mask,
        block.scan_tables,
        stage.blocks,
        stage.symbols,
        stage.length,
        stage.coefficients,
        block.outer_symbols,
        stage.degree,
        stage.link_bits,
    ]
    tables = [
        block.first_salts,
        block.second_salts,
        *links,
        _inner_table(block.inner, block.cells) if stage.blocks else _NOTHING,
        _as_words(gf.exp.astype(np.uint8)),
        _as_words(gf.log.astype(np.uint8)),
        _as_words(block.cells.table()),
    ]
    header = len(sizes) + len(tables)
    offsets = itertools.accumulate((table.size for table in tables[:-1]), initial=header)
    parts = [np.array([*sizes, *offsets]), *tables]
    return np.concatenate([part.ravel().astype(np.uint64) for part in parts])
