// One thread's totals of whole weights, for one block of word cells.
//
// Entries go first into tables of narrow lanes, where a cell is a few vector adds and a table stays
// in cache. A lane holds the weight of the cell's entries that were minus there, and the cell's
// mass the weight of all. So no lane can wrap: the cell is emptied into 64-bit lanes before its
// mass would. A weight that is too large for the narrow lanes goes straight to those.
#pragma once
#include "../../lean/words.cuh"
#include "../common/parallel.h"
#include "adders.h"

namespace gs::cpu {

// How a feed and its staging tables are sized.
struct FeedSizes {
  size_t tile;     // the most entries that go through one table together
  int cache_bits;  // the slots of the cache that combines repeats, as a power of two
  int least_lane;  // bytes in a narrow lane
  int most_lane;
  bool kept;  // between calls. Then all memory is taken at the start, so that no step can fail.
  std::string simd;

  // Whether the caller flushes before 32 bits can fill, so that wide lanes are hardly ever needed.
  bool narrow_only() const { return least_lane == 4; }
  Pages pages() const { return kept ? Pages::SMALL : Pages::HUGE_IF_LARGE; }
};

class Staging {
 public:
  Staging(const Words& w, const FeedSizes& sizes)
      : w_(w),
        limits_(sizes),
        simd_(sizes.simd),
        spilt_(WORD_TABLES * size_t(w.b2)),
        sizes_(new u32[sizes.tile]),
        minus_(new int[sizes.tile]) {
    with_table(w, [&](auto kind) { choose<Locate<GS_TABLE(kind)>>(locate_, simd_); });
    choose<Narrowed>(narrowed_, simd_);
    choose<AddWide>(add_wide_, simd_);
    if (sizes.kept) allocate(sizes.most_lane);
    if (!sizes.narrow_only()) allocate_wide();
  }

  // Without `weights`, each is 1. The first entries decide how narrow the lanes are.
  void add(const u64* keys, const i64* weights, size_t count) {
    if (count && !pour_) begin(weights ? lane_bytes(weights, count) : 1);
    for (size_t start = 0; start < count; start += limits_.tile) {
      add_tile(keys + start * w_.key_limbs(), weights ? weights + start : nullptr,
               std::min(limits_.tile, count - start));
    }
  }

  // After the last entries.
  void settle() {
    for (size_t i = 0; i < waiting_; ++i) pour_(full_[i].lanes, full_[i].mass, wide(full_[i].cell));
    waiting_ = 0;
  }

  // Adds a cell's lanes to `totals`, unless it has taken nothing.
  bool add_cell_to(size_t cell, i64* totals) {
    if (!pour_) return false;
    u32 mass = 0;
    std::memcpy(&mass, masses_.data() + cell * bytes_, bytes_);
    if (mass) pour_(narrow_.data() + cell * w_.lanes * bytes_, mass, totals);
    for (int l = 0; spilt_[cell] && l < w_.lanes; ++l)
      totals[l] = gs::add(totals[l], wide_[cell * w_.lanes + l]);
    return mass || spilt_[cell];
  }

 private:
  static constexpr size_t STRETCH = 512, AHEAD = 16;

  // Some entries' cells in one table, and their words with the sign of their weights.
  struct Located {
    alignas(64) u32 cells[STRETCH + AHEAD] = {};
    alignas(64) u64 words[2 * STRETCH];
  };

  // The largest weight that lanes of so many bytes take. Beyond it, cells would be emptied too
  // often to gain.
  static u32 largest(int bytes) { return ~0u >> (35 - 8 * bytes); }

  // The narrowest lanes that take most of these weights.
  static int lane_bytes(const i64* weights, size_t count) {
    constexpr size_t SAMPLE = 256;
    double spills[2] = {};
    for (size_t i = 0; i < SAMPLE; ++i) {
      for (int j = 0; j < 2; ++j)
        spills[j] +=
            lesser(1.0, magnitude(double(weights[mix64(i) % count])) / (largest(j + 1) + 1) / 2);
    }
    return spills[0] < SAMPLE / 10 ? 1 : spills[1] < SAMPLE / 5 ? 2 : 4;
  }

  void allocate(int bytes) {
    narrow_ = Aligned<u8>(w_.row(WORD_TABLES, 0) * bytes, false, limits_.pages());
    masses_ = Aligned<u8>(spilt_.size() * bytes, false, limits_.pages());
  }

  __attribute__((noinline)) void allocate_wide() {
    wide_ = Aligned<i64>(w_.row(WORD_TABLES, 0), false, limits_.pages());
    has_wide_ = true;
  }

