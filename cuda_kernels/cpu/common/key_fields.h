// Users' columns to keys, as limbs or as byte strings. The codecs of gpu_sparse/_columns/keys/
// define both forms, and describe themselves to this file as fields.
#pragma once
#include <limits>
#include <vector>

#include "addresses.h"
#include "user_column.h"

namespace gs::cpu {

// One part of a key. See `KeyField` in gpu_sparse/_columns/keys/codec.py.
struct Field {
  enum Kind { UNSIGNED, SIGNED, IPV4, IP, TEXT, BYTES };
  Kind kind;
  u64 most;     // the greatest integer, or the most bytes of a string
  int shift;    // in limbs: its lowest bit
  int size;     // its bytes, unless it is a string or an IP address in a byte string
  bool marked;  // in a byte string: whether two bytes of its length come first

  bool is_string() const { return kind == TEXT || kind == BYTES; }
};

// The largest item of an integer column that a field takes, as `UserColumn::widen` gives it.
inline u64 most_of(const Field& field, const UserColumn& column) {
  constexpr u64 MOST_SIGNED = std::numeric_limits<i64>::max();
  const bool is_signed = column.kind == UserColumn::SIGNED;
  if (field.kind == Field::SIGNED) return is_signed ? ~0ull : MOST_SIGNED;
  return is_signed ? std::min(field.most, MOST_SIGNED) : field.most;
}

// One of Python's integers, if the field takes it.
GS_INLINE bool read_integer(const Field& field, PyObject* item, u64& number) {
  int beyond = 0;
  const i64 small = PyLong_AsLongLongAndOverflow(item, &beyond);
  number = u64(small);
  if (field.kind == Field::SIGNED) return !beyond;
  if (beyond > 0) {
    number = PyLong_AsUnsignedLongLong(item);
    if (PyErr_Occurred()) {
      PyErr_Clear();
      return false;
    }
  } else if (small < 0) {
    return false;
  }
  return field.kind != Field::IP && number <= field.most;
}

// Row i of a field that is an integer or an address, as two limbs.
GS_INLINE bool read_number(const Field& field, const UserColumn& column, size_t i, u64* limbs) {
  limbs[1] = 0;
  if (column.holds_integers()) {
    if (column.widen(i, 1, limbs) > most_of(field, column)) return false;
    if (field.kind == Field::IP) limbs[0] |= MAPPED_IPV4;
    return true;
  }
  if (column.kind == UserColumn::OBJECTS) {
    PyObject* item = column.object(i);
    if (item && PyLong_CheckExact(item)) return read_integer(field, item, limbs[0]);
  }
  Bytes text;
  if (!column.string(i, true, text)) return false;
  if (field.kind == Field::IP) return parse_ip(text.data, text.size, limbs);
  return field.kind == Field::IPV4 && parse_ipv4(text.data, text.size, limbs[0]);
}

// ORs numbers into consecutive keys of `width` limbs, from bit `shift` on.
GS_INLINE void place(const u64* numbers, size_t count, int shift, int width, u64* keys) {
  const int limb = shift / 64;
  const int left = shift % 64;
  for (size_t i = 0; i < count; ++i) keys[i * width + limb] |= numbers[i] << left;
  if (!left || limb + 1 == width) return;
  for (size_t i = 0; i < count; ++i) keys[i * width + limb + 1] |= numbers[i] >> (64 - left);
}

GS_CLONES static bool place_integers(const Field& field, const UserColumn& column, int width,
                                     u64* keys) {
  constexpr size_t STRETCH = 256;
  const u64 most = most_of(field, column);
  u64 numbers[STRETCH];
  for (size_t first = 0; first < column.count; first += STRETCH) {
    const size_t rows = std::min(STRETCH, column.count - first);
    if (column.widen(first, rows, numbers) > most) return false;
    if (field.kind == Field::IP) {
      for (size_t i = 0; i < rows; ++i) numbers[i] |= MAPPED_IPV4;
    }
    if (width == 2) {
      place(numbers, rows, field.shift, 2, keys + first * 2);  // flows, with a constant stride
    } else {
      place(numbers, rows, field.shift, width, keys + first * width);
    }
  }
  return true;
}

// A string that is a whole key: text has its bytes inverted, and binary a 1 after its end.
inline bool pad_string(const Field& field, const UserColumn& column, size_t i, u64* key) {
  Bytes found;
  if (!column.string(i, field.kind == Field::TEXT, found) || found.size > field.most) return false;
  u8* const bytes = reinterpret_cast<u8*>(key);
  const u8 mask = field.kind == Field::TEXT ? 0xFF : 0;
  for (size_t j = 0; j < found.size; ++j) bytes[j] = found.data[j] ^ mask;
  if (field.kind == Field::BYTES) bytes[found.size] = 1;
  return true;
}

// Writes each row as `width` limbs. False if any is not a key.
inline bool write_limbs(const std::vector<Field>& fields, const UserColumn* columns, int width,
                        u64* keys) {
  const size_t count = columns[0].count;
  if (width == 1 && fields.size() == 1 && !fields[0].is_string() && columns[0].holds_integers()) {
    return columns[0].widen(0, count, keys) <= most_of(fields[0], columns[0]);
  }
  for (size_t i = 0; i < count * width; ++i) keys[i] = 0;
  for (size_t part = 0; part < fields.size(); ++part) {
    const Field& field = fields[part];
    const UserColumn& column = columns[part];
    if (!field.is_string() && column.holds_integers()) {
      if (!place_integers(field, column, width, keys)) return false;
      continue;
    }
    for (size_t i = 0; i < count; ++i) {
      u64* const key = keys + i * width;
      if (field.is_string()) {
        if (!pad_string(field, column, i, key)) return false;
        continue;
      }
      u64 number[2];
      if (!read_number(field, column, i, number)) return false;
      place(number, 1, field.shift, width, key);
      if (number[1]) place(number + 1, 1, field.shift + 64, width, key);
    }
  }
  return true;
}

// Row i of a field, as it stands in a byte string. `scratch` is zero beyond its first two limbs.
GS_INLINE bool read_bytes(const Field& field, const UserColumn& column, size_t i, u64* scratch,
                          Bytes& found) {
  if (field.is_string()) return column.string(i, field.kind == Field::TEXT, found);
  if (!read_number(field, column, i, scratch)) return false;
  const bool is_ipv4 = field.kind == Field::IP && !scratch[1] && scratch[0] >> 32 == 0xFFFF;
  found = {reinterpret_cast<const u8*>(scratch), is_ipv4 ? 4 : size_t(field.size)};
  return true;
}

}  // namespace gs::cpu
