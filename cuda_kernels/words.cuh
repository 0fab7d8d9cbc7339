// Cells that hold a whole word: where an entry goes, and how to read and weigh a key.
// gpu_sparse/_word_cells/block.py defines the first, and reference.py beside it the rest.
#pragma once
#include "hashing.cuh"

namespace gs {

[[maybe_unused]] constexpr int WORD_TABLES = 3, TAPS = 5, WEAKEST = 8, LENGTH_BITS = 14;
[[maybe_unused]] constexpr u64 UNGOLDEN = 0xF1DE83E19937733Dull;

// A view of the array that WordBlock.descriptor builds. The body has no code, so no checks.
struct Words {
  int lanes;
  u32 b2;
  int checks;
  const u64 *salts, *taps, *columns;

  GS_INLINE explicit Words(const u64* d)
      : lanes(int(d[0])), b2(u32(d[1])), checks(int(d[2])), salts(d + 3), taps(salts + WORD_TABLES),
        columns(taps + (checks ? TAPS : 0)) {}

  GS_INLINE int key_limbs() const { return checks ? 1 : 2; }
  GS_INLINE u64 row(int table, u32 cell) const { return (u64(table) * b2 + cell) * lanes; }
};

// One table of the head, for a Word of 32 or 64 bits, with all that it needs in registers.
template <class Word> struct HeadTable {
  static constexpr int LANES = 8 * sizeof(Word), KEY_LIMBS = 1;
  using Pattern = Word;
  u64 salt;
  u32 b2;
  Word mask;
  int taps[TAPS - 1];

  GS_INLINE HeadTable(const Words& w, int table)
      : salt(w.salts[table]), b2(w.b2), mask(Word(~Word(0)) >> w.checks),
        taps{int(w.taps[1]), int(w.taps[2]), int(w.taps[3]), int(w.taps[4])} {}

  GS_INLINE Word encode(Word m) const { return m ^ m << taps[0] ^ m << taps[1] ^ m << taps[2] ^ m << taps[3]; }

  template <bool NARROW = false> GS_INLINE u32 locate(const u64* key, Word& pattern) const {
    const Word mixed = LANES == 32 ? Word(hash_bucket(u32(*key), salt)) : Word(mix64(*key ^ salt));
    pattern = encode(mixed * Word(GOLDEN) & mask);
    return cell_of<NARROW>(u32(mixed >> (LANES - 32)), b2);
  }

  // The key that leaves this codeword in this cell, if there is one.
  GS_INLINE bool key_in(u32 cell, Word word, u64& key) const {
    Word message = 0;
    GS_SHORT_LOOP
    for (Word rest = word & mask; rest; rest &= mask) {  // long division, lowest bit first
      const Word bit = rest & (0 - rest);
      message |= bit;
      rest ^= encode(bit);
    }
    const u64 lowest = ((u64(cell) << 32) + b2 - 1) / b2 << (LANES - 32);
    const u64 mixed = lowest + ((message * UNGOLDEN - lowest) & mask);
    key = LANES == 32 ? unhash_bucket(u32(mixed), salt) : unmix64(mixed) ^ salt;
    return (mixed >> (LANES - 32)) * b2 >> 32 == cell;
  }
};

// One table of the body. An entry is a label and a chunk.
struct BodyTable {
  static constexpr int LANES = 64, KEY_LIMBS = 2;
  using Pattern = u64;
  u64 salt;
  u32 b2;

  GS_INLINE BodyTable(const Words& w, int table) : salt(w.salts[table]), b2(w.b2) {}

