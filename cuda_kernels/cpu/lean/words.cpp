// The entry points that add to word cells.
#include <nanobind/stl/string.h>

#include "../common/bindings.h"
#include "feeding.h"
#include "../common/signs.h"

namespace gs::bindings {
namespace {

using namespace cpu;

// The plain path, for fractions and small batches: a run's entries in one table, straight into y.
template <class Table, class T> GS_CLONES void add_table(const Words& w, int t, T* y, const Run<Value<T>>& run) {
  constexpr size_t STRETCH = 128, AHEAD = 4;
  const Table table(w, t);
  for (size_t start = 0; start < run.count; start += STRETCH) {
    const size_t part = std::min(STRETCH, run.count - start);
    u32 cells[STRETCH + AHEAD] = {};
    typename Table::Part words[STRETCH][Table::PARTS];
    for (size_t i = 0; i < part; ++i) cells[i] = table.locate(run.keys + (start + i) * Table::KEY_LIMBS, words[i]);
    for (size_t i = 0; i < part; ++i) {
      T *__restrict cell = y + w.row(t, cells[i]), *const next = y + w.row(t, cells[i + AHEAD]);
      const T value = T(run.values[(start + i) * run.stride]);
      for (int first = 0; first < Table::LANES; first += 8) {
        const T* __restrict signs = SIGNS<T>.signs[words[i][first / 64] >> first % 64 & 0xFF];
        __builtin_prefetch(next + first, 1);
#pragma GCC unroll 1
        for (int l = 0; l < 8; ++l) cell[first + l] = add(cell[first + l], times_sign(value, signs[l]));
      }
    }
  }
}

template <class T>
size_t add_words(In<u64> descriptor, Out<T> y, In<u64> keys, In<Value<T>> values, bool repeats, double grid, int threads) {
  const Words w = words_for(descriptor, y);
  require(keys.ndim() == 2 && int(keys.shape(1)) == w.key_limbs(), "keys have the wrong width");
  require(values.size() == 1 || values.size() == keys.shape(0), "keys and values differ in length");
  const Run<Value<T>> run{keys.data(), values.data(), keys.shape(0), values.size() != 1};
  const nb::gil_scoped_release unlocked;
  const Batch<Value<T>> batch(run, w.key_limbs(), WORD_TABLES, repeats, grid, threads);
  const auto add_to = with_table(w, [](auto kind) { return &add_table<GS_TABLE(kind), T>; });
  parallel(threads_for(double(w.lanes) * run.count, threads), WORD_TABLES, [&](size_t t) {
    for (const auto& part : batch.runs) add_to(w, int(t), y.data(), part);
  });
  return std::max<size_t>(1, batch.adds);
}

// The staged paths. Each key adds `unit`, times its weight if there are any.
const i64* weights_for(const In<i64>& weights, size_t count) {
  require(count && !(count >> 32) && (!weights.size() || weights.size() == count), "the weights do not match the keys");
  return weights.size() ? weights.data() : nullptr;
}

template <class T> void stage_words(In<u64> descriptor, Out<T> y, In<u64> keys, In<i64> weights, Value<T> unit, int threads, std::string simd) {
  const Words w = words_for(descriptor, y);
  require(keys.ndim() == 2 && int(keys.shape(1)) == w.key_limbs(), "keys have the wrong width");
  const nb::gil_scoped_release unlocked;
  const auto staged = [&](const auto& make) {
    add_staged<T>({{w, y.data()}}, weights_for(weights, keys.shape(0)), unit, keys.shape(0), threads, make);
  };
  if (w.key_limbs() == 1) staged([&] { return LimbFeed<1>(w, keys.data(), keys.shape(0), weights.size(), simd); });
  else staged([&] { return LimbFeed<2>(w, keys.data(), keys.shape(0), weights.size(), simd); });
}

template <class T>
void stage_strings(In<u64> head, Out<T> head_y, In<u64> body, Out<T> body_y, In<u64> salts, In<i64> offsets, In<u8> data,
                   In<i64> weights, Value<T> unit, int threads, std::string simd) {
  require(salts.size() == 3 && offsets.size(), "the salts or the offsets are missing");
  const Words prints = words_for(head, head_y), chunks = words_for(body, body_y);
  const Strings keys{offsets.data(), data.data(), offsets.size() - 1, data.size()};
  const nb::gil_scoped_release unlocked;
  add_staged<T>({{prints, head_y.data()}, {chunks, body_y.data()}}, weights_for(weights, keys.count), unit, keys.count, threads,
                [&] { return StringFeed(prints, chunks, salts.data(), keys, simd); });
}

template <class T> void define_words_for(nb::module_& m) {
  define(m, "add_words", &add_words<T>);
  define(m, "stage_words", &stage_words<T>);
  define(m, "stage_strings", &stage_strings<T>);
}

}  // namespace

void define_words(nb::module_& m) {
  define_words_for<double>(m);
  define_words_for<i64>(m);
  define_words_for<float>(m);
}

}  // namespace gs::bindings
