// Cells that hold a whole word: where an entry goes, and how to read and weigh a key.
// gpu_sparse/_schemes/lean/block.py defines the first, and reference.py beside it the rest.
#pragma once
#include "../common/hashing.cuh"

namespace gs {

[[maybe_unused]] constexpr int WORD_TABLES = 3, TAPS = 5, WEAKEST = 8, LENGTH_BITS = 14;
[[maybe_unused]] constexpr u64 UNGOLDEN = 0xF1DE83E19937733Dull;

// A view of the array that WordBlock.descriptor builds. The body has no code, so no checks.
struct Words {
  int lanes;
  u32 b2;
  int checks, key_bits;
  const u64 *salts, *taps, *columns;

  GS_INLINE explicit Words(const u64* d)
      : lanes(int(d[0])), b2(u32(d[1])), checks(int(d[2])), key_bits(int(d[3])), salts(d + 4),
        taps(salts + WORD_TABLES), columns(taps + (checks ? TAPS : 0)) {}

  GS_INLINE int key_limbs() const { return checks && lanes <= 64 ? 1 : 2; }
  GS_INLINE u64 row(int table, u32 cell) const { return (u64(table) * b2 + cell) * lanes; }
};

// Corrects the signs of some lanes to a codeword, by flipping the least certain, and sets `minus` if it is
// the opposite of one. That is allowed only with EITHER. `scale` brings lanes into float's range.
template <int LANES, bool EITHER, class T>
GS_INLINE bool read_signs(const Words& w, const T* lanes, double scale, double floor, bool coded, u64& word, bool& minus) {
  u32 ranks[LANES];  // a lane's size, with its number in the low bits
  u64 signs = 0, syndrome = 0, opposite = 0, faint = 0;
  GS_WIDE_LOOP
  for (u64 l = 0; l < LANES; ++l) {
    const double lane = double(lanes[l]), size = magnitude(lane);
    const u64 set = u64(lane < 0) ^ (word >> l & 1);
    ranks[l] = (bits_as<u32>(float(size * scale)) & ~63u) | u32(l);
    faint += size <= floor;
    signs |= set << l;
    syndrome ^= w.columns[l] & (0 - set);
    if (EITHER) opposite ^= w.columns[l];
  }
  if (faint > WEAKEST) return false;
  if (coded && syndrome && syndrome != opposite) {
    // Subsets of the weakest lanes go in binary order, as a subset of the last four and of the first four.
    u32 weakest[WEAKEST], halves[2][16], next = 0;
    GS_SHORT_LOOP
    for (int i = 0; i < WEAKEST; ++i) {
      u32 gap = ~0u;
      GS_WIDE_LOOP
      for (int l = 0; l < LANES; ++l) gap = lesser(gap, ranks[l] - next);  // those taken wrap round
      weakest[i] = (next + gap) & 63;
      next += gap + 1;
    }
    for (int h = 0; h < 2; ++h) {
      const u32 a = u32(w.columns[weakest[4 * h]]), b = u32(w.columns[weakest[4 * h + 1]]);
      const u32 c = u32(w.columns[weakest[4 * h + 2]]), d = u32(w.columns[weakest[4 * h + 3]]);
      GS_ACROSS_LANES
      for (u32 s = 0; s < 16; ++s) halves[h][s] = (s & 1 ? a : 0) ^ (s & 2 ? b : 0) ^ (s & 4 ? c : 0) ^ (s & 8 ? d : 0);
    }
    u32 firsts[16], subset = 256;
    for (u32 s = 0; s < 16; ++s) firsts[s] = 256;
    GS_SHORT_LOOP
    for (int high = 15; high >= 0; --high) {
      const u32 left = u32(syndrome) ^ halves[1][high], other = left ^ u32(opposite);
      GS_ACROSS_LANES
      for (u32 s = 0; s < 16; ++s) firsts[s] = ((halves[0][s] == left) | (halves[0][s] == other)) ? 16 * high + s : firsts[s];
    }
    GS_ACROSS_LANES
    for (u32 s = 0; s < 16; ++s) subset = lesser(subset, firsts[s]);
    if (subset == 256) return false;
    syndrome ^= halves[0][subset & 15] ^ halves[1][subset >> 4];
    for (int i = 0; i < WEAKEST; ++i) signs ^= u64(subset >> i & 1) << weakest[i];
  }
  if (EITHER) minus = syndrome != 0;
  word = EITHER && minus ? ~signs : signs;
  return true;
}

// One table of the head, for a word of 32 or 64 bits, with all that it needs in registers.
template <class Bits> struct HeadTable {
  using Part = Bits;
  static constexpr int LANES = 8 * sizeof(Part), KEY_LIMBS = 1, PARTS = 1;
  u64 salt;
  u32 b2;
  Part mask;
  int taps[TAPS - 1];

  GS_INLINE HeadTable(const Words& w, int table)
      : salt(w.salts[table]), b2(w.b2), mask(Part(~Part(0)) >> w.checks),
        taps{int(w.taps[1]), int(w.taps[2]), int(w.taps[3]), int(w.taps[4])} {}

  GS_INLINE Part encode(Part m) const { return m ^ m << taps[0] ^ m << taps[1] ^ m << taps[2] ^ m << taps[3]; }

  // Over GF(2), g(x)^64 is 1 modulo x^64. So dividing by g is multiplying by g(x) g(x^2) ... g(x^32).
  GS_INLINE Part message_of(Part word) const {
    GS_SHORT_LOOP
    for (int power = 1; power < LANES; power *= 2) {
      const Part before = word;
      for (int i = 0; i < TAPS - 1; ++i) word ^= taps[i] * power < LANES ? before << taps[i] * power : 0;
    }
    return word;
  }

  template <bool NARROW = false> GS_INLINE u32 locate(const u64* key, Part* word) const {
    const Part mixed = LANES == 32 ? Part(hash_bucket(u32(*key), salt)) : Part(mix64(*key ^ salt));
    *word = encode(mixed * Part(GOLDEN) & mask);
    return cell_of<NARROW>(u32(mixed >> (LANES - 32)), b2);
  }

  // The permuted key that a cell spells, if it spells one.
  template <class T>
  GS_INLINE bool read_mixed(const Words& w, const T* lanes, u32 cell, double scale, double floor, u64& mixed, bool& minus) const {
    u64 word = 0;
    if (!read_signs<LANES, true>(w, lanes, scale, floor, true, word, minus)) return false;
    const u64 lowest = ((u64(cell) << 32) + b2 - 1) / b2 << (LANES - 32);
    mixed = lowest + ((message_of(Part(word)) * UNGOLDEN - lowest) & mask);
    return (mixed >> (LANES - 32)) * b2 >> 32 == cell;
  }

  template <class T> GS_INLINE bool read(const Words& w, const T* lanes, u32 cell, double scale, double floor, u64* key) const {
    u64 mixed;
    bool minus;
    if (!read_mixed(w, lanes, cell, scale, floor, mixed, minus)) return false;
    *key = LANES == 32 ? unhash_bucket(u32(mixed), salt) : unmix64(mixed) ^ salt;
    return true;
  }
};

// One table of a head for keys of two limbs. The word's first half is that of a HeadTable, and the second
// has the key's high limb under a mask, as a codeword if there is room.
struct WideTable : HeadTable<u64> {
  static constexpr int LANES = 128, KEY_LIMBS = 2, PARTS = 2;
  u64 coded;  // all ones or none

