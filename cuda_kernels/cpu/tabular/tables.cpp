// The command's quick paths: splitting plain lines into cells, and reading plain numbers. Whatever
// is not plain is left to gpu_sparse/_tabular/text/records.py, which defines the dialects.
#include <nanobind/stl/string.h>
#include <strings.h>

#include <algorithm>
#include <cstring>
#include <string_view>

#include "../common/bindings.h"
#include "weblog.h"

namespace gs::bindings {
namespace {

enum Quotes { NO_QUOTES, CSV_QUOTES, ONE_CELL_QUOTES };
constexpr int BLANKS = -1;  // as a delimiter: any run of spaces and tabs

// Whether these three bytes may be white space beyond ASCII, or a byte-order mark.
GS_INLINE bool may_be_space(const u8* at) {
  return (at[0] == 0xE2 && at[1] <= 0x81) || (at[0] == 0xE3 && at[1] == 0x80) || (at[0] == 0xE1 && at[1] == 0x9A) ||
         (at[0] == 0xEF && at[1] == 0xBB);
}

// Whether a line begins as a banner or a rule line may.
GS_INLINE bool may_be_banner(const u8* at, const u8* end) {
  while (at < end && is_blank(*at)) ++at;
  if (end - at < 2 || (*at >= '0' && *at != '=' && *at != '_' && *at != '|')) return false;
  if (*at == '(') return is_digit(at[1]);
  if (*at == at[1] && std::strchr("-=_*", *at)) return true;
  const std::string_view start(reinterpret_cast<const char*>(at), std::min<size_t>(12, end - at));
  return std::strchr("-=_*+|", *at) && start.find("---") != start.npos;
}

// A cell's letter in a row's shape, as gpu_sparse/_tabular/text/shapes.py defines it.
GS_INLINE char letter_of(const Cell& cell) {
  const u8 *at = cell.start, *const stop = cell.stop, first = *at;
  const size_t size = stop - at;
  if (cell.quoted || first == '[') return cell.quoted ? 'q' : 'b';
  if (size == 1 && (first == '-' || first == 'B')) return char(first);
  const auto skip_digits = [&] { while (at < stop && is_digit(*at)) ++at; };
  const u8* const digits = at += first == '-' || first == '+';
  skip_digits();
  if (const size_t count = at - digits) {
    const auto pair = [&] { return stop - at > 2 && is_digit(at[1]) && is_digit(at[2]); };
    const auto slash = [&](int i) { return stop - at > i && (at[i] == '-' || at[i] == '/'); };
    if (digits == cell.start && pair() && (count == 2 ? *at == ':' : count == 4 && slash(0) && slash(3))) return 'd';
    if (at < stop && *at == '.') ++at, skip_digits();
    if (at == stop) return 'n';
  }
  if (size > 1 && stop[-1] == ',' && is_digit(stop[-2])) return ',';
  if (size > 3 || !first || !std::strchr("kKMGTP", first)) return 'w';
  at = cell.start + 1, at += at < stop && *at == 'i', at += at < stop && (*at | 32) == 'b';
  return at == stop ? char(first & ~32) : 'w';
}

GS_INLINE bool clashes(char usual, const Cell& cell) {
  if (usual == '?') return false;
  const char letter = letter_of(cell);
  const bool unit = letter >= 'A' && letter <= 'Z';
  if (usual == 'x') return unit;
  if (usual == letter || (letter == '-' && usual != 'q' && usual != 'b')) return false;
  return !((usual == 'w' || usual == '-') && (unit || letter == 'w')) && !(usual == '-' && letter == 'n');
}

struct Splitter {
  int delimiter, quotes;
  size_t width;  // cells in a row, or 0 for any number that has the wanted ones
  std::vector<size_t> positions;
  std::vector<bool> trims;
  std::string marks;               // first bytes of lines that may be comments
  std::vector<std::string> names;  // a row that has one in its first wanted cell may be a header
  std::string shape;               // the letters that a plain row begins with
  size_t usual_width;              // and its cells, or 0
  bool web;                        // whether the rows are a web log's lines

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
    if (!size || cell.escaped) return !size;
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
    const size_t kept = std::max({needed, shape.size(), web * WEB_NAMED});
    std::vector<Cell> cells(kept + 1);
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
      if (web) plain = plain && needed <= WEB_NAMED && read_web_line(at, end, cells.data());
      while (plain && !web && !(delimiter == BLANKS && count == kept && !width && !usual_width)) {
        while (delimiter == BLANKS && at < end && is_blank(*at)) ++at;
        if (delimiter == BLANKS && (at == end || ends_line(*at))) break;
        if (!read_cell(at, end, cells[std::min(count++, kept)], spanned)) {
          if (delimiter != BLANKS) return {rows, row - begin, line, unquoted, odd};
          plain = false;  // there, a record is always one line
        }
        if (at == end || ends_line(*at)) break;
        at += plain;
      }
      if (at < end && !ends_line(*at)) at = find(at, end, '\n', '\n');
      at += at < end ? 1 + (*at == '\r' && at + 1 < end && at[1] == '\n') : 0;
      plain = plain && (web || (width ? count == width : count >= needed)) && !may_be_banner(row, at);
      plain = plain && (!usual_width || count == usual_width);
      for (size_t i = 0; plain && i < shape.size(); ++i) {
        plain = i < count ? !clashes(shape[i], cells[i]) : shape[i] == '?' || shape[i] == 'x';
      }
      for (size_t c = 0; plain && c < columns; ++c) {
        Cell cell = cells[positions[c]];
        // A row whose first wanted cell is empty may be blank.
        if (!(plain = tidy(cell, trims[c]) && (c || web || (cell.start < cell.stop && !is_name(cell, name_sizes))))) break;
        i64* offset = offsets.data() + c * (most + 1) + rows;
        const size_t length = cell.stop - cell.start;
        // A column is never ahead of the text, so there is room to copy a short cell whole.
        if (length <= 16 && end - at >= 16) std::memcpy(text.data() + c * size + *offset, cell.start, 16);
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
    wide |= number >= i64(1) << 52, fractions |= point != nullptr;
    wholes.data()[i] = number = minus ? -number : number;
    // Both are exact, so the quotient is correctly rounded.
    reals.data()[i] = point ? double(number) / POWERS[stop - point - 1] : double(number);
  }
  return !fractions ? 1 : wide ? 0 : 2;
}

}  // namespace

void define_tables(nb::module_& m) {
  nb::class_<Splitter>(m, "Splitter")
      .def(nb::init<int, int, size_t, std::vector<size_t>, std::vector<bool>, std::string, std::vector<std::string>, std::string, size_t, bool>())
      .def("split", &Splitter::split, nb::arg().noconvert(), nb::arg().noconvert(), nb::arg().noconvert(), nb::arg().noconvert());
  define(m, "plain_numbers", &plain_numbers);
}

}  // namespace gs::bindings
