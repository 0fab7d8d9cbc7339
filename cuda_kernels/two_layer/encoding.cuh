// A key's node in one repetition: its place and its inner codeword.
// gpu_sparse/_schemes/two_layer/nodes.py defines both.
#pragma once
#include "../common/ciphers.cuh"
#include "../common/hashing.cuh"

namespace gs {

// Takes a message a few bits at a time and adds each finished symbol's codeword to the output,
// so the message is never stored.
class InnerEncoder {
 public:
  GS_INLINE InnerEncoder(const Stage& s, u64* codeword)
      : table_(s.inner_table), out_(codeword), symbols_(s.symbols),
        limbs_(s.blocks > 1 ? s.length / 8 : s.codeword_limbs()) {
    GS_SHORT_LOOP
    for (int w = 0; w < s.codeword_limbs(); ++w) codeword[w] = 0;
  }

  // `bits` has no bit set beyond `width`.
  GS_INLINE void push(u64 bits, int width) {
    GS_SHORT_LOOP
    for (; width > 0; width -= 32, bits >>= 32) {
      pending_ |= u64(u32(bits)) << filled_;
      GS_SHORT_LOOP
      for (filled_ += lesser(width, 32); filled_ >= SYMBOL_BITS; filled_ -= SYMBOL_BITS) emit();
    }
  }

  GS_INLINE void finish() {
    if (filled_) emit();
  }

 private:
  GS_INLINE void emit() {
    const u64* row = table_ + (position_ * 128 + int(pending_ & 127)) * limbs_;
    GS_SHORT_LOOP
    for (int w = 0; w < limbs_; ++w) out_[w] ^= row[w];
    pending_ >>= SYMBOL_BITS;
    if (++position_ == symbols_) {  // on to the next Reed-Solomon codeword
      position_ = 0;
      out_ += limbs_;
    }
  }

