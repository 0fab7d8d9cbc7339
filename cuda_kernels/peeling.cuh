// What a step of peeling does with one key, on the CPU and on a GPU.
// gpu_sparse/_word_cells/reference.py states both parts in NumPy.
#pragma once
#include "words.cuh"

namespace gs {

// `y` is the residual's head. `evidence` has a cell's bits of it, by the lanes that agree with a key
// and then by those that disagree. A key needs `bits` of it beyond its word's own.
template <class T> struct Peeling {
  Words w;
  const T* y;
  const double* evidence;
  double bits;

  // What the residual holds of key i; nothing, if it is not `known` and has too little evidence.
  GS_INLINE T amount(const u64* keys, u64 i, bool known, bool whole) const {
    constexpr double LARGEST = 0x1p63 - 1024;  // as `point_estimates` rounds
    T total = 0;
    GS_SHORT_LOOP
    for (int pass = 0; pass < 2; ++pass) {  // the second fetches the low bits of a huge integer
      double value;
      if (!weigh(keys, i, flip(total, 1), value) && !pass && !known) break;
      total = add(total, T(whole ? greater(-LARGEST, lesser(LARGEST, nearest_whole(value))) : value));
      if (!whole || magnitude(value) < 0x1p46) break;
    }
    return total;
  }

  // Whether a key of the approximation holds up, with its value put back in the residual.
  GS_INLINE bool holds(const u64* keys, u64 i, T value, double floor) const {
    double estimate;
    return magnitude(double(value)) > floor && weigh(keys, i, value, estimate);
  }

  GS_INLINE bool weigh(const u64* keys, u64 i, T bias, double& value) const {
    int votes[2 * WORD_TABLES];
    const int minus = (value = weigh_any(w, y, keys + i * w.key_limbs(), bias, votes)) < 0;
    double found = 0;
    for (int t = 0; t < WORD_TABLES; ++t) found += evidence[votes[2 * t + minus] * (w.lanes + 1) + votes[2 * t + 1 - minus]];
    return found - w.lanes >= bits;
  }
};

}  // namespace gs
