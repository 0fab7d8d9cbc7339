// Errors-and-erasures decoding of the inner code. gpu_sparse/_schemes/two_layer/codes/reed_solomon.py is the
// reference, with the conventions and the reasons for the trials.
#pragma once
#include "../common/stage.cuh"

namespace gs {

class ReedSolomon {
 public:
  GS_INLINE explicit ReedSolomon(const Stage& s)
      : exp_(s.exp), log_(s.log), table_(s.lanes == 8 ? s.inner_table : nullptr), n_(s.length),
        k_(s.symbols), r_(s.length - s.symbols) {}

  // Corrects the message in received[0, symbols), erasing the positions of largest distance.
  GS_INLINE bool decode_soft(u8* received, const float* distances) const {
    u8 syndromes[MAX_LENGTH], worst_first[MAX_LENGTH];
    if (!find_syndromes(received, syndromes)) return true;
    for (int j = 0; j < n_; ++j) {
      int worse = 0;
      for (int i = 0; i < j; ++i) worse += distances[i] >= distances[j];
      for (int i = j + 1; i < n_; ++i) worse += distances[i] > distances[j];
      worst_first[worse] = u8(j);
    }
    if (decode(received, syndromes, worst_first, r_ - 1, 0)) return true;
    const int spare = greater(r_ - 2, 0);
    for (int third = 1, tried = 0; third <= 3; ++third) {
      const int errors = (spare / 2 * third + 2) / 3;
      if (errors > tried && decode(received, syndromes, worst_first, spare - 2 * errors, errors)) {
        return true;
      }
      tried = errors;
    }
    return false;
  }

 private:
  // log[0] leads into a run of zeros in exp, so no product tests for zero.
  GS_INLINE u8 multiply(u8 a, u8 b) const { return exp_[log_[a] + log_[b]]; }
  GS_INLINE u8 divide(u8 a, u8 b) const { return exp_[log_[a] + 127 - log_[b]]; }
  GS_INLINE static int reduce(int power) { return power >= 127 ? power - 127 : power; }

  // The sum of c[i * stride] * alpha^(i * power) for i below count.
  GS_INLINE u8 evaluate(const u8* c, int count, int stride, int power) const {
    u8 total = 0;
    for (int i = 0, step = 0; i < count; ++i, step = reduce(step + power)) {
      total ^= exp_[log_[c[i * stride]] + step];
    }
    return total;
  }

  // Returns false for a codeword. Adding the codeword of the received message, where there is a
  // table for it, keeps the syndromes and leaves only the parity positions to evaluate.
  GS_INLINE bool find_syndromes(const u8* received, u8* syndromes) const {
    u8 rest[MAX_LENGTH], any = 0;
    int count = n_;
    const u8* last = received + n_ - 1;
    if (table_) {
      const int limbs = (n_ + 7) / 8;
      for (int w = k_ / 8; w < limbs; ++w) {
        u64 parity = 0;
        for (int i = 0; i < k_; ++i) parity ^= table_[(i * 128 + received[i]) * limbs + w];
        for (int j = greater(8 * w, k_); j < lesser(8 * w + 8, n_); ++j) {
          any |= rest[j] = received[j] ^ u8(parity >> (8 * (j & 7)));
        }
      }
      if (!any) return false;
      count = r_;
      last = rest + n_ - 1;
    }
    for (int i = 0; i < r_; ++i) any |= syndromes[i] = evaluate(last, count, -1, i + 1);
    return any != 0;
  }

  GS_INLINE bool decode(u8* received, const u8* syndromes, const u8* erased, int erasures,
                        int errors) const {
    // 1. The erasure locator.
    u8 locator[MAX_LENGTH + 1], previous[MAX_LENGTH + 1];
    locator[0] = 1;
    for (int i = 1; i <= r_; ++i) locator[i] = 0;
    for (int e = 0; e < erasures; ++e) {
      const int power = n_ - 1 - erased[e];
      for (int i = e + 1; i > 0; --i) locator[i] ^= exp_[log_[locator[i - 1]] + power];
    }

    // 2. Berlekamp-Massey.
    for (int i = 0; i <= r_; ++i) previous[i] = locator[i];
    int size = erasures;
    for (int step = erasures; step < r_; ++step) {
      u8 discrepancy = 0;
      for (int i = 0; i <= size; ++i) discrepancy ^= multiply(locator[i], syndromes[step - i]);
      const bool grows = discrepancy && 2 * size <= step + erasures;
      if (grows) size = step + 1 + erasures - size;
      if (size > erasures + errors) return false;
      for (int i = step + 1; i >= 0; --i) {
        const u8 shifted = i ? previous[i - 1] : 0;
        previous[i] = grows ? divide(locator[i], discrepancy) : shifted;
        locator[i] ^= multiply(discrepancy, shifted);
      }
    }

    // 3. Chien search, unless the erasures explain everything.
    u8 found[MAX_LENGTH];
    const u8* bad = erased;
    if (size > erasures) {
      int roots = 0;
      for (int j = 0; j < n_; ++j) {
        if (!evaluate(locator, size + 1, 1, inverse_locator(j))) found[roots++] = u8(j);
      }
      if (roots != size) return false;
      bad = found;
    }

    // 4. Forney's formula, for the message positions.
    u8* evaluator = previous;
    for (int i = 0; i < size; ++i) {
      evaluator[i] = 0;
      for (int j = 0; j <= i; ++j) evaluator[i] ^= multiply(locator[j], syndromes[i - j]);
    }
    for (int e = 0; e < size; ++e) {
      if (bad[e] >= k_) continue;
      const int power = inverse_locator(bad[e]);
      const u8 slope = evaluate(locator + 1, (size + 1) / 2, 2, reduce(2 * power));
      received[bad[e]] ^= divide(evaluate(evaluator, size, 1, power), slope);
    }
    return true;
  }

  GS_INLINE int inverse_locator(int position) const { return reduce(127 - (n_ - 1 - position)); }

  const u8 *exp_, *log_;
  const u64* table_;
  const int n_, k_, r_;
};

}  // namespace gs
