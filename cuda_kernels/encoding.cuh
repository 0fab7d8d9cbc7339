// A key's node in one repetition: its place and its inner codeword.
// gpu_sparse/_matrix/block.py defines both.
#pragma once
#include "hashing.cuh"

namespace gs {

// Takes a message a few bits at a time and adds each finished symbol's codeword to the output,
// so the message is never stored. WORDS is the codeword's size if it is known when compiling.
template <int WORDS> class InnerEncoder {
 public:
  GS_INLINE InnerEncoder(const Stage& s, u64* codeword)
      : table_(s.inner_table), out_(codeword), symbols_(s.symbols),
        words_(WORDS ? WORDS : s.blocks > 1 ? s.length / 8 : s.codeword_words()) {}

  // `bits` has no bit set beyond `width`, which is at most 32.
  GS_INLINE void push(u64 bits, int width) {
    pending_ |= bits << filled_;
    for (filled_ += width; filled_ >= SYMBOL_BITS; filled_ -= SYMBOL_BITS) emit();
  }

  GS_INLINE void push_wide(u64 bits, int width) {
    push(u32(bits), lesser(width, 32));
    if (width > 32) push(bits >> 32, width - 32);
  }

  GS_INLINE void finish() {
    if (filled_) emit();
  }

 private:
  GS_INLINE void emit() {
    const u64* row = table_ + (position_ * 128 + int(pending_ & 127)) * words_;
    for (int w = 0; w < words_; ++w) out_[w] ^= row[w];
    pending_ >>= SYMBOL_BITS;
    if (++position_ == symbols_ && !WORDS) {  // on to the next Reed-Solomon word
      position_ = 0;
      out_ += words_;
    }
  }

  const u64* table_;
  u64* out_;
  const int symbols_, words_;
  u64 pending_ = 0;
  int filled_ = 0, position_ = 0;
};

GS_INLINE u32 top_bits(u64 hash, int bits) { return u32(hash >> (64 - bits)); }

GS_INLINE u32 place_of(const Stage& s, u32 bucket, u64 hash) {
  return bucket | (u32(hash) & s.sign_mask) << 31;
}

template <int WORDS>
GS_INLINE void push_linked(const Stage& s, int r, const u64* key, InnerEncoder<WORDS>& encoder) {
  const int outer_words = (s.outer_symbols + 3) / 4, key_bytes = (s.key_bits + 7) / 8;
  const u64* table = s.outer_table + u64(r) * 2 * s.coefficients * 256 * outer_words;
  for (int w = 0; w < outer_words; ++w) {
    u64 symbols = 0;
    for (int b = 0; b < key_bytes; ++b) {
      symbols ^= table[(b * 256 + int(symbol_of(key, b))) * outer_words + w];
    }
    encoder.push_wide(symbols, 16 * lesser(4, s.outer_symbols - 4 * w));
  }
  for (int slot = 0; slot < s.degree; ++slot) {
    const u64 salt = s.first_salts[3 * s.neighbours[r * s.degree + slot]];
    encoder.push(top_bits(hash_key(key, s.key_words(), salt), s.link_bits), s.link_bits);
  }
}

// Three Feistel rounds between the key's low bits and its rest. Returns the place.
template <int WORDS>
GS_INLINE u32 push_rest(const Stage& s, int r, const u64* key, InnerEncoder<WORDS>& encoder) {
  const u64* salts = s.first_salts + 3 * r;
  const u64 low_mask = s.b1 - 1;
  const u64 first = hash_key(key + 1, s.key_words() - 1, mix64(salts[0] ^ (key[0] & ~low_mask)));
  const u32 middle = u32(key[0] & low_mask) ^ top_bits(first, s.bucket_bits);
  u64 hash = salts[2];
  for (int w = 0; w < s.key_words(); ++w) {
    const int width = lesser(64, s.key_bits - 64 * w), skip = w ? 0 : s.bucket_bits;
    const u64 stream = mix64((middle ^ salts[1]) + u64(w) * 0x9E3779B97F4A7C15ull);
    const u64 rest = ((key[w] ^ stream) & (~0ull >> (64 - width))) >> skip;
    hash = mix64(hash ^ (rest << skip));
    encoder.push_wide(rest, width - skip);
  }
  return place_of(s, middle ^ top_bits(hash, s.bucket_bits), hash);
}

// Writes the codeword of the key's node in repetition r, and returns its place.
template <int WORDS = 0>
GS_INLINE u32 encode_node(const Stage& s, int r, const u64* key, u64* codeword) {
  for (int w = 0; w < (WORDS ? WORDS : s.codeword_words()); ++w) codeword[w] = 0;
  if (s.kind == DIRECT) return u32(key[0]);
  InnerEncoder<WORDS> encoder(s, codeword);
  u32 place;
  if (s.kind == REST) {
    place = push_rest(s, r, key, encoder);
  } else {
    const u64 hash = hash_key(key, s.key_words(), s.first_salts[3 * r]);
    place = place_of(s, top_bits(hash, s.bucket_bits), hash);
    if (s.kind == LINKED) push_linked(s, r, key, encoder);
  }
  encoder.finish();
  return place;
}

}  // namespace gs
