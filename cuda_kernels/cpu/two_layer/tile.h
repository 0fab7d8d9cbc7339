// One repetition's nodes for a tile of keys, laid out for vector loops.
#pragma once
#include "places.h"

namespace gs::cpu {

constexpr size_t SLACK = 256;  // zeros after a tile, so that loops may read ahead of its end

// A codeword is linear over GF(2) in a few limbs: the key and its packed links, or the key's rest.
// So for a large batch the two codes fold into one table with a row for each byte of those limbs,
// and the hashing that makes the limbs runs by itself as a vector loop.
class TileEncoder {
 public:
  TileEncoder(const Stage& stage, size_t keys, bool many) : size((keys + 15) / 16 * 16 | 16), s(stage) {
    const int limbs = s.codeword_limbs();
    places.reset(new u32[size + SLACK]());
    patterns.reset(new u32[2 * size * limbs + SLACK]());
    if (!many || s.blocks != 1 || limbs > 8 || s.degree * s.link_bits > 64) return;
    for (int w = 0; w < s.key_limbs(); ++w) {
      widths_.push_back(s.message == REST ? rest_width(s, w) : lesser(64, s.key_bits - 64 * w));
    }
    if (s.message == LINKED) widths_.push_back(s.degree * s.link_bits);
    for (pitch_ = 1; pitch_ < limbs;) pitch_ *= 2;
    table_ = Aligned<u64>(widths_.size() * 8 * 256 * pitch_);
  }

  void encode(int r, const u64* keys, size_t count) {
    if (s.placing == IDENTITY) return void(std::copy_n(keys, count, places.get()));
    if (pitch_ == 1 && s.placing == SPECK && s.key_bits == 32 && s.bucket_bits >= 16) return encode_short(r, keys, count);
    find_nodes(r, keys, count);
    fold_signs(count);
  }

  size_t size;  // an odd number of cache lines, or a codeword's parts would fight over one set
  std::unique_ptr<u32[]> places;    // a bucket for each key
  std::unique_ptr<u32[]> patterns;  // before the second layer's masks; key i's for tables 4q to 4q + 3 are at [q * size + i]

 private:
  // All of `encode` in one pass, where a key's rest is two bytes. Its sign is the rest's lowest bit.
  GS_CLONES void encode_short(int r, const u64* keys, size_t count) {
    if (r != tabulated_) tabulate(r);
    const u32 rest_bits = 32 - s.bucket_bits;
    u64 rows[2][256];
    for (u32 i = 0; i < 512; ++i) {
      const u32 kept = i & (((1u << rest_bits) - 1) >> 8 * (i / 256) | 256);
      rows[i / 256][i % 256] = (table_.data()[kept] << 1 & 0xFEFEFEFEFEFEFEFEull) ^ (0 - u64(i & (i < 256) & s.sign_mask));
    }
    for (size_t start = 0; start < count; start += STRETCH) {
      const size_t part = std::min(STRETCH, count - start);
      alignas(64) u16 xs[STRETCH], ys[STRETCH];
      u64 found[STRETCH];
      u32 *__restrict const buckets = &places[start], *__restrict const low = &patterns[start], *__restrict const high = low + size;
      encrypt_short(s.first_salts + SPECK_SALTS * r, keys + start, int(part), xs, ys);
      for (size_t i = 0; i < part; ++i) buckets[i] = (u32(xs[i]) << 16 | ys[i]) >> rest_bits;
      const volatile u8* bytes = reinterpret_cast<const u8*>(ys);  // or the compiler gathers, which is slower
#pragma GCC unroll 4
      for (size_t i = 0; i < part; ++i) found[i] = rows[0][bytes[2 * i]] ^ rows[1][bytes[2 * i + 1]];
      for (size_t i = 0; i < part; ++i) low[i] = u32(found[i]), high[i] = u32(found[i] >> 32);
    }
  }

  // From places and codewords to buckets and patterns.
  GS_CLONES void fold_signs(size_t count) {
    u32* __restrict const buckets = places.get();
    for (int q = 0; 4 * q < s.d2; ++q) {
      u32* __restrict const row = patterns.get() + q * size;
      for (size_t i = 0; i < count; ++i) row[i] = (row[i] << 1 & 0xFEFEFEFE) ^ (0 - (buckets[i] >> 31));
    }
    for (size_t i = 0; i < count; ++i) buckets[i] &= BUCKET_MASK;
  }

  void find_nodes(int r, const u64* keys, size_t count) {
    if (s.placing == FEISTEL && s.blocks > 1) return encode_long(r, keys, count);
    if (!pitch_) return encode_each(r, keys, count);
    if (r != tabulated_) tabulate(r);
    for (size_t start = 0; start < count; start += STRETCH) {
      const int part = int(std::min(STRETCH, count - start));
      u64 inputs[MOST_INPUTS][STRETCH];
      hash(r, keys + start * s.key_limbs(), part, &places[start], inputs);
      if (pitch_ == 1) look_up<1>(inputs, part, &patterns[start]);
      if (pitch_ == 2) look_up<2>(inputs, part, &patterns[start]);
      if (pitch_ == 4) look_up<4>(inputs, part, &patterns[start]);
      if (pitch_ == 8) look_up<8>(inputs, part, &patterns[start]);
    }
  }

  GS_INLINE static void store(u32* out, size_t stride, int w, size_t i, u64 limb) {
    out[2 * w * stride + i] = u32(limb), out[(2 * w + 1) * stride + i] = u32(limb >> 32);
  }

  static constexpr int MOST_INPUTS = 10;
  using Inputs = u64[MOST_INPUTS][STRETCH];