  void begin(int wanted) {
    const int bytes = std::clamp(wanted, limits_.least_lane, limits_.most_lane);
    bytes_ = bytes;
    largest_ = limits_.narrow_only() ? ~0u : largest(bytes);
    ones_ = bytes == 1 ? ONES<u8> : bytes == 2 ? ONES<u16> : 1;
    if (!limits_.kept) allocate(bytes);
    std::memset(narrow_.data(), 0, w_.row(WORD_TABLES, 0) * bytes);
    std::memset(masses_.data(), 0, spilt_.size() * bytes);
    with_table(w_, [&](auto kind) {
      constexpr int LANES = decltype(kind)::Table::LANES;
      bytes == 1 ? use<LANES, u8>() : bytes == 2 ? use<LANES, u16>() : use<LANES, u32>();
    });
  }

  void add_tile(const u64* keys, const i64* weights, size_t count) {
    u64 found = 0;
    if (weights)
      narrowed_(weights, count, largest_, ones_, sizes_.get(), minus_.get(), &found);
    else if (!add_ones_)
      std::fill_n(sizes_.get(), count, ones_);
    Located at;
    for (int t = 0; t < WORD_TABLES; ++t) {
      for (size_t start = 0; start < count; start += STRETCH) {
        const size_t part = std::min(STRETCH, count - start), first = size_t(t) * w_.b2;
        locate_(&w_, t, keys + start * w_.key_limbs(), found >> 63 ? &minus_[start] : nullptr, part,
                &at);
        (weights || !add_ones_ ? add_weighted_ : add_ones_)(this, first, &at, &sizes_[start], part);
        if (found << 1 >> 1 > largest_)
          add_wide_(this, first, &at, weights + start, &sizes_[start], part);
      }
    }
  }

  // The weights' sizes in every lane of a u32, or 0 for one that is too large; and their signs.
  // `found` gets the bits of all the sizes, under a top bit that says whether any weight is
  // negative.
  struct Narrowed {
    template <class>
    static void run(const i64* __restrict weights, size_t count, u32 largest, u32 ones,
                    u32* __restrict sizes, int* __restrict minus, u64* found) {
      u64 all = 0;
      for (size_t i = 0; i < count; ++i) {
        const u64 sign = 0 - u64(weights[i] < 0), size = (u64(weights[i]) ^ sign) - sign;
        sizes[i] = u32(size & ~u64(largest) ? 0 : size) * ones, minus[i] = int(sign);
        all |= size | size >> 1 | sign << 63;
      }
      *found = all;
    }
  };

  template <class Table>
  struct Locate {
    template <class>
    static void run(const Words* w, int t, const u64* __restrict keys, const int* __restrict minus,
                    size_t count, Located* at) {
      using Part = typename Table::Part;
      const Table table(*w, t);
      u32* __restrict cells = at->cells;
      Part* __restrict words = reinterpret_cast<Part*>(at->words);
      if (table.b2 <= NARROW_CELLS) {
        for (size_t i = 0; i < count; ++i)
          cells[i] =
              table.template locate<true>(keys + i * Table::KEY_LIMBS, words + i * Table::PARTS);
      } else {
        for (size_t i = 0; i < count; ++i)
          cells[i] = table.locate(keys + i * Table::KEY_LIMBS, words + i * Table::PARTS);
      }
      for (size_t i = 0; minus && i < count; ++i) {
        for (int part = 0; part < Table::PARTS; ++part)
          words[i * Table::PARTS + part] ^= Part(i64(minus[i]));
      }
    }
  };

  GS_INLINE static u32 quarter(const Located* at, size_t number) {
    u32 word;
    std::memcpy(&word, reinterpret_cast<const u8*>(at->words) + 4 * number, 4);
    return word;
  }

  template <int LANES, class Narrow, bool UNIT>
  struct Add {
    template <class Adder>
    static void run(Staging* self, size_t first, const Located* at, const u32* sizes,
                    size_t count) {
      constexpr size_t BYTES = LANES * sizeof(Narrow);
      u8* lanes = self->narrow_.data() + first * BYTES;
      Narrow* masses = reinterpret_cast<Narrow*>(self->masses_.data()) + first;
      asm("" : "+r"(lanes), "+r"(masses));  // or the compiler redoes these sums for each entry
      const auto add = [&](size_t i, size_t cell) GS_LAMBDA {
        for (size_t byte = 0; BYTES > 64 && byte < BYTES; byte += 64)
          __builtin_prefetch(lanes + size_t(at->cells[i + AHEAD]) * BYTES + byte, 1);
        const Narrow size = UNIT ? 1
                                 : Narrow(static_cast<const volatile u32*>(
                                       sizes)[i]);  // or it is copied into a vector
        if (__builtin_expect(__builtin_add_overflow(masses[cell], size, masses + cell), 0))
          self->spill<LANES, Narrow>(first + cell, size);
#pragma GCC unroll 4
        for (size_t q = 0; q < LANES / 32; ++q) {
          Adder::template add<UNIT>(reinterpret_cast<Narrow*>(lanes + cell * BYTES) + 32 * q,
                                    quarter(at, i * (LANES / 32) + q), UNIT ? 1 : sizes[i]);
        }
      };
      in_groups(at->cells, count, add);
    }
  };

