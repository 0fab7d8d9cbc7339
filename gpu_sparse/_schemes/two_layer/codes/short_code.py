"""The [12, 7, 4] binary code that `paper` concatenates with Reed-Solomon (Lemma 4.2).

It is a shortened extended Hamming code: each data bit adds a distinct weight-3 column of parity.
"""

import functools

import numpy as np

from ...._base.types import Host

SHORT_BITS = 12
_PARITY = (0b00111, 0b01011, 0b01101, 0b01110, 0b10011, 0b10101, 0b10110)


@functools.cache
def codewords() -> Host:
    """The 12-bit codeword of each 7-bit symbol."""
    symbols = np.arange(128)
    encoded = symbols.copy()
    for bit, parity in enumerate(_PARITY):
        encoded ^= (symbols >> bit & 1) * (parity << 7)
    return encoded


@functools.cache
def nearest() -> Host:
    """For any 12 bits: the nearest symbol, and the Hamming distance to its codeword."""
    distances = np.bitwise_count(np.arange(1 << SHORT_BITS)[:, None] ^ codewords())
    return np.stack([distances.argmin(axis=1), distances.min(axis=1)], axis=1).astype(np.uint8)
