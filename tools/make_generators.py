"""Print the table GENERATORS of gpu_sparse/_word_cells.code.py.

Of all g(x) with five terms and a given degree, the best has the fewest light words in the code and
its complement together. MacWilliams' identity counts those from the dual code's weights.
"""

import itertools
import math

import numpy as np


def light_words(length, taps):
    checks, generator = taps[-1], sum(1 << tap for tap in taps)
    columns = [1]
    for _ in range(length - 1):
        columns.append(columns[-1] << 1 ^ generator * (columns[-1] >> checks - 1))
    duals = np.bitwise_count(np.arange(1 << checks)[:, None] & columns) & 1
    weights = duals.sum(axis=1, dtype=int)
    even = np.bincount(weights[weights % 2 == 0], minlength=length + 1).tolist()
    if sum(even) == 1 << checks:  # the complement of a codeword would be a codeword
        return [math.inf]

    def krawtchouk(w, x):
        return sum((-1) ** j * math.comb(x, j) * math.comb(length - x, w - j) for j in range(w + 1))

    return [sum(count * krawtchouk(w, x) for x, count in enumerate(even)) for w in range(1, 6)]


def main():
    for length, checks in itertools.product((32, 64), range(8, 13)):
        choices = [(0, *inner, checks) for inner in itertools.combinations(range(1, checks), 3)]
        best = min(choices, key=lambda taps: light_words(length, taps))
        counts = [count >> checks - 1 for count in light_words(length, best)]
        print(f"    ({length}, {checks}): {best},  # words of weight 1 to 5: {counts}")


if __name__ == "__main__":
    main()