  void encode_each(int r, const u64* keys, size_t count) {
    for (size_t i = 0; i < count; ++i) {
      u64 codeword[MOST_CODEWORD_LIMBS];
      encode_nodes(s, r, keys + i * s.key_limbs(), 1, &places[i], &codeword);
      for (int w = 0; w < s.codeword_limbs(); ++w) store(patterns.get(), size, w, i, codeword[w]);
    }
  }

  // Several Reed-Solomon codewords are too wide for the folded table. Each is summed in one vector.
  GS_CLONES void encode_long(int r, const u64* keys, size_t count) {
    typedef u64 Vector __attribute__((vector_size(MAX_LENGTH), aligned(8), may_alias));
    const Stage stage = s;
    const int limbs = stage.key_limbs(), pitch = stage.length / 8;
    u64 rest[MOST_KEY_LIMBS + 2] = {};
    const auto sink = [&](int w, u64 bits) { rest[w] = w ? bits : bits << stage.bucket_bits; };
    for (size_t i = 0; i < count; ++i) {
      places[i] = split_key(stage, r, keys + i * limbs, limbs, sink);
      for (int block = 0, bit = stage.bucket_bits; block < stage.blocks; ++block) {
        Vector sum = {};  // a shorter codeword reads on into the descriptor, and ignores the excess
        for (int position = 0; position < stage.symbols; ++position, bit += SYMBOL_BITS) {
          unsigned short pair;
          __builtin_memcpy(&pair, reinterpret_cast<const u8*>(rest) + bit / 8, 2);
          const int row = position * 128 + (pair >> (bit & 7) & 127);
          sum ^= *reinterpret_cast<const Vector*>(stage.inner_table + row * pitch);
        }
        for (int w = 0; w < pitch; ++w) store(patterns.get(), size, block * pitch + w, i, sum[w]);
      }
    }
  }

  // Encodes each input bit alone, and fills in the other rows by linearity.
  void tabulate(int r) {
    for (size_t input = 0; input < widths_.size(); ++input) {
      for (int bit = 0; bit < widths_[input]; ++bit) {
        u64 unit[MOST_INPUTS] = {}, codeword[8] = {};
        unit[input] = u64(1) << bit;
        InnerEncoder encoder(s, codeword);
        if (s.message == LINKED) push_outer(s, r, unit, encoder);
        for (size_t w = s.message == LINKED ? s.key_limbs() : 0; w < widths_.size(); ++w) {
          encoder.push(unit[w], widths_[w]);
        }
        encoder.finish();
        u64* rows = table_.data() + (input * 8 + bit / 8) * 256 * pitch_;
        const int known = pitch_ << (bit % 8);
        for (int i = 0; i < known; ++i) rows[known + i] = rows[i] ^ codeword[i % pitch_];
      }
    }
    tabulated_ = r;
  }

  GS_CLONES void hash(int r, const u64* keys, int count, u32* out, Inputs inputs) const {
    const Stage stage = s;
    const int limbs = stage.key_limbs();
    find_places(stage, r, keys, count, out, inputs);
    if (stage.message == REST) return;
    if (limbs == 1) std::copy_n(keys, count, inputs[0]);
    for (int w = 0; limbs > 1 && w < limbs; ++w) {
      for (int i = 0; i < count; ++i) inputs[w][i] = keys[size_t(i) * limbs + w];
    }
    std::fill_n(inputs[limbs], count, 0);
    for (int slot = 0; slot < stage.degree; ++slot) {
      u32 theirs[STRETCH];
      find_places(stage, neighbour(stage, r, slot), keys, count, theirs, nullptr);
      const int shift = slot * stage.link_bits;
      for (int i = 0; i < count; ++i) inputs[limbs][i] |= u64(link_to(stage, theirs[i])) << shift;
    }
  }

  template <int PITCH> struct Row {
    typedef u64 type __attribute__((vector_size(8 * PITCH), may_alias));
  };

  template <int PITCH, int BYTES, class Row>
  GS_INLINE static void add_rows(const Row* rows, const u64* input, int count, Row* sums) {
    for (int i = 0; i < count; ++i) {
      Row sum = sums[i];
      for (int b = 0; b < BYTES; ++b) sum ^= rows[b * 256 + reinterpret_cast<const u8*>(input + i)[b]];
      sums[i] = sum;
    }
  }

  template <int PITCH> GS_CLONES void look_up(Inputs inputs, int count, u32* __restrict out) {
    using Vector = typename Row<PITCH>::type;
    alignas(64) u64 flat[STRETCH * PITCH] = {};
    Vector* sums = reinterpret_cast<Vector*>(flat);
    for (size_t input = 0; input < widths_.size(); ++input) {
      const Vector* rows = reinterpret_cast<const Vector*>(table_.data()) + input * 8 * 256;
      const int width = widths_[input];  // a byte beyond it is zero, and so is that row
      if (width <= 16) add_rows<PITCH, 2>(rows, inputs[input], count, sums);
      else if (width <= 24) add_rows<PITCH, 3>(rows, inputs[input], count, sums);
      else if (width <= 32) add_rows<PITCH, 4>(rows, inputs[input], count, sums);
      else add_rows<PITCH, 8>(rows, inputs[input], count, sums);
    }
    const size_t stride = size;
    for (int w = 0; w < s.codeword_limbs(); ++w) {
      for (int i = 0; i < count; ++i) store(out, stride, w, i, flat[i * PITCH + w]);
    }
  }

  Stage s;
  std::vector<int> widths_;  // bits in each input limb
  Aligned<u64> table_{0};    // [input limb][byte][value][pitch]
  int pitch_ = 0, tabulated_ = -1;
};

}  // namespace gs::cpu
