// Checked updates that wait to be added to a sketch. The GIL guards an inbox.
//
// A call's rows are written past the end of those that wait, and count only once all are good.
#pragma once
#include <cmath>
#include <cstdlib>
#include <new>

#include "../lean/spelling.h"
#include "combine.h"
#include "key_fields.h"

namespace gs::cpu {

// An array that grows when asked, and whose new items are not initialised.
template <class T>
class Growing {
 public:
  Growing() = default;
  Growing(const Growing&) = delete;
  ~Growing() { release(); }

  // Makes room for `count` items. It doubles, but not past `enough`.
  GS_INLINE void reserve(size_t count, size_t enough) {
    if (count <= room_) return;
    const size_t room = std::max(count, std::min(2 * room_ + 64, enough));
    T* const moved = static_cast<T*>(std::realloc(items_, room * sizeof(T)));
    if (!moved) throw std::bad_alloc();
    items_ = moved;
    room_ = room;
  }

  void release() {
    std::free(items_);
    items_ = nullptr;
    room_ = 0;
  }

  T* data() const { return items_; }
  size_t room() const { return room_; }

 private:
  T* items_ = nullptr;
  size_t room_ = 0;
};

// What bounds the overflow and the rounding that some updates can cause.
struct Weight {
  double mass = 0;  // the most that they can add to one row
  double least = std::numeric_limits<double>::infinity();
  bool whole = true;
  bool has_integers = false;  // whether any value was given as an integer

  void include(const Weight& other) {
    mass += other.mass;
    least = std::min(least, other.least);
    whole &= other.whole;
    has_integers |= other.has_integers;
  }
};

// How much an inbox holds.
struct Capacity {
  size_t rows;
  size_t bytes;   // of keys that are byte strings
  size_t enough;  // once it has rows, it is full if more would pass this many
};

class Inbox {
 public:
  enum Outcome { TAKEN, REFUSED, FULL };
  static constexpr size_t LONGEST = (1 << LENGTH_BITS) - 1;  // bytes in a key

  // A key is `width` limbs, or with 0 a byte string. An `integral` inbox takes no fractions.
  Inbox(std::vector<Field> fields, int width, bool integral, Capacity for_whole, Capacity for_real)
      : fields(std::move(fields)),
        width(width),
        integral_(integral),
        for_whole_(for_whole),
        for_real_(for_real) {}

  // Takes one integer key with one integer value, if they fit the memory that it already has. This
  // is the commonest single update, and skips the three steps below.
  GS_INLINE bool take_single(PyObject* key, PyObject* value) {
    if (!PyLong_CheckExact(key) || !PyLong_CheckExact(value) || width != 1 || real) return false;
    if (count >= std::min({keys_.room(), values_.room(), for_whole_.enough})) return false;
    int beyond = 0;
    const i64 number = PyLong_AsLongLongAndOverflow(value, &beyond);
    const double size = std::fabs(double(number));
    if (beyond || !size || weight.mass + size >= std::min(room, 0x1p53)) return false;
    if (fields[0].is_string() || !read_integer(fields[0], key, keys_.data()[count])) return false;
    values_.data()[count++] = u64(number);
    weight.include({size, size, true, true});
    ++version;
    return true;
  }

  // The first of three steps: writes the values of `rows` rows. One value may serve them all.
  Outcome write_values(const UserColumn& column, size_t rows) {
    if (!rows || rows > std::max(for_whole_.rows, for_real_.rows)) return REFUSED;
    if (room < 0) return FULL;
    if (count && count + rows > std::max(for_whole_.enough, for_real_.enough)) return FULL;
    values_.reserve(count + rows, capacity(real).enough);
    u64* const values = values_.data() + count;
    next_ = {};
    next_rows_ = rows;
    if (!read_values(column, values)) return REFUSED;
    if (!integral_ && next_.has_integers && next_.mass >= 0x1p53) return REFUSED;  // may be rounded
    if (column.count != rows) {
      std::fill_n(values, rows, values[0]);
      next_.mass *= double(rows);
    }
    const double most_whole = integral_ ? 0x1p62 : 0x1p53;
    const bool whole = next_.whole && weight.mass + next_.mass < most_whole;
    if (integral_ && !whole) return REFUSED;
    stays_whole_ = whole && !real;
    if (rows > capacity(!stays_whole_).rows) return REFUSED;
    if (count && count + rows > capacity(!stays_whole_).enough) return FULL;
    if (next_real_ && stays_whole_) convert<double, i64>(values, rows);
    if (!next_real_ && !stays_whole_) convert<i64, double>(values, rows);
    return TAKEN;
  }

