// The command's quick paths: splitting plain lines into cells, and reading plain numbers. Whatever
// is not plain is left to gpu_sparse/_readers/records.py, which defines the dialects.
#include <nanobind/stl/string.h>
#include <strings.h>

#include <algorithm>
#include <cstring>

#ifdef __SSE2__
#include <emmintrin.h>
#endif

#include "bindings.h"

namespace gs::bindings {
namespace {

enum Quotes { NO_QUOTES, CSV_QUOTES, ONE_CELL_QUOTES };
constexpr int BLANKS = -1;  // as a delimiter: any run of spaces and tabs

struct Cell {
  const u8 *start, *stop;
  bool quoted, escaped;
};

GS_INLINE bool is_blank(u8 c) { return c == ' ' || c == '\t'; }
GS_INLINE bool ends_line(u8 c) { return c == '\n' || c == '\r'; }

// The first byte that is a line end, `a` or `b`, or else `end`.
GS_INLINE const u8* find(const u8* at, const u8* end, u8 a, u8 b) {
#ifdef __SSE2__
  for (; end - at >= 16; at += 16) {
    const __m128i bytes = _mm_loadu_si128(reinterpret_cast<const __m128i*>(at));
    const auto is = [&](u8 c) { return _mm_cmpeq_epi8(bytes, _mm_set1_epi8(char(c))); };
    if (const int hits = _mm_movemask_epi8(is(a) | is(b) | is('\n') | is('\r'))) return at + __builtin_ctz(hits);
  }
#endif
  while (at < end && *at != a && *at != b && !ends_line(*at)) ++at;
  return at;
}

// Whether these three bytes may be white space beyond ASCII, or a byte-order mark.
GS_INLINE bool may_be_space(const u8* at) {
  return (at[0] == 0xE2 && at[1] <= 0x81) || (at[0] == 0xE3 && at[1] == 0x80) || (at[0] == 0xE1 && at[1] == 0x9A) ||
         (at[0] == 0xEF && at[1] == 0xBB);
}

struct Splitter {
  int delimiter, quotes;
  size_t width;  // cells in a row, or 0 for any number that has the wanted ones
  std::vector<size_t> positions;
  std::vector<bool> trims;
  std::string marks;               // first bytes of lines that may be comments
  std::vector<std::string> names;  // a row that has one in its first wanted cell may be a header

  // Reads a cell and leaves `at` after it. Returns false at a quote that is not plain.
  GS_INLINE bool read_cell(const u8*& at, const u8* end, Cell& cell, int& lines) const {
    const u8 a = delimiter == BLANKS ? ' ' : u8(delimiter), b = delimiter == BLANKS ? '\t' : a;
    cell = {at, at, false, false};
    if (at == end || *at != '"' || quotes == NO_QUOTES) {
      cell.stop = at = find(at, end, a, b);
      const u8* first = cell.start;
      while (first < at && *first == ' ') ++first;
      return quotes == NO_QUOTES || first == at || *first != '"';
    }
    for (cell.start = ++at, cell.quoted = true;; ++at) {
      at = find(at, end, '"', delimiter == BLANKS ? '\\' : quotes == ONE_CELL_QUOTES ? a : '"');
      if (at == end) return false;
      const bool next_is_quote = at + 1 < end && at[1] == '"';
      if (*at == '"' && !next_is_quote) break;
      if (*at == '"' || (delimiter == BLANKS && *at == '\\' && at + 1 < end && !ends_line(at[1]))) {
        ++at, cell.escaped = true;
      } else if (quotes == CSV_QUOTES && delimiter != BLANKS) {
        lines += *at == '\n' || at + 1 == end || at[1] != '\n';
      } else {
        return false;
      }
    }
    cell.stop = at++;
    return at == end || *at == a || *at == b || ends_line(*at);
  }

  // Trims a wanted cell. Returns false if it needs more care than that.
  GS_INLINE static bool tidy(Cell& cell, bool trim) {
    while (trim && cell.start < cell.stop && is_blank(*cell.start)) ++cell.start;
    while (trim && cell.start < cell.stop && is_blank(cell.stop[-1])) --cell.stop;
    const size_t size = cell.stop - cell.start;
    if (!size || cell.escaped) return false;
    const u8 first = *cell.start, last = cell.stop[-1];
    if (first <= ' ' || last <= ' ') return false;
    if ((first | last) < 0x80) return true;
    if ((first & 0xC0) == 0x80 || size < 2) return false;
    const auto latin_space = [](const u8* at) { return at[0] == 0xC2 && (at[1] == 0xA0 || at[1] == 0x85); };
    if (latin_space(cell.start) || latin_space(cell.stop - 2)) return false;
    return size < 3 || !(may_be_space(cell.start) || may_be_space(cell.stop - 3));
  }

  GS_INLINE bool is_name(const Cell& cell, u64 sizes) const {
    const size_t size = cell.stop - cell.start;
    if (!(sizes >> (size & 63) & 1)) return false;
    for (const auto& name : names) {
      if (name.size() == size && !strncasecmp(name.data(), reinterpret_cast<const char*>(cell.start), size)) return true;
    }
    return false;
  }