  const u64* table_;
  u64* out_;
  const int symbols_, limbs_;
  u64 pending_ = 0;
  int filled_ = 0, position_ = 0;
};

GS_INLINE u32 top_bits(u64 hash, int bits) { return u32(hash >> (64 - bits)); }

GS_INLINE u32 place_of(const Stage& s, u32 bucket, u64 hash) {
  return bucket | (u32(hash) & s.sign_mask) << 31;
}

// The place of a key of `limbs` limbs, where the bucket is just its hash.
template <bool ONE_WAY> GS_INLINE u32 hashed_place(const Stage& s, int r, const u64* key, int limbs) {
  const u64* salts = s.first_salts + 3 * r;
  const u64 hash = ONE_WAY ? SipHash(salts).of(key, limbs) : hash_key(key, limbs, salts[0]);
  return place_of(s, top_bits(hash, s.bucket_bits), hash);
}

GS_INLINE u32 hashed_place(const Stage& s, int r, const u64* key, int limbs) {
  return s.placing == SIPHASH ? hashed_place<true>(s, r, key, limbs)
                              : hashed_place<false>(s, r, key, limbs);
}

// The place of a key of 2 * WIDTH bits under the cipher, and the rest of it.
template <int WIDTH> GS_INLINE u32 cipher_place(const Stage& s, int r, u64 key, u64& rest) {
  const u64 mixed = Speck<WIDTH>::encrypt(key, s.first_salts + SPECK_SALTS * r);
  const int rest_bits = 2 * WIDTH - s.bucket_bits;
  rest = mixed & ((u64(1) << rest_bits) - 1);
  return place_of(s, u32(mixed >> rest_bits), mixed);
}

GS_INLINE int neighbour(const Stage& s, int r, int slot) {
  return int(s.neighbours[r * s.degree + slot]);
}

// What a link says of the neighbour's place.
GS_INLINE u32 link_to(const Stage& s, u32 place) {
  return (place & BUCKET_MASK) >> (s.bucket_bits - s.link_bits);
}

// The key's Parvaresh-Vardy symbols in repetition r.
GS_INLINE void push_outer(const Stage& s, int r, const u64* key, InnerEncoder& encoder) {
  const int outer_limbs = (s.outer_symbols + 3) / 4, key_bytes = (s.key_bits + 7) / 8;
  const u64* table = s.outer_table + u64(r) * 2 * s.coefficients * 256 * outer_limbs;
  GS_SHORT_LOOP
  for (int w = 0; w < outer_limbs; ++w) {
    u64 symbols = 0;
    GS_SHORT_LOOP
    for (int b = 0; b < key_bytes; ++b) {
      symbols ^= table[(b * 256 + int(byte_of(key, b))) * outer_limbs + w];
    }
    encoder.push(symbols, 16 * lesser(4, s.outer_symbols - 4 * w));
  }
}

// The bits of the message that come from limb w of a key, when the message is its rest or all.
GS_INLINE int rest_width(const Stage& s, int w) {
  return lesser(64, s.key_bits - 64 * w) - (w || s.message == KEY ? 0 : s.bucket_bits);
}

// Three Feistel rounds between the key's low bits and its rest. Gives each limb of the new rest
// to sink(w, bits), and returns the place.
template <class Sink>
GS_INLINE u32 split_key(const Stage& s, int r, const u64* key, int limbs, const Sink& sink) {
  const u64* salts = s.first_salts + 3 * r;
  const u64 low_mask = s.b1 - 1;
  const u64 first = hash_key(key + 1, limbs - 1, mix64(salts[0] ^ (key[0] & ~low_mask)));
  const u64 middle = (key[0] & low_mask) ^ (first >> (64 - s.bucket_bits));
  u64 hash = salts[2];
  GS_SHORT_LOOP
  for (int w = 0; w < limbs; ++w) {
    const u64 skip = w ? 0 : s.bucket_bits, mask = ~0ull >> (64 - skip - rest_width(s, w));
    const u64 stream = mix64((middle ^ salts[1]) + u64(w) * GOLDEN);
    const u64 rest = ((key[w] ^ stream) & mask) >> skip;
    hash = mix64(hash ^ (rest << skip));
    sink(w, rest);
  }
  return place_of(s, u32(middle) ^ top_bits(hash, s.bucket_bits), hash);
}

// The key's place in repetition r. Where the message is the key's rest, that goes to sink(w, bits).
template <class Sink> GS_INLINE u32 place_node(const Stage& s, int r, const u64* key, const Sink& sink) {
  if (s.placing == IDENTITY) return u32(key[0]);
  if (s.placing == FEISTEL) return split_key(s, r, key, s.key_limbs(), sink);
  if (s.placing != SPECK) return hashed_place(s, r, key, s.key_limbs());
  u64 rest;
  const u32 place = s.key_bits == 32   ? cipher_place<16>(s, r, key[0], rest)
                    : s.key_bits == 48 ? cipher_place<24>(s, r, key[0], rest)
                                       : cipher_place<32>(s, r, key[0], rest);
  sink(0, rest);
  return place;
}

// Writes the codeword of the key's node in repetition r, and returns its place.
GS_INLINE u32 encode_node(const Stage& s, int r, const u64* key, u64* codeword) {
  InnerEncoder encoder(s, codeword);
  const int limbs = s.key_limbs();
  const u32 place = place_node(s, r, key, [&](int w, u64 rest) { encoder.push(rest, rest_width(s, w)); });
  GS_SHORT_LOOP
  for (int w = 0; s.message == KEY && w < limbs; ++w) encoder.push(key[w], rest_width(s, w));
  if (s.message == LINKED) {
    push_outer(s, r, key, encoder);
    GS_SHORT_LOOP
    for (int slot = 0; slot < s.degree; ++slot) {
      encoder.push(link_to(s, hashed_place(s, neighbour(s, r, slot), key, limbs)), s.link_bits);
    }
  }
  encoder.finish();
  return place;
}

}  // namespace gs
