"""The field F[x] / E(x) over F = GF(2^16), in which the list decoder finds the roots of Q*.

python-flint only knows extensions of a prime field. The element x generates this field over GF(2),
so writing elements in the basis 1, x, ..., x^(16D - 1) is an isomorphism onto a field it knows.
"""

import functools
from typing import Any

import numpy as np

from ...._base.types import Host
from .field import field
from .polynomials import IRREDUCIBLE


def _pack(element: Host) -> int:
    return int.from_bytes(element.astype("<u2").tobytes(), "little")


class ExtensionField:
    """F[x] / E(x) for the tabulated E of this degree. An element is its D coefficients."""

    def __init__(self, degree: int) -> None:
        self.degree = degree
        self.modulus = np.frombuffer(bytes.fromhex(IRREDUCIBLE[degree]), ">u2").astype(np.uint16)

    def powers_of_x(self, count: int) -> Host:
        """x^t mod E for t below `count`."""
        powers = np.zeros((count, self.degree), np.uint16)
        powers[0, 0] = 1
        for t in range(1, count):
            powers[t, 1:] = powers[t - 1, :-1]
            powers[t] ^= field(16).multiply(powers[t - 1, -1:], self.modulus)
        return powers

    @functools.cached_property
    def _basis(self) -> Host:
        return self.powers_of_x(16 * self.degree + 1)

    @functools.cached_property
    def _echelon(self) -> dict[int, tuple[int, int]]:
        """By leading bit: a packed element, and the set of basis elements that sums to it."""
        rows: dict[int, tuple[int, int]] = {}
        for t, power in enumerate(self._basis[:-1]):
            value, combination = _pack(power), 1 << t
            while value.bit_length() in rows:
                other, others = rows[value.bit_length()]
                value, combination = value ^ other, combination ^ others
            rows[value.bit_length()] = value, combination
        return rows

    def _coordinates(self, element: Host) -> list[int]:
        value, combination = _pack(element), 0
        while value:
            other, others = self._echelon[value.bit_length()]
            value, combination = value ^ other, combination ^ others
        return [combination >> t & 1 for t in range(16 * self.degree)]

    @functools.cached_property
    def _flint(self) -> tuple[Any, Any]:
        import flint

        minimal = flint.fmpz_mod_poly_ctx(2)([*self._coordinates(self._basis[-1]), 1])
        elements = flint.fq_default_ctx(modulus=minimal, fq_type="FQ_NMOD")
        return elements, flint.fq_default_poly_ctx(elements)

    def roots(self, polynomial: Host) -> Host:
        """The roots of a polynomial given as one element a row, lowest degree first."""
        used = np.flatnonzero(polynomial.any(axis=1))
        if len(used) == 0 or used[-1] == 0:
            return np.zeros((0, self.degree), np.uint16)
        if used[-1] == 1 and _pack(polynomial[1]) == 1:  # z + f, as every clean cluster gives
            return polynomial[:1]
        elements, polynomials = self._flint
        flat = polynomials([elements(self._coordinates(c)) for c in polynomial[: used[-1] + 1]])
        found = [
            np.bitwise_xor.reduce(self._basis[[t for t, b in enumerate(root.to_list()) if b]])
            for root, _ in flat.roots()
        ]
        return np.array(found, np.uint16).reshape(-1, self.degree)
