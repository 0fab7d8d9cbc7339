// The entry points for tables that each have a cipher of their own. Threads own tables, or keys.
#include "../../proved/cipher_cells.cuh"

#include "../common/bindings.h"
#include "../common/combine.h"
#include "../two_layer/places.h"

namespace gs::bindings {
namespace {

using namespace cpu;

template <class Y> CipherCells cells_for(const In<u64>& descriptor, const Y& y) {
  const CipherCells c(descriptor.data());
  require(y.size() == c.row(c.tables, 0), "y does not match the block");
  return c;
}

template <int WIDTH> GS_INLINE void apply(bool forwards, const u64* __restrict salts, const u64* __restrict in, size_t count, u64* __restrict out) {
  if (forwards) for (size_t i = 0; i < count; ++i) out[i] = Speck<WIDTH>::encrypt(in[i], salts);
  else for (size_t i = 0; i < count; ++i) out[i] = Speck<WIDTH>::decrypt(in[i], salts);
}

// A table's cipher on up to STRETCH keys, as a vector loop.
GS_CLONES void cipher(const CipherCells& c, int table, bool forwards, const u64* in, size_t count, u64* __restrict out) {
  if (c.bits > 32) return c.bits == 48 ? apply<24>(forwards, c.salts(table), in, count, out) : apply<32>(forwards, c.salts(table), in, count, out);
  if (!forwards) return apply<16>(false, c.salts(table), in, count, out);
  alignas(64) u16 xs[STRETCH], ys[STRETCH];
  encrypt_short(c.salts(table), in, int(count), xs, ys);
  for (size_t i = 0; i < count; ++i) out[i] = u32(xs[i]) << 16 | ys[i];
}

template <class T> GS_INLINE void fetch(const CipherCells& c, const T* y, int table, const u64* mixed, size_t count) {
  for (size_t i = 0; i < count; ++i) {
    const T* cell = y + c.row(table, c.cell(mixed[i]));
    for (int l = 0; l < c.lanes - 1; l += 8) __builtin_prefetch(cell + l);
    __builtin_prefetch(cell + c.lanes - 1);
  }
}

template <class T> GS_CLONES void add_table(const CipherCells c, int table, T* y, const Run<Value<T>> run) {
  constexpr size_t AHEAD = 16;
  for (size_t start = 0; start < run.count; start += STRETCH) {
    const size_t part = std::min(STRETCH, run.count - start);
    u64 mixed[STRETCH];
    cipher(c, table, true, run.keys + start, part, mixed);
    fetch(c, y, table, mixed, std::min(AHEAD, part));
    for (size_t i = 0; i < part; ++i) {
      if (i + AHEAD < part) fetch(c, y, table, mixed + i + AHEAD, 1);
      T* __restrict cell = y + c.row(table, c.cell(mixed[i]));
      const T value = T(run.values[(start + i) * run.stride]);
      const u64 word = c.word(mixed[i]);
      if (c.lanes == 1) *cell = add(*cell, flip(value, word & 1));
      else for (u64 l = 0; l < u64(c.lanes); ++l) cell[l] = add(cell[l], flip(value, word >> l & 1));
    }
  }
}

template <class T>
size_t add_ciphered(const std::vector<std::pair<In<u64>, Out<T>>>& blocks, In<u64> keys, In<Value<T>> values, bool repeats, double grid, int threads) {
  require(values.size() == 1 || values.size() == keys.size(), "keys and values differ in length");
  std::vector<std::tuple<CipherCells, int, T*>> tables;
  for (const auto& [descriptor, y] : blocks) {
    const CipherCells c = cells_for(descriptor, y);
    for (int t = 0; t < c.tables; ++t) tables.push_back({c, t, y.data()});
  }
  const nb::gil_scoped_release unlocked;
  const Batch<Value<T>> batch({keys.data(), values.data(), keys.size(), values.size() != 1}, 1, int(tables.size()), repeats, grid, threads);
  parallel(threads_for(10.0 * keys.size() * tables.size(), threads), tables.size(), [&](size_t i) {
    const auto& [c, table, y] = tables[i];
    for (const auto& run : batch.runs) add_table(c, table, y, run);
  });
  return std::max<size_t>(1, batch.adds);
}

template <class T> GS_CLONES void read_table(const CipherCells c, int table, const T* y, double floor, u64* keys, bool* found) {
  for (size_t start = 0; start < c.b2; start += STRETCH) {
    const size_t part = std::min(STRETCH, c.b2 - start);
    u64 mixed[STRETCH];
    for (size_t i = 0; i < part; ++i) found[start + i] = c.read(y + c.row(table, u32(start + i)), u32(start + i), floor, mixed[i]);
    cipher(c, table, false, mixed, part, keys + start);
  }
}

template <class T> void read_ciphered(In<u64> descriptor, In<T> y, double floor, Out<u64> keys, Out<bool> found, int threads) {
  const CipherCells c = cells_for(descriptor, y);
  require(keys.size() == size_t(c.tables) * c.b2 && found.size() == keys.size(), "the outputs do not match the block");
  const nb::gil_scoped_release unlocked;
  parallel(threads_for(y.size(), threads), c.tables,
           [&](size_t t) { read_table(c, int(t), y.data(), floor, keys.data() + t * c.b2, found.data() + t * c.b2); });
}

template <class T>
void estimate_ciphered(In<u64> descriptor, In<T> y, In<u64> keys, In<Value<T>> bias, Out<double> medians, Out<int> votes, int threads) {
  const CipherCells c = cells_for(descriptor, y);
  const size_t count = keys.size(), step = STRETCH / 2;
  require(bias.size() == count && medians.size() == count && votes.size() == 2 * count, "the outputs do not match the keys");
  const nb::gil_scoped_release unlocked;
  parallel(threads_for(20.0 * count * c.tables, threads), (count + step - 1) / step, [&](size_t task) {
    const size_t start = task * step, part = std::min(step, count - start);
    std::vector<double> lists(part * c.tables);
    int* const own = votes.data() + 2 * start;
    std::fill_n(own, 2 * part, 0);
    for (int t = 0; t < c.tables; ++t) {
      u64 mixed[STRETCH];
      cipher(c, t, true, keys.data() + start, part, mixed), fetch(c, y.data(), t, mixed, part);
      for (size_t i = 0; i < part; ++i) lists[i * c.tables + t] = c.estimate(y.data(), t, mixed[i], bias.data()[start + i], own[2 * i], own[2 * i + 1]);
    }
    for (size_t i = 0; i < part; ++i) {
      double *const first = &lists[i * c.tables], *const upper = first + c.tables / 2;
      std::nth_element(first, upper, first + c.tables);
      medians.data()[start + i] = c.tables % 2 ? *upper : (*std::max_element(first, upper) + *upper) / 2;
    }
  });
}

template <class T> void define_cipher_cells_for(nb::module_& m) {
  define(m, "add_ciphered", &add_ciphered<T>);
  define(m, "estimate_ciphered", &estimate_ciphered<T>);
  if constexpr (!std::is_same_v<T, float>) define(m, "read_ciphered", &read_ciphered<T>);
}

}  // namespace

void define_cipher_cells(nb::module_& m) {
  define_cipher_cells_for<double>(m);
  define_cipher_cells_for<i64>(m);
  define_cipher_cells_for<float>(m);
}

}  // namespace gs::bindings