  // The second step, from a user's column for each field.
  Outcome write_keys(const UserColumn* columns) {
    if (width) return write_limbs(fields, columns, width, limbs_for_next()) ? TAKEN : REFUSED;
    const bool alone = fields.size() == 1 && fields[0].is_string();
    const auto kind = fields[0].kind == Field::TEXT ? UserColumn::TEXT : UserColumn::BINARY;
    if (alone && columns[0].has_offsets() && columns[0].kind == kind) {
      return copy_strings(columns[0].buffer(0), [&](size_t i) { return columns[0].offset(i); });
    }
    return join_parts(columns);
  }

  // The second step, from keys that are already encoded.
  Outcome write_keys(const u64* limbs) {
    std::copy_n(limbs, next_rows_ * width, limbs_for_next());
    return TAKEN;
  }
  Outcome write_keys(const Strings& keys) {
    return copy_strings(keys.data, [&](size_t i) { return keys.offsets[i]; });
  }

  // The last step: makes the rows count, unless they could bring y near overflow.
  Outcome commit() {
    if (!(weight.mass + next_.mass <= room)) return count ? FULL : REFUSED;
    if (!real && !stays_whole_) convert<i64, double>(values_.data(), count);
    real = !stays_whole_;
    weight.include(next_);
    count += next_rows_;
    return TAKEN;
  }

  // Forgets the rows, and keeps their memory for more.
  void clear() {
    ++version;
    count = 0;
    weight = {};
    real = false;
  }

  void release() {
    clear();
    keys_.release();
    values_.release();
    bytes_.release();
  }

  const u64* limbs() const { return keys_.data(); }
  const u64* values() const { return values_.data(); }  // the bits of doubles if `real`, else i64
  Strings strings() const {
    return {offsets(), bytes_.data(), count, count ? size_t(offsets()[count]) : 0};
  }
  size_t memory() const { return 8 * (keys_.room() + values_.room()) + bytes_.room(); }

  const std::vector<Field> fields;  // none if Python must encode the keys
  const int width;
  double room = -1;  // the most mass that it may hold; below zero, it is closed
  size_t count = 0;
  Weight weight;
  bool real = false;
  u64 version = 0;  // changes whenever rows that were written, and do not yet count, may be lost

 private:
  const Capacity& capacity(bool for_real) const { return for_real ? for_real_ : for_whole_; }
  i64* offsets() const { return reinterpret_cast<i64*>(keys_.data()); }

  template <class From, class To>
  static void convert(u64* values, size_t rows) {
    for (size_t i = 0; i < rows; ++i) values[i] = bits_as<u64>(To(bits_as<From>(values[i])));
  }

  // Writes a column as i64 or as doubles, and its summary in `next_`. False if a value is bad.
  bool read_values(const UserColumn& column, u64* values) {
    const size_t rows = column.count;
    if (column.holds_integers()) {
      const bool wrapped = column.widen(0, rows, values) >> 63;
      if (wrapped && column.kind == UserColumn::UNSIGNED) return false;
      next_real_ = false;
      next_.has_integers = true;
    } else if (column.kind == UserColumn::FLOAT) {
      for (size_t i = 0; i < rows; ++i) {
        const u8* const at = column.data + i64(i) * column.stride;
        values[i] = bits_as<u64>(column.size == 8 ? load<double>(at) : double(load<float>(at)));
      }
      next_real_ = true;
    } else if (column.kind != UserColumn::OBJECTS || !read_objects(column, values)) {
      return false;
    }
    const Tally found = summary_of(values, rows);
    next_.mass = found.mass;
    next_.least = found.least;
    next_.whole = found.whole;
    return std::isfinite(found.mass);
  }

  Tally summary_of(const u64* values, size_t rows) const {
    if (rows > 1) {
      return next_real_ ? tally(reinterpret_cast<const double*>(values), rows)
                        : tally_integers(reinterpret_cast<const i64*>(values), rows);
    }
    const double size = std::fabs(next_real_ ? bits_as<double>(*values) : double(i64(*values)));
    const bool whole = size >= 0x1p52 || (size == size && double(i64(size)) == size);
    return {size, size ? size : std::numeric_limits<double>::infinity(), whole};
  }