  template <bool NARROW = false> GS_INLINE u32 locate(const u64* entry, u64& pattern) const {
    const u64 hash = mix64(entry[0] ^ salt);
    pattern = entry[1] ^ hash * GOLDEN;
    return cell_of<NARROW>(u32(hash >> 32), b2);
  }
};

// A key's fingerprint and its chunks' labels. gpu_sparse/_word_cells/spelling.py defines them.
GS_INLINE u64 chunk_term(const u64* salts, u64 chunk, u64 number) {
  return mix64(chunk ^ (salts[0] + number * salts[1]));
}
GS_INLINE u64 fingerprint(const u64* salts, u64 terms, u64 length) {
  return mix64((terms + length) ^ salts[2]) >> LENGTH_BITS << LENGTH_BITS | length;
}
GS_INLINE u64 chunk_label(u64 print, u64 number) { return print + number * GOLDEN; }

// The key that a cell of the head spells, if it spells one. `scale` brings lanes into float's range.
template <class Word, class T>
GS_INLINE bool read_word(const Words& w, const T* y, int table, u32 cell, double scale, double floor,
                         u64& key) {
  constexpr int LANES = 8 * sizeof(Word);
  const T* lanes = y + w.row(table, cell);
  u32 ranks[LANES];  // a lane's size, with its number in the low bits
  u64 word = 0, syndrome = 0, opposite = 0, faint = 0;
  GS_WIDE_LOOP
  for (int l = 0; l < LANES; ++l) {
    const double lane = double(lanes[l]), size = magnitude(lane);
    const u64 minus = lane < 0;
    ranks[l] = (bits_as<u32>(float(size * scale)) & ~63u) | l;
    faint += size <= floor;
    word |= minus << l;
    syndrome ^= w.columns[l] & (0 - minus);
    opposite ^= w.columns[l];
  }
  if (faint > WEAKEST) return false;
  if (syndrome && syndrome != opposite) {
    // Counting up in binary flips a run of the lowest bits, so keep the sums of those runs.
    u64 words[WEAKEST], syndromes[WEAKEST];
    u32 next = 0;
    GS_SHORT_LOOP
    for (int i = 0; i < WEAKEST; ++i) {
      u32 gap = ~0u;
      GS_WIDE_LOOP
      for (int l = 0; l < LANES; ++l) gap = lesser(gap, ranks[l] - next);  // those taken wrap round
      const u32 lane = (next + gap) & 63;
      next += gap + 1;
      words[i] = (i ? words[i - 1] : 0) ^ u64(1) << lane;
      syndromes[i] = (i ? syndromes[i - 1] : 0) ^ w.columns[lane];
    }
    GS_SHORT_LOOP
    for (u32 subset = 1; syndrome && syndrome != opposite; ++subset) {
      if (subset >> WEAKEST) return false;
      const int run = trailing_zeros(subset);
      word ^= words[run], syndrome ^= syndromes[run];
    }
  }
  return HeadTable<Word>(w, table).key_in(cell, Word(syndrome ? ~word : word), key);
}

// A key's value: the means of its sign-corrected lanes, each plus `bias`, weighted by how little
// each cell's lanes disagree. `votes` gets each cell's lanes above and below zero.
template <class Word, class T>
GS_INLINE double weigh_key(const Words& w, const T* y, const u64* key, Value<T> bias, int* votes) {
  constexpr int LANES = 8 * sizeof(Word);
  double means[WORD_TABLES], spreads[WORD_TABLES], least = 0, best = 0;
  GS_SHORT_LOOP
  for (int t = 0; t < WORD_TABLES; ++t) {
    Word pattern;
    const T* cell = y + w.row(t, HeadTable<Word>(w, t).locate(key, pattern));
    double lanes[LANES];
    i64 above = 0, below = 0;
    GS_WIDE_LOOP
    for (u64 l = 0; l < LANES; ++l) {
      const i64 minus = i64(u64(pattern) >> l & 1);
      lanes[l] = double(add(flip(Value<T>(cell[l]), minus), bias));
      above += lanes[l] > 0, below += lanes[l] < 0;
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

template <class T> GS_INLINE double weigh_any(const Words& w, const T* y, const u64* key, Value<T> bias, int* votes) {
  return w.lanes == 32 ? weigh_key<u32>(w, y, key, bias, votes) : weigh_key<u64>(w, y, key, bias, votes);
}

}  // namespace gs
