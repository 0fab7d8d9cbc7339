// The entry points that turn users' columns into limbs or bytes.
#include "addresses.h"
#include "bindings.h"
#include "parallel.h"
#include "../lean/spelling.h"

namespace gs::bindings {
namespace {

using namespace cpu;

// Text to one limb each for IPv4 alone, or two for either version. Returns the first row that is no such
// address, or -1.
i64 parse_addresses(In<i64> offsets, In<u8> data, Out<u64> limbs) {
  require(limbs.ndim() == 2 && offsets.size() == limbs.shape(0) + 1, "the outputs do not match the text");
  const Strings text{offsets.data(), data.data(), limbs.shape(0), data.size()};
  const size_t width = limbs.shape(1);
  const nb::gil_scoped_release unlocked;
  text.checked();
  for (size_t i = 0; i < text.count; ++i) {
    const u8* start = text.data + text.offsets[i];
    u64* out = limbs.data() + i * width;
    if (!(width == 1 ? parse_ipv4(start, text.length(i), *out) : parse_ip(start, text.length(i), out))) return i64(i);
  }
  return -1;
}

GS_CLONES u64 largest_of(const u64* keys, size_t count) {
  u64 most = 0;
  for (size_t i = 0; i < count; ++i) most = greater(most, keys[i]);
  return most;
}

u64 largest(In<u64> keys, int threads) {
  const nb::gil_scoped_release unlocked;
  const size_t count = keys.size(), parts = threads_for(0.5 * count, threads);
  std::vector<u64> found(parts);
  parallel(int(parts), parts, [&](size_t i) {
    const size_t first = count * i / parts;
    found[i] = largest_of(keys.data() + first, count * (i + 1) / parts - first);
  });
  return *std::max_element(found.begin(), found.end());
}

// A column of integers in memory: its address, its stride, its item size (negative if it is signed), and the
// lowest bit and the bits that it has in a key. A record array's columns need not be aligned.
using Column = std::tuple<size_t, i64, int, int, int>;
constexpr size_t ROWS = 512;

template <class Item> GS_INLINE void load(const u8* items, i64 stride, size_t count, u64* __restrict out) {
  const auto at = [&](i64 offset) GS_LAMBDA {
    Item item;
    std::memcpy(&item, items + offset, sizeof item);
    return u64(item);
  };
  if (stride == sizeof(Item)) for (size_t i = 0; i < count; ++i) out[i] = at(i * sizeof(Item));
  else for (size_t i = 0; i < count; ++i) out[i] = at(i64(i) * stride);
}

GS_CLONES bool pack_rows(const std::vector<Column>& columns, size_t start, size_t count, size_t width, u64* __restrict out) {
  u64 items[ROWS], planes[9][ROWS], beyond = 0;
  std::fill_n(planes[0], (width + 1) * ROWS, 0);
  for (const auto& [address, stride, size, shift, bits] : columns) {
    const u8* first = reinterpret_cast<const u8*>(address) + i64(start) * stride;
    if (size == 1) load<u8>(first, stride, count, items);
    else if (size == 2) load<unsigned short>(first, stride, count, items);
    else if (size == 4) load<u32>(first, stride, count, items);
    else if (size == -1) load<signed char>(first, stride, count, items);
    else if (size == -2) load<short>(first, stride, count, items);
    else if (size == -4) load<int>(first, stride, count, items);
    else load<u64>(first, stride, count, items);
    u64 *__restrict low = planes[shift / 64], *__restrict high = planes[shift / 64 + 1], all = 0;
    const u64 left = shift % 64;
    for (size_t i = 0; i < count; ++i) low[i] |= items[i] << left, all |= items[i];
    for (size_t i = 0; left + bits > 64 && i < count; ++i) high[i] |= items[i] >> (64 - left);
    beyond |= all >> 1 >> (bits - 1);
  }
  if (width == 2) for (size_t i = 0; i < count; ++i) out[2 * i] = planes[0][i], out[2 * i + 1] = planes[1][i];
  else for (size_t w = 0; w < width; ++w) for (size_t i = 0; i < count; ++i) out[i * width + w] = planes[w][i];
  return !beyond;
}

// Returns false if an integer does not fit its bits.
bool pack(const std::vector<Column>& columns, Out<u64> limbs, int threads) {
  require(limbs.ndim() == 2 && limbs.shape(1) <= 8, "a key has up to eight limbs");
  const size_t count = limbs.shape(0), width = limbs.shape(1), step = 64 * ROWS;
  for (const auto& [address, stride, size, shift, bits] : columns) require(size_t(shift + bits) <= 64 * width, "a column is beyond the key");
  const nb::gil_scoped_release unlocked;
  std::atomic<bool> fits{true};
  parallel(threads_for(0.3 * count * columns.size(), threads), (count + step - 1) / step, [&](size_t task) {
    for (size_t start = task * step; start < std::min(count, (task + 1) * step); start += ROWS) {
      if (!pack_rows(columns, start, std::min(ROWS, count - start), width, limbs.data() + start * width)) fits = false;
    }
  });
  return fits;
}

// Each row's parts end to end, those that are marked behind two bytes of their length. `data` has 16 bytes to spare.
void join_parts(const std::vector<std::tuple<In<i64>, In<u8>, bool>>& given, Out<i64> offsets, Out<u8> data) {
  const size_t count = offsets.size() - 1;
  std::vector<std::pair<Strings, bool>> parts;
  size_t size = 16;
  for (const auto& [starts, bytes, marked] : given) {
    require(starts.size() == count + 1, "the parts differ in length");
    parts.push_back({{starts.data(), bytes.data(), count, bytes.size()}, marked});
    parts.back().first.checked(), size += starts.data()[count] - starts.data()[0] + 2 * marked * count;
  }
  require(size <= data.size(), "the outputs do not match the parts");
  const nb::gil_scoped_release unlocked;
  u8 *const begin = data.data(), *out = begin;
  for (size_t i = 0; offsets.data()[i] = out - begin, i < count; ++i) {
    for (const auto& [part, marked] : parts) {
      const size_t start = part.offsets[i], length = part.length(i);
      out[0] = u8(length), out[1] = u8(length >> 8), out += 2 * marked;
      if (length <= 16 && start + 16 <= part.size) std::memcpy(out, part.data + start, 16);
      else if (length) std::memcpy(out, part.data + start, length);
      out += length;
    }
  }
}

// Fills `prints` and the start of `chunks`, and returns how many chunks there are.
size_t spell(In<u64> salts, In<i64> offsets, In<u8> data, Out<u64> prints, Out<u64> chunks, int threads) {
  const size_t count = prints.size(), parts = threads_for(10.0 * count, threads);
  require(salts.size() == 3 && offsets.size() == count + 1, "the outputs do not match the keys");
  const nb::gil_scoped_release unlocked;
  const Strings all{offsets.data(), data.data(), count, data.size()};
  all.checked();
  const auto part = [&](size_t i) { return all.part(count * i / parts, count * (i + 1) / parts); };
  std::vector<size_t> ends(parts + 1);
  for (size_t i = 0; i < parts; ++i) ends[i + 1] = ends[i] + 2 * part(i).chunks();
  require(ends[parts] <= chunks.size(), "the outputs do not match the keys");
  parallel(int(parts), parts, [&](size_t p) {
    const Strings keys = part(p);
    u64 *const own = prints.data() + count * p / parts, *out = chunks.data() + ends[p];
    keys.prints(salts.data(), own);
    for (size_t i = 0; i < keys.count; ++i) {
      keys.each_chunk(keys.at(i), keys.length(i), [&](i64 j, u64 chunk, u64 inside) {
        if (inside) *out++ = chunk_label(own[i], j), *out++ = chunk;
      });
    }
  });
  return ends[parts] / 2;
}

// Copies the strings of `data` that begin at `starts`, to where `offsets` puts them in `out`.
void take_strings(In<u8> data, In<i64> starts, In<i64> offsets, Out<u8> out) {
  require(offsets.size() == starts.size() + 1, "the offsets do not match the starts");
  for (size_t i = 0; i < starts.size(); ++i) {
    const size_t from = starts.data()[i], to = offsets.data()[i], size = offsets.data()[i + 1] - to;
    require(size <= lesser(data.size(), out.size()) && from <= data.size() - size && to <= out.size() - size, "a string leaves its data");
    std::copy_n(data.data() + from, size, out.data() + to);
  }
}

}  // namespace

void define_packing(nb::module_& m) {
  define(m, "take_strings", &take_strings);
  define(m, "parse_addresses", &parse_addresses);
  define(m, "largest", &largest);
  define(m, "pack", &pack);
  define(m, "join_parts", &join_parts);
  define(m, "spell", &spell);
}

}  // namespace gs::bindings
