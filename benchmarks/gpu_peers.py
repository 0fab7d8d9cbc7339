"""What a CuPy user would write in place of this library. Both take device arrays of uint64 keys."""

import numpy as np

ROWS, WIDTH, THREADS = 5, 2**15, 256
KERNEL = """
#define GS_KERNEL extern "C" __global__ void
typedef unsigned long long u64;
GS_KERNEL count_sketch(const u64* factors, const u64* keys, u64 count, double* rows) {
  for (u64 i = blockIdx.x * 256ull + threadIdx.x; i < count; i += gridDim.x * 256ull) {
    for (int row = 0; row < 5; ++row) {
      const u64 hash = keys[i] * factors[row];
      atomicAdd(rows + (row << 15) + (hash >> 48 & 0x7FFF), hash >> 63 ? -1.0 : 1.0);
    }
  }
}
"""


class CountSketch:
    """Five rows with multiply-shift hashing, in one fused kernel. It cannot list keys."""

    def __init__(self, cupy):
        self._cupy = cupy
        self._factors = np.random.default_rng(0).integers(0, 2**64, ROWS, np.uint64) | np.uint64(1)
        self._factors_there = cupy.asarray(self._factors)
        self._kernel = cupy.RawModule(code=KERNEL, options=()).get_function("count_sketch")

    def measure(self, keys):
        rows = self._cupy.zeros(ROWS * WIDTH, np.float64)
        arguments = self._factors_there, keys, np.uint64(len(keys)), rows
        self._kernel((min(-(-len(keys) // THREADS), 4096),), (THREADS,), arguments)
        self._cupy.cuda.get_current_stream().synchronize()
        return rows

    def top(self, rows, candidates, k):
        """The k largest estimates among keys that the caller already knows, on the host."""
        hashes = self._factors[:, None] * candidates
        cells = np.take_along_axis(rows.get().reshape(ROWS, -1), (hashes >> 48) % WIDTH, 1)
        medians = np.median(np.where(hashes >> 63, -cells, cells), axis=0)
        best = np.argsort(-abs(medians))[:k]
        return dict(zip(candidates[best].tolist(), medians[best].tolist(), strict=True))


def sort_and_sum(cupy, keys, k):
    """The exact top k, in memory that grows with the input."""
    unique, counts = cupy.unique(keys, return_counts=True)
    best = cupy.argsort(counts)[-k:]
    return dict(zip(unique[best].get().tolist(), counts[best].get().tolist(), strict=True))