  GS_INLINE WideTable(const Words& w, int table) : HeadTable(w, table), coded(0 - u64(w.key_bits + w.checks <= LANES)) {}

  GS_INLINE static u64 cover(u64 mixed) { return mixed * GOLDEN << 32 | mixed * GOLDEN >> 32; }

  template <bool NARROW = false> GS_INLINE u32 locate(const u64* key, u64* word) const {
    const u64 high = key[1], mixed = mix64(key[0] ^ mix64(high + salt));
    word[0] = encode(mixed * GOLDEN & mask), word[1] = ((encode(high) ^ high) & coded) ^ high ^ cover(mixed);
    return cell_of<NARROW>(u32(mixed >> 32), b2);
  }

  template <class T> GS_INLINE bool read(const Words& w, const T* lanes, u32 cell, double scale, double floor, u64* key) const {
    u64 mixed;
    bool minus;
    if (!read_mixed(w, lanes, cell, scale, floor, mixed, minus)) return false;
    u64 word = cover(mixed) ^ (0 - u64(minus));
    if (!read_signs<64, false>(w, lanes + 64, scale, floor, coded, word, minus)) return false;
    key[1] = coded ? message_of(word) : word;
    key[0] = unmix64(mixed) ^ mix64(key[1] + salt);
    return !(key[1] >> 1 >> (w.key_bits - 65));
  }
};

// One table of the body. An entry is a label and a chunk.
struct BodyTable {
  using Part = u64;
  static constexpr int LANES = 64, KEY_LIMBS = 2, PARTS = 1;
  u64 salt;
  u32 b2;