  // Fills a row of `offsets` and of `text` for each wanted column, and `lines` with each row's line.
  // Returns the rows, the bytes and lines that were read, whether a wanted cell was in quotes, and
  // the records that were passed over as (start, stop, line).
  using Odd = std::vector<std::tuple<size_t, size_t, int>>;
  std::tuple<size_t, size_t, int, bool, Odd> split(In<u8> data, Out<i64> offsets, Out<u8> text, Out<int> lines) const {
    const size_t columns = positions.size(), most = lines.size(), size = data.size();
    require(offsets.size() == columns * (most + 1) && text.size() == columns * size, "the outputs do not fit");
    const nb::gil_scoped_release unlocked;
    const size_t needed = *std::max_element(positions.begin(), positions.end()) + 1;
    u64 name_sizes = 0;
    for (const auto& name : names) name_sizes |= u64(1) << (name.size() & 63);
    for (size_t c = 0; c < columns; ++c) offsets.data()[c * (most + 1)] = 0;
    std::vector<Cell> cells(needed + 1);
    const u8 *const begin = data.data(), *const end = begin + size, *row = begin;
    size_t rows = 0;
    int line = 0;
    bool unquoted = false;
    Odd odd;
    while (row < end && rows < most) {
      const u8* at = row;
      size_t count = 0;
      int spanned = 1;
      bool plain = marks.empty() || marks.find(char(*row)) == std::string::npos;
      while (plain && !(delimiter == BLANKS && count == needed && !width)) {
        while (delimiter == BLANKS && at < end && is_blank(*at)) ++at;
        if (delimiter == BLANKS && (at == end || ends_line(*at))) break;
        if (!read_cell(at, end, cells[std::min(count++, needed)], spanned)) {
          if (delimiter != BLANKS) return {rows, row - begin, line, unquoted, odd};
          plain = false;  // there, a record is always one line
        }
        if (at == end || ends_line(*at)) break;
        at += plain;
      }
      if (at < end && !ends_line(*at)) at = find(at, end, '\n', '\n');
      at += at < end ? 1 + (*at == '\r' && at + 1 < end && at[1] == '\n') : 0;
      plain = plain && (width ? count == width : count >= needed);
      for (size_t c = 0; plain && c < columns; ++c) {
        Cell cell = cells[positions[c]];
        if (!(plain = tidy(cell, trims[c]) && (c || !is_name(cell, name_sizes)))) break;
        i64* offset = offsets.data() + c * (most + 1) + rows;
        const size_t length = cell.stop - cell.start;
        // A column is never ahead of the text, so there is room to copy a short cell whole.
        if (length <= 16 && end - cell.start >= 16) std::memcpy(text.data() + c * size + *offset, cell.start, 16);
        else std::memcpy(text.data() + c * size + *offset, cell.start, length);
        offset[1] = *offset + length;
        unquoted |= cell.quoted;
      }
      if (plain) lines.data()[rows++] = line;
      else odd.emplace_back(row - begin, at - begin, line);
      row = at, line += spanned;
    }
    return {rows, row - begin, line, unquoted, odd};
  }
};

// Reads cells of the form -?digits(.digits)?. Returns 1 if all are integers, which are then in
// `wholes`; 2 if not, with all in `reals`; and 0 if one has another form or too many digits.
int plain_numbers(In<i64> offsets, In<u8> text, Out<i64> wholes, Out<double> reals) {
  static constexpr double POWERS[] = {1, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18};
  const size_t count = wholes.size();
  const i64* at = offsets.data();
  require(offsets.size() == count + 1 && reals.size() == count && size_t(at[count]) <= text.size(), "the outputs do not fit");
  const nb::gil_scoped_release unlocked;
  bool fractions = false, wide = false;
  for (size_t i = 0; i < count; ++i) {
    const u8 *c = text.data() + at[i], *const stop = text.data() + at[i + 1], *point = nullptr;
    const bool minus = c < stop && *c == '-';
    const u8* const first = c += minus;
    if (c >= stop || stop - c > 18) return 0;
    i64 number = 0;
    for (; c < stop; ++c) {
      if (u8(*c - '0') < 10) number = 10 * number + (*c - '0');
      else if (*c != '.' || point || c == first || c + 1 == stop) return 0;
      else point = c;
    }
    wide |= number > i64(1) << 53, fractions |= point != nullptr;
    wholes.data()[i] = number = minus ? -number : number;
    // Both are exact, so the quotient is correctly rounded.
    reals.data()[i] = point ? double(number) / POWERS[stop - point - 1] : double(number);
  }
  return !fractions ? 1 : wide ? 0 : 2;
}

}  // namespace

void define_tables(nb::module_& m) {
  nb::class_<Splitter>(m, "Splitter")
      .def(nb::init<int, int, size_t, std::vector<size_t>, std::vector<bool>, std::string, std::vector<std::string>>())
      .def("split", &Splitter::split, nb::arg().noconvert(), nb::arg().noconvert(), nb::arg().noconvert(), nb::arg().noconvert());
  define(m, "plain_numbers", &plain_numbers);
}

}  // namespace gs::bindings
