"""Earlier sparse recovery systems from the paper's Table 1, in plain NumPy and SciPy.

Each has `rows`, `update_cost` (rows touched by one key), `measure(x)` and `decode(y)`, which
returns a dense estimate. They follow the published outlines and are not tuned.
"""

import math

import numpy as np
import scipy.optimize
import scipy.sparse


def keep_largest(x, count):
    result = np.zeros_like(x)
    top = np.argsort(-abs(x), kind="stable")[:count]
    result[top] = x[top]
    return result


class _Hashed:
    """The adjacency matrix of a random left-regular bipartite graph, held as a table."""

    def __init__(self, n, k, rows, degree=8, seed=0):
        width = max(1, rows // degree)
        cells = np.random.default_rng(seed).integers(0, width, (n, degree), np.int32)
        self.cells = cells + width * np.arange(degree, dtype=np.int32)
        self.n, self.k, self.rows, self.update_cost = n, k, width * degree, degree

    def measure(self, x):
        keys = np.flatnonzero(x)
        return np.bincount(self.cells[keys].ravel(), x[keys].repeat(self.update_cost), self.rows)

    def matrix(self):
        starts = np.arange(self.n + 1) * self.update_cost
        entries = np.ones(self.cells.size), self.cells.ravel(), starts
        return scipy.sparse.csc_array(entries, shape=(self.rows, self.n))


class LinearProgram(_Hashed):
    """Minimise ‖x‖₁ subject to Φx = y, with HiGHS."""

    def decode(self, y):
        phi = self.matrix()
        both = scipy.sparse.hstack([phi, -phi])
        parts = scipy.optimize.linprog(np.ones(2 * self.n), A_eq=both, b_eq=y).x
        return keep_largest(parts[: self.n] - parts[self.n :], self.k)


class OrthogonalMatchingPursuit(_Hashed):
    """k times: take the column that best matches the residual, and refit by least squares."""

    def decode(self, y):
        phi, chosen, residual = self.matrix(), [], y
        for _ in range(self.k):
            chosen.append(abs(phi.T @ residual).argmax())
            columns = phi[:, chosen].toarray()
            values = np.linalg.lstsq(columns, y)[0]
            residual = y - columns @ values
        return np.bincount(chosen, values, self.n)


class ExpanderMatchingPursuit(_Hashed):
    """After Indyk and Ružić (2008): keys with half their cells large get their median."""

    def decode(self, y):
        x, degree = np.zeros(self.n), self.update_cost
        for level in range(self.k.bit_length() + 2):
            residual, sparsity = y - self.measure(x), max(1, self.k >> level)
            large = keep_largest(residual, 2 * sparsity * degree) != 0
            keys = np.flatnonzero(large[self.cells].sum(axis=1) >= degree / 2)
            x[keys] += keep_largest(np.median(residual[self.cells[keys]], axis=1), 2 * sparsity)
        return keep_largest(x, self.k)


class PoratStrauss:
    """After Porat and Strauss (2012): scan √(kN) first-layer buckets, then look up their keys."""

    def __init__(self, n, k, rows, repetitions=3, degree=7, seed=0):
        rng, self.n, self.k = np.random.default_rng(seed), n, k
        buckets = 1 << round(math.log2(n * k) / 2)
        self.tables = [rng.permutation(n).reshape(buckets, -1) for _ in range(repetitions)]
        self.bucket_of = [np.argsort(table.ravel()) // table.shape[1] for table in self.tables]
        share = rows // (repetitions + 1)
        self.layers = [_Hashed(buckets, k, share, degree, seed + 1 + r) for r in range(repetitions)]
        self.estimator = _Hashed(n, k, share, degree, seed)
        self.rows, self.update_cost = (
            (repetitions + 1) * self.estimator.rows,
            (repetitions + 1) * degree,
        )

    def _measure(self, keys, values):
        parts = [
            layer.measure(np.bincount(bucket_of[keys], values, layer.n))
            for layer, bucket_of in zip(self.layers, self.bucket_of, strict=True)
        ]
        cells, degree = self.estimator.cells[keys].ravel(), self.estimator.update_cost
        return np.stack([*parts, np.bincount(cells, values.repeat(degree), self.estimator.rows)])

    def measure(self, x):
        keys = np.flatnonzero(x)
        return self._measure(keys, x[keys])

    def decode(self, y):
        x, residual = np.zeros(self.n), y
        for level in range(self.k.bit_length() + 2):
            count = 2 * max(1, self.k >> level)
            heavy = [
                table[np.argsort(-abs(np.median(part[layer.cells], axis=1)))[:count]]
                for table, layer, part in zip(self.tables, self.layers, residual[:-1], strict=True)
            ]
            keys = np.unique(heavy)
            values = keep_largest(
                np.median(residual[-1][self.estimator.cells[keys]], axis=1), count
            )
            x[keys] += values
            residual = residual - self._measure(keys[values != 0], values[values != 0])
        keys = np.flatnonzero(x)
        x[keys] = keep_largest(x[keys], self.k)
        return x