  GS_INLINE BodyTable(const Words& w, int table) : salt(w.salts[table]), b2(w.b2) {}

  template <bool NARROW = false> GS_INLINE u32 locate(const u64* entry, u64* word) const {
    const u64 hash = mix64(entry[0] ^ salt);
    *word = entry[1] ^ hash * GOLDEN;
    return cell_of<NARROW>(u32(hash >> 32), b2);
  }
};

// A type as a value, for the generic lambdas of `with_head` and `with_table`.
template <class T> struct Kind { using Table = T; };
#define GS_TABLE(kind) typename decltype(kind)::Table

// A kernel's lambda is for the device alone, which nvcc must be told is no mistake.
#if defined(__NVCC__) && !defined(__CUDACC_RTC__)
#define GS_ANY_TASK _Pragma("nv_exec_check_disable")
#else
#define GS_ANY_TASK
#endif

GS_ANY_TASK
template <class Task> GS_INLINE auto with_head(const Words& w, const Task& task) {
  return w.lanes == 32 ? task(Kind<HeadTable<u32>>()) : w.lanes == 64 ? task(Kind<HeadTable<u64>>()) : task(Kind<WideTable>());
}

GS_ANY_TASK
template <class Task> GS_INLINE auto with_table(const Words& w, const Task& task) {
  return w.checks ? with_head(w, task) : task(Kind<BodyTable>());
}

// A key's fingerprint and its chunks' labels. gpu_sparse/_schemes/lean/fingerprints.py defines them.
GS_INLINE u64 chunk_term(const u64* salts, u64 chunk, u64 number) {
  return mix64(chunk ^ (salts[0] + number * salts[1]));
}
GS_INLINE u64 fingerprint(const u64* salts, u64 terms, u64 length) {
  return mix64((terms + length) ^ salts[2]) >> LENGTH_BITS << LENGTH_BITS | length;
}
GS_INLINE u64 chunk_label(u64 print, u64 number) { return print + number * GOLDEN; }

// A key's value: the means of its sign-corrected lanes, each plus `bias`, weighted by how little
// each cell's lanes disagree. `votes` gets each cell's lanes above and below `level`.
template <class Table, class T>
GS_INLINE double weigh_key(const Words& w, const T* y, const u64* key, Value<T> bias, double level, int* votes) {
  constexpr int LANES = Table::LANES, EACH = LANES / Table::PARTS;
  double means[WORD_TABLES], spreads[WORD_TABLES], least = 0, best = 0;
  GS_SHORT_LOOP
  for (int t = 0; t < WORD_TABLES; ++t) {
    typename Table::Part word[Table::PARTS];
    const T* cell = y + w.row(t, Table(w, t).locate(key, word));
    double lanes[LANES];
    i64 above = 0, below = 0;
    for (int part = 0; part < Table::PARTS; ++part) {
      GS_WIDE_LOOP
      for (u64 l = 0; l < EACH; ++l) {
        const double lane = double(add(flip(Value<T>(cell[part * EACH + l]), i64(u64(word[part]) >> l & 1)), bias));
        lanes[part * EACH + l] = lane, above += lane > level, below += lane < level;
      }
    }
    const double mean = means[t] = wide_mean(LANES, [&](int l) { return lanes[l]; });
    spreads[t] = wide_mean(LANES, [&](int l) { return magnitude(lanes[l] - mean); });
    if (!t || spreads[t] < least) least = spreads[t], best = mean;
    votes[2 * t] = int(above), votes[2 * t + 1] = int(below);
  }
  double shift = 0, total = 0;
  for (int t = 0; t < WORD_TABLES; ++t) {
    const double ratio = spreads[t] > least ? least / spreads[t] : 1, weight = product(ratio, ratio);
    shift += product(weight, means[t] - best), total += weight;
  }
  return best + shift / total;
}

template <class T> GS_INLINE double weigh_any(const Words& w, const T* y, const u64* key, Value<T> bias, double level, int* votes) {
  return with_head(w, [&](auto kind) GS_LAMBDA { return weigh_key<GS_TABLE(kind)>(w, y, key, bias, level, votes); });
}

// The key that cell number `i` of the head spells, counting across the tables, if it spells one.
template <class T> GS_INLINE bool read_any(const Words& w, const T* y, u64 i, double scale, double floor, u64* key) {
  return with_head(w, [&](auto kind) GS_LAMBDA {
    return GS_TABLE(kind)(w, int(i / w.b2)).read(w, y + i * w.lanes, u32(i % w.b2), scale, floor, key);
  });
}

}  // namespace gs