  // Empties a cell whose mass has just wrapped, on taking `size`. Its lanes wait until the wide
  // ones are in cache.
  template <int LANES, class Narrow>
  __attribute__((noinline)) void spill(size_t cell, Narrow size) {
    if (waiting_ == std::size(full_)) settle();
    Narrow &mass = reinterpret_cast<Narrow*>(masses_.data())[cell], *const lanes =
                                                                        reinterpret_cast<Narrow*>(
                                                                            narrow_.data()) +
                                                                        cell * LANES;
    Full& full = full_[waiting_++];
    full.cell = cell, full.mass = Narrow(mass - size), mass = size;
    std::memcpy(full.lanes, lanes, LANES * sizeof(Narrow)),
        std::memset(lanes, 0, LANES * sizeof(Narrow));
    fetch_wide(cell);
  }

  template <int LANES, class Narrow>
  struct Pour {
    template <class Adder>
    static void run(const u8* lanes, u32 mass, i64* totals) {
      GS_ACROSS_LANES
      for (int l = 0; l < LANES; l += 32)
        Adder::pour(reinterpret_cast<const Narrow*>(lanes) + l, mass, totals + l);
    }
  };

  // The entries that `Narrowed` left out.
  struct AddWide {
    template <class>
    static void run(Staging* self, size_t first, const Located* at, const i64* weights,
                    const u32* sizes, size_t count) {
      u32 left[STRETCH], used = 0;
      for (size_t start = 0; start < count; start += 32) {
        u32 bits = 0;
        for (u32 i = 0; i < lesser<size_t>(32, count - start); ++i)
          bits |= u32(!sizes[start + i]) << i;
        each_bit(bits, [&](size_t i) {
          if (weights[start + i]) left[used++] = u32(start + i);
        });
      }
      const int quarters = self->w_.lanes / 32;
      for (u32 j = 0, fetched = 0; j < used; ++j) {
        for (; fetched < lesser(used, j + 8); ++fetched)
          self->fetch_wide(first + at->cells[left[fetched]]);
        const i64 size = flip(weights[left[j]], weights[left[j]] < 0);
        i64* __restrict lanes = self->wide(first + at->cells[left[j]]);
        for (int q = 0; q < quarters; ++q, lanes += 32) {
          const u64 word = quarter(at, left[j] * quarters + q);
          GS_ACROSS_LANES
          for (u64 l = 0; l < 32; ++l) lanes[l] = gs::add(lanes[l], flip(size, word >> l & 1));
        }
      }
    }
  };

  template <int LANES, class Narrow>
  void use() {
    choose<Add<LANES, Narrow, false>>(add_weighted_, simd_),
        choose<Pour<LANES, Narrow>>(pour_, simd_);
    if constexpr (sizeof(Narrow) == 1) choose<Add<LANES, u8, true>>(add_ones_, simd_);
  }

  GS_INLINE void fetch_wide(size_t cell) const {
    if (!has_wide_) return;
    for (int l = 0; l <= w_.lanes; l += 8)
      __builtin_prefetch(wide_.data() + cell * w_.lanes + l, 1);
  }

  // A cell's 64-bit lanes. They are zeroed on first use, as most may never be used.
  GS_INLINE i64* wide(size_t cell) {
    if (!spilt_[cell]) {
      if (!has_wide_) allocate_wide();
      spilt_[cell] = 1;
      std::fill_n(&wide_[cell * w_.lanes], w_.lanes, 0);
    }
    return &wide_[cell * w_.lanes];
  }

  struct Full {
    alignas(64) u8 lanes[4 * WideTable::LANES];
    size_t cell;
    u32 mass;
  } full_[16];
  size_t waiting_ = 0;
  Words w_;
  FeedSizes limits_;
  std::string simd_;
  u32 bytes_ = 0, largest_ = 0, ones_ = 0;
  Aligned<u8> narrow_{0}, masses_{0};
  Aligned<i64> wide_{0};
  bool has_wide_ = false;
  std::vector<u8> spilt_;
  std::unique_ptr<u32[]> sizes_;
  std::unique_ptr<int[]> minus_;
  void (*narrowed_)(const i64*, size_t, u32, u32, u32*, int*, u64*);
  void (*locate_)(const Words*, int, const u64*, const int*, size_t, Located*);
  void (*add_weighted_)(Staging*, size_t, const Located*, const u32*, size_t) = nullptr;
  decltype(add_weighted_) add_ones_ = nullptr;  // for lanes of one byte
  void (*add_wide_)(Staging*, size_t, const Located*, const i64*, const u32*, size_t);
  void (*pour_)(const u8*, u32, i64*) = nullptr;
};

}  // namespace gs::cpu
