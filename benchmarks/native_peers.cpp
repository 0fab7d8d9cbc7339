// The compiled peers, each as one loop over a whole array.
#include <cstdint>
#include <cstring>
#include <string>
#include <vector>

#include "frequent_items_sketch.hpp"

using Numbers = datasketches::frequent_items_sketch<uint64_t>;
using Strings = datasketches::frequent_items_sketch<std::string>;

// Returns how many keys it keeps. With `found`, also writes them and their estimates.
extern "C" size_t frequent_numbers(int log_slots, const uint64_t* keys, size_t count, uint64_t* found,
                                   double* estimates) {
  Numbers sketch(log_slots);
  for (size_t i = 0; i < count; ++i) sketch.update(keys[i]);
  if (!found) return sketch.get_num_active_items();
  const auto rows = sketch.get_frequent_items(datasketches::NO_FALSE_NEGATIVES, 0);
  for (const auto& row : rows) *found++ = row.get_item(), *estimates++ = double(row.get_estimate());
  return rows.size();
}

// Arrow's layout. One string is reused, so only a key that is kept costs an allocation.
extern "C" size_t frequent_strings(const int32_t* offsets, const char* data, size_t count) {
  Strings sketch(14);
  std::string key;
  for (size_t i = 0; i < count; ++i) {
    key.assign(data + offsets[i], offsets[i + 1] - offsets[i]);
    sketch.update(key);
  }
  return sketch.get_num_active_items();
}

// Five rows of 2^15 with multiply-shift hashing: the least that a linear sketch can cost.
extern "C" size_t count_sketch(const uint64_t* factors, const uint64_t* keys, size_t count, double* rows) {
  constexpr size_t TILE = 1 << 14;
  for (size_t start = 0; start < count; start += TILE) {
    for (int row = 0; row < 5; ++row) {
      for (size_t i = start; i < count && i < start + TILE; ++i) {
        const uint64_t hash = keys[i] * factors[row];
        rows[(row << 15) + (hash >> 48 & 0x7FFF)] += double((int64_t(hash) >> 63) | 1);
      }
    }
  }
  return count;
}
