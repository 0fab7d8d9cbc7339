// The entry points that add to word cells.
#include <nanobind/stl/string.h>

#include "../common/bindings.h"
#include "../common/signs.h"
#include "stager.h"

namespace gs::bindings {
namespace {

using namespace cpu;

// The plain path, for fractions and small batches: a run's entries in one table, straight into y.
template <class Table, class T>
GS_CLONES void add_table(const Words& w, int t, T* y, const Run<Value<T>>& run) {
  constexpr size_t STRETCH = 128, AHEAD = 4;
  const Table table(w, t);
  for (size_t start = 0; start < run.count; start += STRETCH) {
    const size_t part = std::min(STRETCH, run.count - start);
    u32 cells[STRETCH + AHEAD] = {};
    typename Table::Part words[STRETCH][Table::PARTS];
    for (size_t i = 0; i < part; ++i)
      cells[i] = table.locate(run.keys + (start + i) * Table::KEY_LIMBS, words[i]);
    for (size_t i = 0; i < part; ++i) {
      T* __restrict cell = y + w.row(t, cells[i]), * const next = y + w.row(t, cells[i + AHEAD]);
      const T value = T(run.values[(start + i) * run.stride]);
      for (int first = 0; first < Table::LANES; first += 8) {
        const T* __restrict signs = SIGNS<T>.signs[words[i][first / 64] >> first % 64 & 0xFF];
        __builtin_prefetch(next + first, 1);
#pragma GCC unroll 1
        for (int l = 0; l < 8; ++l)
          cell[first + l] = add(cell[first + l], times_sign(value, signs[l]));
      }
    }
  }
}

template <class T>
size_t add_words(In<u64> descriptor, Out<T> y, In<u64> keys, In<Value<T>> values, bool repeats,
                 double grid, int threads) {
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
  require(count && !(count >> 32) && (!weights.size() || weights.size() == count),
          "the weights do not match the keys");
  return weights.size() ? weights.data() : nullptr;
}

template <class T>
void stage_words(In<u64> descriptor, Out<T> y, In<u64> keys, In<i64> weights, Value<T> unit,
                 int threads, std::string simd) {
  const Words w = words_for(descriptor, y);
  require(keys.ndim() == 2 && int(keys.shape(1)) == w.key_limbs(), "keys have the wrong width");
  const nb::gil_scoped_release unlocked;
  const size_t count = keys.shape(0);
  const i64* const given = weights_for(weights, count);
  const FeedSizes sizes = sizes_for_call(count, simd);
  const auto add_tile = [&](auto& feed, size_t start, size_t rows) {
    feed.add(keys.data() + start * w.key_limbs(), given ? given + start : nullptr, rows);
  };
  const auto staged = [&](const auto& make) {
    add_staged<T>({{w, y.data()}}, unit, count, threads, make, add_tile);
  };
  if (w.key_limbs() == 1) {
    staged([&] { return std::make_unique<LimbFeed<1>>(w, sizes, given); });
  } else {
    staged([&] { return std::make_unique<LimbFeed<2>>(w, sizes, given); });
  }
}

template <class T>
void stage_strings(In<u64> head, Out<T> head_y, In<u64> body, Out<T> body_y, In<u64> salts,
                   In<i64> offsets, In<u8> data, In<i64> weights, Value<T> unit, int threads,
                   std::string simd) {
  require(salts.size() == 3 && offsets.size(), "the salts or the offsets are missing");
  const Words prints = words_for(head, head_y), chunks = words_for(body, body_y);
  const Strings keys{offsets.data(), data.data(), offsets.size() - 1, data.size()};
  const nb::gil_scoped_release unlocked;
  const i64* const given = weights_for(weights, keys.count);
  const FeedSizes sizes = sizes_for_call(keys.count, simd);
  const auto make = [&] {
    return std::make_unique<StringFeed>(prints, chunks, salts.data(), sizes);
  };
  const auto add_tile = [&](StringFeed& feed, size_t start, size_t rows) {
    feed.add(keys.part(start, start + rows), given ? given + start : nullptr);
  };
  add_staged<T>({{prints, head_y.data()}, {chunks, body_y.data()}}, unit, keys.count, threads, make,
                add_tile);
}

void make_stager(Stager* self, const std::vector<In<u64>>& blocks, In<u64> salts, size_t tile,
                 std::pair<int, int> lane_bytes, size_t arena, std::string simd) {
  require(tile >= 128 && salts.size() == 3, "the stager's sizes are wrong");
  std::vector<std::vector<u64>> descriptors;
  for (const auto& block : blocks)
    descriptors.emplace_back(block.data(), block.data() + block.size());
  const int cache_bits = 63 - __builtin_clzll(2 * tile - 1);  // the most that is under two tiles
  const FeedSizes sizes{tile, cache_bits, lane_bytes.first, lane_bytes.second, true, simd};
  new (self) Stager(std::move(descriptors), {salts.data(), salts.data() + 3}, sizes, arena);
}

// Moves a closed inbox's rows to the stager, in one step that Ctrl-C cannot split.
void take_inbox(Stager& stager, Inbox& inbox) {
  require(inbox.room < 0 && stager.suits(inbox), "the inbox is open, or does not suit the stager");
  {
    const nb::gil_scoped_release unlocked;
    stager.add(inbox);
  }
  inbox.clear();
}

template <class T>
void flush_stager(Stager& stager, Out<T> y) {
  Blocks<T> blocks;
  size_t rows = 0;
  for (size_t b = 0; b < stager.blocks(); ++b) {
    blocks.emplace_back(stager.block(b), y.data() + rows);
    rows += stager.block(b).row(WORD_TABLES, 0);
  }
  require(y.size() == rows, "y does not match the blocks");
  const nb::gil_scoped_release unlocked;
  stager.flush(blocks);
}

template <class T>
void define_words_for(nb::module_& m) {
  define(m, "add_words", &add_words<T>);
  define(m, "stage_words", &stage_words<T>);
  define(m, "stage_strings", &stage_strings<T>);
  define(m, "flush_stager", &flush_stager<T>);
}

}  // namespace

void define_words(nb::module_& m) {
  nb::class_<Stager>(m, "Stager")
      .def("__init__", &make_stager)
      .def("take", &take_inbox)
      .def_ro("weight", &Stager::weight);
  define_words_for<double>(m);
  define_words_for<i64>(m);
  define_words_for<float>(m);
}

}  // namespace gs::bindings
