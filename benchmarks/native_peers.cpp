// The compiled peers, each as one loop over a whole array.
#include <cstdint>
#include <cstring>
#include <string>
#include <vector>

#include "frequent_items_sketch.hpp"

template <class Key, class Hash = std::hash<Key>> using Sketch = datasketches::frequent_items_sketch<Key, uint64_t, Hash>;

// Each of these takes a weight for each key, or none for weights of 1, and returns how many keys it keeps.
template <class Key> Sketch<Key> of_numbers(int log_slots, const Key* keys, const uint64_t* weights, size_t count) {
  Sketch<Key> sketch(log_slots);
  for (size_t i = 0; i < count; ++i) sketch.update(keys[i], weights ? weights[i] : 1);
  return sketch;
}

extern "C" size_t frequent_32(const uint32_t* keys, const uint64_t* weights, size_t count) {
  return of_numbers(14, keys, weights, count).get_num_active_items();
}

extern "C" size_t frequent_64(const uint64_t* keys, const uint64_t* weights, size_t count) {
  return of_numbers(14, keys, weights, count).get_num_active_items();
}

// Writes the keys that it keeps, and their estimates.
extern "C" size_t estimates(int log_slots, const uint64_t* keys, const uint64_t* weights, size_t count, uint64_t* found, double* estimates) {
  const auto sketch = of_numbers(log_slots, keys, weights, count);
  const auto rows = sketch.get_frequent_items(datasketches::NO_FALSE_NEGATIVES, 0);
  for (const auto& row : rows) *found++ = row.get_item(), *estimates++ = double(row.get_estimate());
  return rows.size();
}

// Arrow's layout. One string is reused, so only a key that is kept costs an allocation.
extern "C" size_t frequent_strings(const int32_t* offsets, const char* data, const uint64_t* weights, size_t count) {
  Sketch<std::string> sketch(14);
  std::string key;
  for (size_t i = 0; i < count; ++i) {
    key.assign(data + offsets[i], offsets[i + 1] - offsets[i]);
    sketch.update(key, weights ? weights[i] : 1);
  }
  return sketch.get_num_active_items();
}

// A flow is two integers. The sketch mixes any hash again, so one product is enough.
using Flow = std::pair<uint64_t, uint64_t>;
struct FlowHash {
  size_t operator()(const Flow& flow) const { return flow.first ^ flow.second * 0x9E3779B97F4A7C15ull; }
};

extern "C" size_t frequent_flows(const uint32_t* from, const uint32_t* to, const uint16_t* from_port, const uint16_t* to_port,
                                 const uint8_t* protocol, const uint64_t* weights, size_t count) {
  Sketch<Flow, FlowHash> sketch(14);
  for (size_t i = 0; i < count; ++i) {
    const Flow flow{uint64_t(from[i]) << 32 | to[i], uint64_t(from_port[i]) << 24 | to_port[i] << 8 | protocol[i]};
    sketch.update(flow, weights ? weights[i] : 1);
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
