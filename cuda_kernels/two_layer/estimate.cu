// Algorithm 1 for a list of candidates: an estimate from each cell, then each key's median.
#include "decoding.cuh"
#include "../common/device.cuh"

using namespace gs;

// Takes the output of encode_nodes. `estimates` is (count, d1 * d2), and `votes` is (count, 2).
GS_KERNEL cell_estimates(const u64* __restrict__ descriptor, const Measurement* __restrict__ y,
                         const u32* __restrict__ places, const u64* __restrict__ codewords,
                         const Amount* __restrict__ bias, u64 count,
                         double* __restrict__ estimates, int* votes) {
  const Stage s(descriptor);
  GS_FOR_THREADS(node, count * s.d1) {
    const u64 key = node / s.d1;
    Votes own;
    for (int j = 0; j < s.d2; ++j) {
      const u32 symbol = byte_of(codewords + node * s.codeword_limbs(), j);
      const Entry entry(s, int(node % s.d1), j, places[node], symbol);
      const Measurement* cell = y + entry.row;
      estimates[node * s.d2 + j] =
          s.lanes == 8   ? cell_estimate<8>(cell, entry.pattern, bias[key], own)
          : s.lanes == 2 ? cell_estimate<2>(cell, entry.pattern, bias[key], own)
                         : cell_estimate<1>(cell, entry.pattern, bias[key], own);
    }
    atomicAdd(votes + 2 * key, own.positive);
    atomicAdd(votes + 2 * key + 1, own.negative);
  }
}

// A thread finds one estimate's place in its row by counting. `middles` is (count, 2): the lower
// and the upper median.
GS_KERNEL candidate_medians(const double* __restrict__ estimates, int width, u64 count,
                            double* __restrict__ middles) {
  GS_FOR_THREADS(i, count * width) {
    const u64 key = i / width;
    const double *row = estimates + key * width, own = estimates[i];
    const int column = int(i % width);
    int place = 0;
    for (int j = 0; j < width; ++j) place += row[j] < own || (row[j] == own && j < column);
    if (place == (width - 1) / 2) middles[2 * key] = own;
    if (place == width / 2) middles[2 * key + 1] = own;
  }
}
