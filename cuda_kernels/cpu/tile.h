// One repetition's nodes for a tile of keys, laid out for vector loops.
#pragma once
#include "places.h"

namespace gs::cpu {

constexpr size_t SLACK = 96;  // zeros after a tile, so that loops may read ahead of its end

// A codeword is linear over GF(2) in a few limbs: the key and its packed links, or the key's rest.
// So for a large batch the two codes fold into one table with a row for each byte of those limbs,
// and the hashing that makes the limbs runs by itself as a vector loop.
class TileEncoder {
 public:
  TileEncoder(const Stage& stage, size_t keys, bool many) : size((keys + 7) / 8 * 8 | 8), s(stage) {
    const int limbs = s.codeword_limbs();
    places.reset(new u32[size + SLACK]());
    codewords.reset(new u64[size * limbs + SLACK]());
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
    if (s.placing == FEISTEL && s.blocks > 1) return encode_long(r, keys, count);
    if (!pitch_) return encode_each(r, keys, count);
    if (r != tabulated_) tabulate(r);
    for (size_t start = 0; start < count; start += STRETCH) {
      const int part = int(std::min(STRETCH, count - start));
      u64 inputs[MOST_INPUTS][STRETCH];
      hash(r, keys + start * s.key_limbs(), part, &places[start], inputs);
      if (pitch_ == 1) look_up<1>(inputs, part, &codewords[start]);
      if (pitch_ == 2) look_up<2>(inputs, part, &codewords[start]);
      if (pitch_ == 4) look_up<4>(inputs, part, &codewords[start]);
      if (pitch_ == 8) look_up<8>(inputs, part, &codewords[start]);
    }
  }

  size_t size;  // an odd number of cache lines, or a codeword's limbs would fight over one set
  std::unique_ptr<u32[]> places;     // a place for each key
  std::unique_ptr<u64[]> codewords;  // limb w of key i is at [w * size + i]

 private:
  static constexpr int MOST_INPUTS = 10;
  using Inputs = u64[MOST_INPUTS][STRETCH];

  void encode_each(int r, const u64* keys, size_t count) {
    for (size_t i = 0; i < count; ++i) {
      u64 codeword[MOST_CODEWORD_LIMBS];
      encode_nodes(s, r, keys + i * s.key_limbs(), 1, &places[i], &codeword);
      for (int w = 0; w < s.codeword_limbs(); ++w) codewords[w * size + i] = codeword[w];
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
        for (int w = 0; w < pitch; ++w) codewords[(block * pitch + w) * size + i] = sum[w];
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

  template <int PITCH> GS_CLONES void look_up(Inputs inputs, int count, u64* __restrict out) {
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
      for (int i = 0; i < count; ++i) out[w * stride + i] = flat[i * PITCH + w];
    }
  }

  Stage s;
  std::vector<int> widths_;  // bits in each input limb
  Aligned<u64> table_{0};    // [input limb][byte][value][pitch]
  int pitch_ = 0, tabulated_ = -1;
};

}  // namespace gs::cpu
