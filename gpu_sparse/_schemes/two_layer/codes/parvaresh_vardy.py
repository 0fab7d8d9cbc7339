"""The outer code of section 4.1: Parvaresh-Vardy over F = GF(2^16).

A key is a polynomial f of degree below D, and E(x) is irreducible of degree D. At a point x the
code holds the m symbols f(x), (f^h mod E)(x), ..., (f^(h^(m-1)) mod E)(x). Since h is a power of
two, f^(h^i) = Σ_c f_c^(h^i) · x^(c·h^i), so symbol i is the h^i-th power of an F-linear form in f.
"""

import functools
import itertools

import numpy as np

from ...._base.types import Host
from .extension_field import ExtensionField
from .field import field

COEFFICIENT_BITS = 16


class ParvareshVardy:
    """The code with D = `coefficients`, evaluated at x = 1, ..., `points`.

    Arguments called `where` hold indices into those points.
    """

    def __init__(self, coefficients: int, m: int, h: int, points: int) -> None:
        self.coefficients, self.m, self.h = coefficients, m, h
        gf = self._gf = field(COEFFICIENT_BITS)
        self._extension = ExtensionField(coefficients)
        self._xs = np.arange(1, points + 1)
        vandermonde = np.stack([gf.power(self._xs, c) for c in range(coefficients)], axis=1)
        monomials = self._extension.powers_of_x((coefficients - 1) * h ** (m - 1) + 1)
        forms = [gf.dot(vandermonde[:, None], monomials[:: h**i][:coefficients]) for i in range(m)]
        self._forms = np.stack([self._root(form, i) for i, form in enumerate(forms)], axis=1)

    def _root(self, values: Host, i: int) -> Host:
        """The h^i-th root, which is unique in characteristic two."""
        return self._gf.power(values, pow(self.h, -i, self._gf.units)) if i else values

    def encode(self, polynomials: Host) -> Host:
        """(count, D) coefficients to (count, points, m) symbols."""
        symbols = self._gf.dot(polynomials[:, None, None, :], self._forms)
        for i in range(1, self.m):
            symbols[..., i] = self._gf.power(symbols[..., i], self.h**i)
        return symbols

    def solve(self, where: Host, symbols: Host) -> Host:
        """The clean-cluster shortcut: f from (count, P, m) symbols that are all correct.

        It needs P·m ≥ D. Wrong symbols give a wrong f, so the caller must re-encode the answer.
        """
        count, size = len(where), self.coefficients
        labels = np.ascontiguousarray(where, np.uint16).view(f"V{2 * where.shape[1]}").ravel()
        _, first, pattern = np.unique(labels, return_index=True, return_inverse=True)
        systems = self._forms[where[first]].reshape(len(first), -1, size)
        rows = systems.shape[1]
        identity = np.broadcast_to(np.eye(rows, dtype=np.uint16), (len(first), rows, rows))
        reduced, _ = self._gf.eliminate(np.concatenate([systems, identity], axis=2), size)
        inverses = reduced[:, :size, size:]
        linear = np.stack([self._root(symbols[..., i], i) for i in range(self.m)], axis=2)
        return self._gf.dot(inverses[pattern], linear.reshape(count, 1, rows))

    def monomials(self, count: int) -> list[tuple[int, int, int]]:
        """The `count` lightest monomials x^a · Π y_i^(e_i), e_i < h, as (weight, j, a).

        The weight a + (D - 1)·Σ e_i bounds the degree in x once a codeword is put in for y, and
        j = Σ e_i·h^i is the power of z that the monomial becomes in Q*.
        """
        weights = [(self.coefficients - 1) * sum(self._digits(j)) for j in range(self.h**self.m)]
        terms = itertools.product(enumerate(weights), range(count))
        return sorted((weight + a, j, a) for (j, weight), a in terms)[:count]

    def _digits(self, j: int) -> list[int]:
        return [j // self.h**i % self.h for i in range(self.m)]

    def list_decode(self, where: Host, symbols: Host) -> list[Host]:
        """List-decode a stack of clusters of P points each: (count, P) and (count, P, m).

        Each cluster's list, a (roots, D) array, holds every f that agrees with more of its points
        than the weight of `monomials(P + 1)[-1]`, whatever the other points are.
        """
        gf, (count, size) = self._gf, where.shape
        terms = self.monomials(size + 1)

        # 1. Interpolate: P + 1 monomials are dependent on P points. The first dependency is the Q
        #    of least weight. E(x) cannot divide it: Q / E would vanish on the same points.
        matrices = np.ones((count, size, size + 1), np.uint16)
        bases = [self._xs[where], *np.moveaxis(symbols, 2, 0)]
        for column, (_, j, a) in enumerate(terms):
            for base, exponent in zip(bases, [a, *self._digits(j)], strict=True):
                if exponent:
                    matrices[..., column] = gf.multiply(
                        matrices[..., column], gf.power(base, exponent)
                    )
        reduced, pivots = gf.eliminate(matrices, size)
        q = np.pad(reduced[np.arange(count), :, pivots], ((0, 0), (0, 1)))
        q[np.arange(count), pivots] = 1

        # 2. Reduce modulo E and put z^(h^i) for y_i: Q*(z) has coefficients in F[x] / E.
        powers = self._extension.powers_of_x(size + 1)
        q_star = np.zeros((count, self.h**self.m, self.coefficients), np.uint16)
        for column, (_, j, a) in enumerate(terms):
            q_star[:, j] ^= gf.multiply(q[:, column, None], powers[a])

        # 3. Factor: every f with enough agreement is a root of Q*.
        return [self._extension.roots(polynomial) for polynomial in q_star]


@functools.lru_cache(maxsize=32)
def parvaresh_vardy(coefficients: int, m: int, h: int, points: int) -> ParvareshVardy:
    """A shared instance of the code."""
    return ParvareshVardy(coefficients, m, h, points)
