"""The inner code: shortened, systematic, narrow-sense Reed-Solomon over GF(2^7).

A codeword lists its coefficients from the highest degree down, message first, so position j of one
of length n has the locator X_j = α^(n - 1 - j).
`cuda_kernels/two_layer/reed_solomon.cuh` is the native twin.
"""

import functools

import numpy as np

from ...._base.types import Host
from .field import field

SYMBOL_BITS = 7
MAX_LENGTH = 64


class ReedSolomon:
    """RS(length, symbols), working on a batch of codewords at a time."""

    def __init__(self, length: int, symbols: int) -> None:
        self.length, self.symbols, self.redundancy = length, symbols, length - symbols
        gf = self._gf = field(SYMBOL_BITS)
        degrees = np.arange(length - 1, -1, -1)
        self._locators = gf.exp[degrees]
        # Row i gives the syndrome S_i = received(α^(i+1)).
        self._checks = gf.exp[np.outer(np.arange(1, self.redundancy + 1), degrees) % gf.units]
        # Row j holds the powers of X_j^-1.
        self._roots = gf.exp[np.outer(-degrees, np.arange(self.redundancy + 1)) % gf.units]
        parity_first = np.roll(self._checks, self.redundancy, axis=1)
        reduced, _ = gf.eliminate(parity_first[None], self.redundancy)
        self._parity = reduced[0, :, self.redundancy :]

    def encode(self, messages: Host) -> Host:
        """(count, symbols) messages to (count, length) codewords."""
        parity = self._gf.dot(messages[:, None, :], self._parity)
        return np.concatenate([messages, parity], axis=1).astype(np.uint8)

    def decode(self, received: Host, erased: Host, errors: int) -> tuple[Host, Host]:
        """Fill the positions in each row of `erased` and correct up to `errors` others.

        Returns the messages and whether each was decoded.
        """
        gf, count, erasures = self._gf, len(received), erased.shape[1]
        syndromes = gf.dot(received[:, None, :], self._checks)

        # 1. The erasure locator Γ(x) = Π (1 + X_j·x).
        locator = np.zeros((count, self.redundancy + 1), np.uint16)
        locator[:, 0] = 1
        for position in erased.T:
            locator[:, 1:] ^= gf.multiply(locator[:, :-1], self._locators[position][:, None])

        # 2. Berlekamp-Massey, started from Γ, extends it to the locator Λ of all bad positions.
        previous, size = locator.copy(), np.full(count, erasures)
        for step in range(erasures, self.redundancy):
            discrepancy = gf.dot(locator[:, : step + 1], syndromes[:, step::-1])[:, None]
            previous = np.pad(previous[:, :-1], ((0, 0), (1, 0)))
            updated = locator ^ gf.multiply(discrepancy, previous)
            grows = (discrepancy[:, 0] != 0) & (2 * size <= step + erasures)
            previous[grows] = gf.multiply(locator, gf.power(discrepancy, -1))[grows]
            size[grows] = step + 1 + erasures - size[grows]
            locator = updated

        # 3. Chien search: Λ must have as many roots among the positions as its size says.
        bad = gf.dot(locator[:, None, :], self._roots) == 0
        decoded = (bad.sum(axis=1) == size) & (size <= erasures + errors)

        # 4. Forney: the error at j is Ω(X_j^-1) / Λ'(X_j^-1), where Ω = S·Λ mod x^redundancy.
        evaluator = np.stack(
            [gf.dot(locator[:, : i + 1], syndromes[:, i::-1]) for i in range(self.redundancy)], 1
        )
        roots = self._roots[: self.symbols, :-1]
        numerator = gf.dot(evaluator[:, None, :], roots)
        denominator = gf.dot(locator[:, None, 1::2], roots[:, ::2])
        fixes = gf.multiply(numerator, gf.power(denominator, -1)) * bad[:, : self.symbols]
        return (received[:, : self.symbols] ^ fixes).astype(np.uint8), decoded

    def decode_soft(self, received: Host, distances: Host) -> tuple[Host, Host]:
        """Decode with the positions of largest distance erased, in the trials of `trials`."""
        worst_first = np.argsort(-distances, axis=1, kind="stable")
        messages = np.zeros((len(received), self.symbols), np.uint8)
        decoded = np.zeros(len(received), bool)
        for erasures, errors in self.trials():
            rest = np.flatnonzero(~decoded)
            messages[rest], decoded[rest] = self.decode(
                received[rest], worst_first[rest, :erasures], errors
            )
        return messages, decoded

    def trials(self) -> list[tuple[int, int]]:
        """The (erasures, errors) to try, in order.

        Erasures alone keep one check symbol. A search for errors keeps two, because it has many
        more ways to turn noise into a codeword.
        """
        spare = max(self.redundancy - 2, 0)
        errors = sorted({-(-(spare // 2) * third // 3) for third in (1, 2, 3)} - {0})
        return [(self.redundancy - 1, 0)] + [(spare - 2 * e, e) for e in errors]


@functools.cache
def reed_solomon(length: int, symbols: int) -> ReedSolomon:
    """The one instance of RS(length, symbols)."""
    return ReedSolomon(length, symbols)
