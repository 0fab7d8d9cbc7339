// Spelling out long keys by belief propagation. gpu_sparse/_schemes/lean/body.py explains it, and passes the same
// messages in NumPy, all at once. Here keys take turns, the largest first, and each sees what those before it
// have found. That needs far fewer sweeps.
#pragma once
#include "../../lean/words.cuh"
#include "../common/parallel.h"
#include "../common/signs.h"

namespace gs::cpu {

template <class T> class Speller {
 public:
  // The keys come by falling size. `y` is the body's residual, from which each is subtracted once it is confirmed.
  Speller(const Words& w, T* y, const u64* salts, const u64* prints, const T* values, size_t count)
      : y_(y), salts_(salts), cells_(WORD_TABLES * size_t(w.b2), false), units_(WORD_TABLES * size_t(w.b2)) {
    for (size_t i = 0; i < count; ++i) {
      const u64 length = prints[i] % (1 << LENGTH_BITS);
      keys_.push_back({i, chunks_.size(), chunks_.size() + (length + 7) / 8, prints[i], values[i]});
      for (u64 j = 0; 8 * j < length; ++j) {
        Chunk& chunk = chunks_.emplace_back();
        const u64 entry[] = {chunk_label(prints[i], j), 0};
        chunk.bytes = int(lesser<u64>(8, length - 8 * j));
        for (int t = 0; t < WORD_TABLES; ++t) chunk.cells[t] = t * w.b2 + BodyTable(w, t).locate(entry, chunk.masks + t);
      }
    }
    means_ = Aligned<Means>(chunks_.size());
  }

  size_t chunks() const { return chunks_.size(); }

  // Goes on while keys are being confirmed. After `budget` turns of a chunk, only the first `wanted` count.
  void run(size_t wanted, size_t budget, u64* found, bool* spelled) {
    size_t turns = 0, missing = wanted = lesser(wanted, keys_.size());
    for (int sweep = 1, idle = 0; !keys_.empty() && idle < PATIENCE && sweep <= MOST_SWEEPS; ++sweep) {
      for (size_t i = 0; i < keys_.size(); ++i) fetch(i + 2, true), gather(keys_[i], sweep);
      const size_t counted = turns < budget ? keys_.size() : missing;
      const bool all_count = turns < budget;
      size_t left = 0;
      for (size_t i = 0; i < keys_.size(); ++i) {
        const Key key = keys_[i];
        if (turns >= budget && !missing) return;
        fetch(i + 1, false), turns += key.stop - key.start;
        if ((spelled[key.number] = take_turn(key, found))) subtract(key, found), missing -= key.number < wanted;
        else keys_[left++] = key;
      }
      // A flat signal starts slowly, but the last few keys of a skewed one are seldom worth the wait.
      const size_t confirmed = counted - (all_count ? left : missing);
      idle = TRICKLE * confirmed > (all_count ? counted : wanted) ? 0 : idle + (all_count || 2 * missing > wanted ? 1 : 2);
      keys_.resize(left);
    }
  }

 private:
  static constexpr int LANES = 64, PATIENCE = 6, MOST_SWEEPS = 100, TRICKLE = 1000, FLIPS = 8;
  static constexpr float FAINT = 1e-6f, DAMPING = 0.1f, ONE = 32767;
  struct Key {
    size_t number, start, stop;  // its place among the keys, and its chunks
    u64 print;
    T value;
  };
  struct Chunk {
    u64 masks[WORD_TABLES];
    u32 cells[WORD_TABLES];
    int bytes;
  };
  // What a chunk tells each of its cells: the sign that it expects to have in each lane, in units of ONE.
  struct Means {
    short of[WORD_TABLES][LANES];
  };
  // Each lane less what is expected of it, and the variance of that. A cell has units of its own, so that floats
  // serve values of any spread.
  struct Cell {
    float left[LANES], doubt[LANES];
  };
  struct Unit {
    double size;
    int sweep;
  };
  struct Doubt {
    float size;
    u32 chunk, lane;
  };

  GS_INLINE float own(const Key& key, u32 cell) const { return float(double(key.value) / units_[cell].size); }
  GS_INLINE static const float* signs(u64 word, int first) { return SIGNS<float>.signs[word >> first & 0xFF]; }

  GS_INLINE void fetch(size_t i, bool residual) const {
    for (size_t c = i < keys_.size() ? keys_[i].start : 0; i < keys_.size() && c < lesser(keys_[i].stop, keys_[i].start + 4); ++c) {
      for (const u32 cell : chunks_[c].cells) {
        for (int l = 0; l < LANES; l += 8) __builtin_prefetch(cells_[cell].left + 2 * l, 1);
        for (int l = 0; residual && l < LANES; l += 8) __builtin_prefetch(y_ + size_t(cell) * LANES + l);
      }
    }
  }

  // Adds what a key tells its cells to them, or with a `weight` of -1 takes it out.
  GS_INLINE void tell(Cell& cell, const short* __restrict means, float amount, float weight) {
    for (int l = 0; l < LANES; ++l) {
      const float mean = amount / ONE * means[l];
      cell.left[l] -= weight * mean, cell.doubt[l] += weight * (amount * amount - mean * mean);
    }
  }

  // Cells begin each sweep afresh from the residual, in the units of their largest key.
  GS_CLONES void gather(const Key& key, int sweep) {
    for (size_t c = key.start; c < key.stop; ++c) {
      for (int t = 0; t < WORD_TABLES; ++t) {
        const u32 at = chunks_[c].cells[t];
        const T* __restrict lanes = y_ + size_t(at) * LANES;
        Cell& cell = cells_[at];
        if (units_[at].sweep != sweep) {
          units_[at] = {greater(greater(magnitude(double(key.value)), cell_size(lanes, LANES)), 0x1p-1000), sweep};
          const double scale = 1 / units_[at].size;
          for (int l = 0; l < LANES; ++l) cell.left[l] = float(double(lanes[l]) * scale), cell.doubt[l] = 0;
        }
        tell(cell, means_[c].of[t], own(key, at), 1);
      }
    }
  }

  template <class Term> GS_INLINE static float mean_of(const Term& term) {
    float sums[8] = {};
    for (int first = 0; first < LANES; first += 8) {
      GS_ACROSS_LANES
      for (int l = 0; l < 8; ++l) sums[l] += term(first + l);
    }
    return lane_mean<8>(sums) / (LANES / 8);
  }

  // Renews a key's beliefs, and says whether its bytes now hash to its fingerprint.
  GS_CLONES bool take_turn(const Key& key, u64* found) {
    Doubt doubts[64];
    size_t doubtful = 0;
    for (size_t c = key.start; c < key.stop; ++c) {
      const Chunk chunk = chunks_[c];
      alignas(64) float says[WORD_TABLES][LANES], masks[WORD_TABLES][LANES], beliefs[LANES];  // half a log-likelihood ratio
      for (int l = 0; l < LANES; ++l) beliefs[l] = l >= 8 * chunk.bytes ? 1e9f : 0;  // padding is zeros, which are plus
      for (int t = 0; t < WORD_TABLES; ++t) {
        Cell& cell = cells_[chunk.cells[t]];
        const float amount = own(key, chunk.cells[t]), doubt = mean_of([&](int l) { return cell.doubt[l]; });
        const float noise = greater(mean_of([&](int l) { return cell.left[l] * cell.left[l]; }) - doubt, FAINT + magnitude(doubt) / 20);
        tell(cell, means_[c].of[t], amount, -1);
        for (int first = 0; first < LANES; first += 8) std::memcpy(masks[t] + first, signs(chunk.masks[t], first), 8 * sizeof(float));
        for (int l = 0; l < LANES; ++l) beliefs[l] += says[t][l] = amount * masks[t][l] * cell.left[l] / (magnitude(cell.doubt[l]) + noise);
      }
      for (int t = 0; t < WORD_TABLES; ++t) {
        short* __restrict means = means_[c].of[t];
        for (int l = 0; l < LANES; ++l) {
          const float all = beliefs[l] - says[t][l], x = bits_as<float>(lesser(bits_as<u32>(magnitude(all)), bits_as<u32>(3.0f)) | (bits_as<u32>(all) & 1u << 31));
          const float tanh = x * (27 + x * x) / (27 + 9 * x * x);  // to within 0.03
          means[l] = short(int(DAMPING * means[l] + (1 - DAMPING) * ONE * masks[t][l] * tanh));
        }
        tell(cells_[chunk.cells[t]], means, own(key, chunk.cells[t]), 1);
      }
      u32 minus[2] = {}, weak[2] = {};
      for (int h = 0; h < 2; ++h) {
        GS_ACROSS_LANES
        for (u32 l = 0; l < 32; ++l) minus[h] |= u32(beliefs[32 * h + l] < 0) << l, weak[h] |= u32(magnitude(beliefs[32 * h + l]) < 2) << l;
      }
      found[c] = (u64(minus[1]) << 32 | minus[0]) & ~0ull >> (64 - 8 * chunk.bytes);
      const u64 lanes = u64(weak[1]) << 32 | weak[0];
      if (doubtful + __builtin_popcountll(lanes) > std::size(doubts)) doubtful = ~0u;
      else each_bit(lanes, [&](size_t l) { doubts[doubtful++] = {magnitude(beliefs[l]), u32(c - key.start), u32(l)}; });
    }
    return confirm(key, found + key.start, doubts, doubtful > std::size(doubts) ? 0 : doubtful);
  }

  // Tries each subset of the least certain bits, in a Gray code: one flip a step.
  bool confirm(const Key& key, u64* chunks, Doubt* doubts, size_t count) const {
    const size_t flips = lesser<size_t>(FLIPS, count);
    std::partial_sort(doubts, doubts + flips, doubts + count, [](const Doubt& a, const Doubt& b) { return a.size < b.size; });
    u64 terms = 0;
    for (size_t j = 0; j < key.stop - key.start; ++j) terms += chunk_term(salts_, chunks[j], j);
    for (u32 step = 1; fingerprint(salts_, terms, key.print % (1 << LENGTH_BITS)) != key.print; ++step) {
      if (step >> flips) return false;
      const Doubt& bit = doubts[trailing_zeros(step)];
      terms -= chunk_term(salts_, chunks[bit.chunk], bit.chunk);
      terms += chunk_term(salts_, chunks[bit.chunk] ^= u64(1) << bit.lane, bit.chunk);
    }
    return true;
  }

  GS_CLONES void subtract(const Key& key, const u64* found) {
    for (size_t c = key.start; c < key.stop; ++c) {
      for (int t = 0; t < WORD_TABLES; ++t) {
        const u32 at = chunks_[c].cells[t];
        const u64 word = found[c] ^ chunks_[c].masks[t];
        const float amount = own(key, at);
        const T value = key.value;
        T* __restrict lanes = y_ + size_t(at) * LANES;
        float* __restrict left = cells_[at].left;
        tell(cells_[at], means_[c].of[t], amount, -1);
        for (u64 l = 0; l < LANES; ++l) lanes[l] = add(lanes[l], flip(value, ~word >> l & 1));
        for (int first = 0; first < LANES; first += 8) {
          GS_ACROSS_LANES
          for (int l = 0; l < 8; ++l) left[first + l] -= amount * signs(word, first)[l];
        }
      }
    }
  }

  T* y_;
  const u64* salts_;
  std::vector<Key> keys_;  // those that are not yet confirmed
  std::vector<Chunk> chunks_;
  Aligned<Means> means_{0};
  Aligned<Cell> cells_;
  std::vector<Unit> units_;
};

}  // namespace gs::cpu