  // Python's ints and floats. One float makes them all doubles.
  bool read_objects(const UserColumn& column, u64* values) {
    next_real_ = false;
    for (size_t i = 0; i < column.count; ++i) {
      PyObject* const item = column.object(i);
      if (item && PyLong_CheckExact(item)) {
        int beyond = 0;
        const i64 number = PyLong_AsLongLongAndOverflow(item, &beyond);
        if (beyond) return false;
        values[i] = next_real_ ? bits_as<u64>(double(number)) : u64(number);
        next_.has_integers = true;
      } else if (item && PyFloat_CheckExact(item) && !integral_) {
        if (!next_real_) convert<i64, double>(values, i);
        next_real_ = true;
        values[i] = bits_as<u64>(PyFloat_AS_DOUBLE(item));
      } else {
        return false;
      }
    }
    return true;
  }

  u64* limbs_for_next() {
    keys_.reserve((count + next_rows_) * width, capacity(!stays_whole_).enough * width);
    return keys_.data() + count * width;
  }

  // The offsets of the next rows, the first of which is set.
  i64* offsets_for_next() {
    keys_.reserve(count + next_rows_ + 1, capacity(!stays_whole_).enough + 1);
    offsets()[0] = 0;
    return offsets() + count;
  }

  // Whether the keys' bytes can reach to `end`. If so, there is memory for them.
  GS_INLINE bool has_bytes_up_to(size_t end) {
    const size_t most = capacity(!stays_whole_).bytes;
    if (end > most) return false;
    bytes_.reserve(end + 1, most + 1);
    return true;
  }

  // All the chunks of a key may share a cell, so its value can reach one row that many times.
  Outcome taken_with(u64 longest) {
    if (longest > LONGEST) return REFUSED;
    next_.mass *= double(std::max<u64>(1, (longest + 7) / 8));
    return TAKEN;
  }

  template <class Offset>
  Outcome copy_strings(const u8* data, const Offset& offset) {
    i64* __restrict const ends = offsets_for_next();
    const size_t rows = next_rows_;
    const i64 first = offset(0);
    const i64 moved = ends[0] - first;
    u64 longest = 0;
    for (size_t i = 1; i <= rows; ++i) ends[i] = offset(i) + moved;
    for (size_t i = 0; i < rows; ++i) longest = std::max(longest, u64(ends[i + 1] - ends[i]));
    if (first < 0 || longest > LONGEST) return REFUSED;
    if (!has_bytes_up_to(ends[rows])) return count ? FULL : REFUSED;
    std::copy_n(data + first, ends[rows] - ends[0], bytes_.data() + ends[0]);
    return taken_with(longest);
  }

  Outcome join_parts(const UserColumn* columns) {
    i64* const ends = offsets_for_next();
    u64 scratch[8] = {};  // an index has up to 512 bits
    size_t end = ends[0];
    u64 longest = 0;
    for (size_t i = 0; i < next_rows_; ++i) {
      for (size_t part = 0; part < fields.size(); ++part) {
        Bytes found;
        if (!read_bytes(fields[part], columns[part], i, scratch, found)) return REFUSED;
        if (found.size > LONGEST) return REFUSED;
        const size_t start = end + (fields[part].marked ? 2 : 0);
        if (!has_bytes_up_to(start + found.size)) return count ? FULL : REFUSED;
        const u16 length = u16(found.size);
        if (fields[part].marked) std::memcpy(bytes_.data() + end, &length, 2);
        std::copy_n(found.data, found.size, bytes_.data() + start);
        end = start + found.size;
      }
      ends[i + 1] = i64(end);
      longest = std::max(longest, u64(ends[i + 1] - ends[i]));
    }
    return taken_with(longest);
  }

  const bool integral_;
  const Capacity for_whole_, for_real_;
  Growing<u64> keys_;  // limbs, or the offsets of byte strings
  Growing<u64> values_;
  Growing<u8> bytes_;
  // The rows that are being written.
  size_t next_rows_ = 0;
  Weight next_;
  bool next_real_ = false;    // whether their values were read as doubles
  bool stays_whole_ = false;  // whether all the values will be i64 once they count
};

}  // namespace gs::cpu
