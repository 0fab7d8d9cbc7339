// Adding up repeated keys, and summarising values, before any cell is touched.
#pragma once
#include <cmath>
#include <limits>
#include <memory>

#include "../../common/hashing.cuh"
#include "parallel.h"

namespace gs::cpu {

// Keys with their values. A stride of zero gives every key the same value.
template <class V> struct Run {
  const u64* keys;
  const V* values;
  size_t count, stride;

  // Up to `most` of them from `start` on, where a key has `limbs` limbs.
  Run part(size_t start, size_t most, int limbs) const {
    return {keys + start * limbs, values + start * stride, std::min(most, count - start), stride};
  }
};

// A direct-mapped cache of running totals. A key that is pushed out goes to the output and may appear
// there again, which linearity allows. LIMBS is the keys' width, or 0 for any. With SPLIT, a total is
// kept as a high and a low part, so that summing loses nothing.
template <int LIMBS, bool SPLIT, class V> class Combiner {
 public:
  Combiner(int limbs, int bits, double grid, Pages pages = Pages::HUGE_IF_LARGE)
      : limbs_(limbs), bits_(bits), grid_(grid), cache_(size_t(limbs + 1 + SPLIT) << bits, true, pages), before_((limbs + 2) * STRETCH) {}

  // Each returns how many keys it wrote, and writes one place past those.
  GS_CLONES size_t take(const Run<V> run, u64* __restrict keys, V* __restrict values) {
    const int limbs = LIMBS ? LIMBS : limbs_, slot_limbs = limbs + 1 + SPLIT, shift = 64 - bits_;
    u64* __restrict const cache = cache_.data();
    size_t used = 0;
    // Slots are found a stretch ahead: with their addresses known, the updates overlap.
    u32 found[2][STRETCH];
    const auto find = [&](size_t start) GS_LAMBDA {
      for (size_t i = start; i < std::min(run.count, start + STRETCH); ++i) {
        u64 hash = 0;
        for (int w = 0; w < limbs; ++w) hash = (hash ^ (hash >> 32) ^ run.keys[i * limbs + w]) * GOLDEN;
        __builtin_prefetch(cache + (found[start / STRETCH % 2][i - start] = u32(hash >> shift) * slot_limbs));
      }
    };
    u64* __restrict const before = before_.data();
    find(0);
    for (size_t start = 0; start < run.count; start += STRETCH) {
      find(start + STRETCH);
      u64 pushed_out = 0;
      in_groups(found[start / STRETCH % 2], std::min(STRETCH, run.count - start), [&](size_t i, size_t at) GS_LAMBDA {
        const u64* key = run.keys + (start + i) * limbs;
        u64 *slot = cache + at, differs = 0;
        for (int w = 0; w < slot_limbs; ++w) before[i * slot_limbs + w] = slot[w];
        for (int w = 0; w < limbs; ++w) differs |= slot[w] ^ key[w], slot[w] = key[w];
        pushed_out |= u64(differs != 0) << i;
        const auto add_to = [&](u64& total, V part) GS_LAMBDA {
          total = bits_as<u64>(add(bits_as<V>(total & (0 - u64(differs == 0))), part));
        };
        const V value = run.values[(start + i) * run.stride], high = SPLIT ? high_part(value, grid_) : value;
        add_to(slot[limbs], high);
        if (SPLIT) add_to(slot[limbs + 1], value - high);
      });
      hits += std::min(STRETCH, run.count - start) - __builtin_popcountll(pushed_out);
      each_bit(pushed_out, [&](size_t i) GS_LAMBDA { used += write(before + i * slot_limbs, keys + used * limbs, values + used); });
    }
    return used;
  }

  // The totals that are left. It must take no more after that.
  size_t drain(u64* keys, V* values) const {
    size_t used = 0;
    for (size_t i = 0; i < size_t(limbs_ + 1 + SPLIT) << bits_; i += limbs_ + 1 + SPLIT) used += write(&cache_[i], keys + used * limbs_, values + used);
    return used;
  }

  size_t hits = 0;  // rows that found their key in the cache

 private:
  static constexpr size_t STRETCH = 64;

  GS_INLINE bool write(const u64* slot, u64* key, V* value) const {
    const int limbs = LIMBS ? LIMBS : limbs_;
    for (int w = 0; w < limbs; ++w) key[w] = slot[w];
    const V total = SPLIT ? add(bits_as<V>(slot[limbs]), bits_as<V>(slot[limbs + 1])) : bits_as<V>(slot[limbs]);
    return bits_as<u64>(*value = total) != 0;
  }

  int limbs_, bits_;
  double grid_;
  Aligned<u64> cache_, before_;
};

// A whole run through a cache of at most `room` limbs.
template <int LIMBS, bool SPLIT, class V>
size_t combine(const Run<V>& run, int limbs, int room, double grid, u64* keys, V* values) {
  int bits = 4;
  while ((size_t(1) << bits) < 4 * run.count && ((limbs + 1 + SPLIT) << (bits + 1)) <= room) ++bits;
  Combiner<LIMBS, SPLIT, V> combiner(limbs, bits, grid);
  const size_t used = combiner.take(run, keys, values);
  return used + combiner.drain(keys + used * limbs, values + used);
}

// Whether stretches taken all along a run have enough repeats for combining to pay.
template <class V> bool repeats_often(const Run<V>& run, int limbs) {
  constexpr size_t STRETCHES = 16, LENGTH = 256;
  if (run.count < 8 * STRETCHES * LENGTH) return true;
  std::vector<u32> seen(4 * STRETCHES * LENGTH);
  size_t repeats = 0;
  for (size_t i = 0; i < STRETCHES * LENGTH; ++i) {
    const size_t at = i / LENGTH * (run.count / STRETCHES) + i % LENGTH;
    const u64 hash = hash_key(run.keys + at * limbs, limbs, 1);
    u32& slot = seen[hash & (seen.size() - 1)];
    repeats += slot == u32(hash >> 32);
    slot = u32(hash >> 32);
  }
  return repeats > STRETCHES * LENGTH / 64;
}

// A bound on how often any one key comes in a run: the fullest of many counters that keys share.
template <class V> size_t most_repeats(const Run<V>& run, int limbs) {
  std::vector<u32> counters(size_t(1) << (run.count < 256 ? 12 : 16));
  u32 most = 0;
  for (size_t i = 0; i < run.count; ++i) {
    most = std::max(most, ++counters[hash_key(run.keys + i * limbs, limbs, 1) & (counters.size() - 1)]);
  }
  return most;
}

// A batch as runs, with repeats combined if there may be any. With a grid, even if they are few.
template <class V> class Batch {
 public:
  Batch(const Run<V>& all, int limbs, int cells, bool repeats, double grid, int threads) {
    // Runs are combined one by one, and their length does not depend on the threads, so neither do
    // the sums. The cache stays in L2, unless a key has so many cells that every repeat counts.
    const bool cheap = cells < 100;
    const size_t length = cheap ? 1 << 18 : 1 << 20;
    const int cache = cheap ? 1 << 17 : 1 << 19;
    if (!repeats) {
      runs.push_back(all);
      return;
    }
    runs.resize((all.count + length - 1) / length);
    const size_t room = all.count + runs.size();  // combine() writes one place past its result
    keys_.reset(new u64[room * limbs]);
    values_.reset(new V[room]);
    parallel(threads, runs.size(), [&](size_t i) {
      const size_t start = i * length;
      const Run<V> run = all.part(start, length, limbs);
      if (!grid && !repeats_often(run, limbs)) return void(runs[i] = run);
      u64* keys = keys_.get() + (start + i) * limbs;
      V* values = values_.get() + start + i;
      const auto sum = grid ? (limbs == 1 ? combine<1, true, V> : combine<0, true, V>)
                            : (limbs == 1 ? combine<1, false, V> : combine<0, false, V>);
      runs[i] = {keys, values, sum(run, limbs, cache, grid, keys, values), 1};
      if (grid) adds += most_repeats(runs[i], limbs);
    });
  }

  std::vector<Run<V>> runs;
  std::atomic<size_t> adds{0};  // with a grid: the most times that one key is in the runs

 private:
  std::unique_ptr<u64[]> keys_;
  std::unique_ptr<V[]> values_;
};

struct Tally {
  double mass, least;
  bool whole;
};

// See Tally in gpu_sparse/_columns/values.py.
template <class V> GS_CLONES Tally tally(const V* values, size_t count) {
  constexpr size_t WIDTH = 16;  // independent sums, which the compiler may vectorise
  double masses[WIDTH] = {};
  u64 least[WIDTH], fractions[WIDTH] = {};
  std::fill_n(least, WIDTH, bits_as<u64>(std::numeric_limits<double>::infinity()) - 1);
  for (size_t start = 0; start < count; start += WIDTH) {
    V padded[WIDTH];
    const V* part = values + start;
    if (start + WIDTH > count) {
      std::fill(std::copy(part, values + count, padded), padded + WIDTH, V(0));
      part = padded;
    }
#pragma GCC unroll 1
    for (size_t i = 0; i < WIDTH; ++i) {
      const double size = std::fabs(double(part[i]));
      masses[i] += size;
      least[i] = lesser(least[i], bits_as<u64>(size) - 1);  // zero wraps to the top
      // Adding 2^52 rounds a smaller number to a whole one, and larger ones are whole already.
      const u64 small = lesser(bits_as<u64>(size), bits_as<u64>(0x1p52));
      fractions[i] |= bits_as<u64>((bits_as<double>(small) + 0x1p52) - 0x1p52) ^ small;
    }
  }
  Tally result{0, bits_as<double>(*std::min_element(least, least + WIDTH) + 1), true};
  for (size_t i = 0; i < WIDTH; ++i) {
    result.mass += masses[i];
    result.whole &= !fractions[i];
  }
  return result;
}

// The same for integers. Where each is below 2^32, integer sums do it much sooner.
GS_CLONES static inline Tally tally_integers(const i64* values, size_t count) {
  u64 mass = 0, all = count;
  u32 least = ~0u;
  for (size_t i = 0; i < count; ++i) {
    const u64 sign = 0 - u64(values[i] < 0), size = (u64(values[i]) ^ sign) - sign;
    mass += size, all |= size, least = lesser(least, u32(size) - 1);
  }
  return all >> 32 || !mass ? tally(values, count) : Tally{double(mass), double(least) + 1, true};
}

}  // namespace gs::cpu
