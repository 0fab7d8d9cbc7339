"""The forms of a cell: how a Reed-Solomon symbol is written into lanes, and read from them."""

import numpy as np

from ..._base.types import Host
from ..._core.matrix.block import lane_mean
from .codes import short_code


class SymbolCells:
    """A sum and seven signed bits: one symbol in one cache line."""

    scan_tables = 16  #: a bucket's median needs few tables to rank it, however long the message

    def write(self, symbols: Host) -> Host:
        """Each row of symbols as what its cells hold."""
        return symbols

    def read(self, lanes: Host, medians: Host) -> tuple[Host, Host]:
        """Each cell's symbol, and its distance from a clean cell of the bucket's size."""
        aligned = lanes * np.sign(medians)[:, None, None]
        symbols = np.packbits(aligned[..., 1:] < 0, axis=2, bitorder="little")[..., 0]
        aligned[..., 1:] = abs(aligned[..., 1:])
        return symbols, lane_mean(abs(aligned - abs(medians)[:, None, None]))

    def table(self) -> Host:
        """The bytes that a kernel needs to read them."""
        return np.zeros(0, np.uint8)


class BitCells(SymbolCells):
    """The paper's row pairs (Lemma 4.2), as (a + b, a - b): a bit of the short code in each."""

    scan_tables = 2**31

    def write(self, symbols: Host) -> Host:
        bits = short_code.codewords()[:, None] >> np.arange(short_code.SHORT_BITS) & 1
        return bits.astype(np.uint8)[symbols].reshape(-1, symbols.shape[1] * bits.shape[1])

    def read(self, lanes: Host, medians: Host) -> tuple[Host, Host]:
        bits = np.sign(lanes[..., 0]) * np.sign(lanes[..., 1]) < 0  # when |b| > |a|
        received = bits.reshape(-1, short_code.SHORT_BITS) @ (1 << np.arange(short_code.SHORT_BITS))
        symbols, distances = short_code.nearest()[received].T
        return symbols, distances.astype(np.float32)

    def table(self) -> Host:
        return short_code.nearest().ravel()


class SumCells(SymbolCells):
    """A sum alone, with no room for a message."""

    scan_tables = 2**31


#: By the number of lanes.
FORMS = {8: SymbolCells(), 2: BitCells(), 1: SumCells()}
