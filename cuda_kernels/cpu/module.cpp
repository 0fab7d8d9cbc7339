// gpu_sparse._native: the CPU backend's entry points. No argument is converted, since a write to
// a converted array would go to a copy.
#include <arpa/inet.h>
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <cstring>

#include "accumulate.h"
#include "read.h"
#include "scan.h"

namespace nb = nanobind;
using namespace gs;

namespace {

template <class T> using Out = nb::ndarray<T, nb::c_contig, nb::device::cpu>;
template <class T> using In = Out<const T>;

void require(bool holds, const char* what) {
  if (!holds) throw std::invalid_argument(what);
}

// The stage of a descriptor, checked against its rows of y.
template <class Y> Stage stage_for(const In<u64>& descriptor, const Y& y) {
  const Stage s(descriptor.data());
  require(y.size() == s.row(s.tables(), 0), "y does not match the stage");
  return s;
}

template <class T>
void accumulate(const std::vector<std::pair<In<u64>, size_t>>& blocks, Out<T> y, In<u64> keys,
                In<Value<T>> values, bool repeats, int threads) {
  std::vector<std::pair<Stage, T*>> stages;
  for (const auto& [descriptor, offset] : blocks) {
    const Stage s(descriptor.data());
    require(offset + s.row(s.tables(), 0) <= y.size(), "y does not match the stage");
    require(keys.ndim() == 2 && int(keys.shape(1)) == s.key_words(), "keys have the wrong width");
    stages.push_back({s, y.data() + offset});
  }
  require(values.size() == 1 || values.size() == keys.shape(0), "keys and values differ in length");
  const nb::gil_scoped_release unlocked;
  cpu::accumulate(stages, {keys.data(), values.data(), keys.shape(0), values.size() != 1}, repeats,
                  threads);
}

template <class T>
size_t survey(In<u64> descriptor, In<T> y, double floor, Out<double> peaks, int threads) {
  const Stage s = stage_for(descriptor, y);
  require(peaks.size() == size_t(s.tables()), "peaks must have one place for each table");
  const nb::gil_scoped_release unlocked;
  return cpu::survey(s, y.data(), floor, peaks.data(), threads);
}

template <class T>
void gather_sums(In<u64> descriptor, In<T> y, double scale, Out<float> sums, int threads) {
  const Stage s = stage_for(descriptor, y);
  require(sums.size() == size_t(s.d1) * s.scan_tables * s.b2, "sums do not match the stage");
  const nb::gil_scoped_release unlocked;
  cpu::gather_sums(s, y.data(), scale, sums.data(), threads);
}

void heavy_buckets(In<u64> descriptor, In<float> sums, u32 start, u32 stop, Out<u64> ranks,
                   int threads) {
  const Stage s(descriptor.data());
  require(sums.size() == size_t(s.d1) * s.scan_tables * s.b2 && ranks.size() >= size_t(s.d1),
          "sums or ranks do not match the stage");
  const nb::gil_scoped_release unlocked;
  cpu::heavy_buckets(s, sums.data(), start, stop, ranks.data(), ranks.size() / s.d1, threads);
}

template <class T>
void decode_buckets(In<u64> descriptor, In<T> y, double scale, double floor, In<u64> ranks,
                    size_t start, size_t stop, Out<u8> messages, Out<bool> decoded, int threads) {
  const Stage s = stage_for(descriptor, y);
  require(stop <= ranks.size() && ranks.size() % s.d1 == 0 && decoded.size() == ranks.size() &&
              messages.size() == ranks.size() * s.blocks * s.symbols,
          "the outputs do not match the ranks");
  const nb::gil_scoped_release unlocked;
  cpu::decode_buckets(s, y.data(), scale, floor, ranks.data(), ranks.size() / s.d1, start, stop,
                      messages.data(), decoded.data(), threads);
}

template <class T>
void estimate(In<u64> descriptor, In<T> y, In<u64> keys, In<Value<T>> bias, Out<double> medians,
              Out<int> votes, int threads) {
  const Stage s = stage_for(descriptor, y);
  const size_t count = medians.size();
  require(keys.size() == count * s.key_words() && bias.size() == count && votes.size() == 2 * count,
          "the outputs do not match the keys");
  const nb::gil_scoped_release unlocked;
  cpu::estimate(s, y.data(), keys.data(), bias.data(), count, medians.data(),
                reinterpret_cast<Votes*>(votes.data()), threads);
}

template <class V> std::tuple<double, double, bool> tally(In<V> values) {
  const nb::gil_scoped_release unlocked;
  const cpu::Tally result = cpu::tally(values.data(), values.size());
  return {result.mass, result.least, result.whole};
}

// Rows of NUL-padded text to 16 bytes each. Returns the first row that is no address, or -1.
i64 parse_addresses(In<u8> text, In<i64> lengths, Out<u8> packed) {
  const size_t count = lengths.size();
  require(text.ndim() == 2 && text.shape(0) == count && packed.size() == 16 * count,
          "the outputs do not match the text");
  const nb::gil_scoped_release unlocked;
  for (size_t i = 0; i < count; ++i) {
    const char* row = reinterpret_cast<const char*>(text.data()) + i * text.shape(1);
    const size_t length = strnlen(row, text.shape(1));
    if (length == text.shape(1) || i64(length) != lengths.data()[i]) return i64(i);
    u8* out = packed.data() + 16 * i;
    std::memset(out, 0, 10);
    out[10] = out[11] = 0xFF;
    const bool six = std::memchr(row, ':', length);
    if (inet_pton(six ? AF_INET6 : AF_INET, row, six ? out : out + 12) != 1) return i64(i);
  }
  return -1;
}

template <class Result, class... Args>
void define(nb::module_& m, const char* name, Result (*function)(Args...)) {
  m.def(name, function, (void(sizeof(Args)), nb::arg().noconvert())...);
}

template <class T> void define_decoding(nb::module_& m) {
  define(m, "survey", &survey<T>);
  define(m, "gather_sums", &gather_sums<T>);
  define(m, "decode_buckets", &decode_buckets<T>);
  define(m, "tally", &tally<T>);
}

template <class T> void define_measuring(nb::module_& m) {
  define(m, "accumulate", &accumulate<T>);
  define(m, "estimate", &estimate<T>);
}

}  // namespace

NB_MODULE(_native, m) {
  define_measuring<double>(m);
  define_measuring<i64>(m);
  define_measuring<float>(m);
  define_decoding<double>(m);  // float32 sketches are decoded in float64
  define_decoding<i64>(m);
  define(m, "heavy_buckets", &heavy_buckets);
  define(m, "parse_addresses", &parse_addresses);
}
