// A view of one of a user's columns: a NumPy array, an Arrow array, a list, or a single item.
//
// It takes only what it can be sure of. Python reads everything else, and names any fault.
#pragma once
#include <Python.h>

#include <cstdint>
#include <cstring>
#include <string_view>

#include "parallel.h"

namespace gs::cpu {

// The structs of Arrow's C data interface, whose layout that specification fixes.
struct ArrowSchema {
  const char *format, *name, *metadata;
  int64_t flags, n_children;
  ArrowSchema **children, *dictionary;
  void (*release)(ArrowSchema*);
  void* private_data;
};

struct ArrowArray {
  int64_t length, null_count, offset, n_buffers, n_children;
  const void** buffers;
  ArrowArray **children, *dictionary;
  void (*release)(ArrowArray*);
  void* private_data;
};

// One of pyarrow's arrays or record batches, exported for as long as this lives.
class ArrowExport {
 public:
  ArrowExport() = default;
  ArrowExport(const ArrowExport&) = delete;
  ~ArrowExport() { Py_XDECREF(capsules_); }

  bool open(PyObject* object) {
    static PyObject* const method = PyUnicode_InternFromString("__arrow_c_array__");
    const std::string_view type = Py_TYPE(object)->tp_name;
    is_batch = type == "pyarrow.lib.RecordBatch";
    const bool is_array = type.rfind("pyarrow.lib.", 0) == 0 && type.rfind("Array") != type.npos &&
                          type != "pyarrow.lib.ChunkedArray";
    if (!is_batch && !is_array) return false;
    capsules_ = PyObject_CallMethodNoArgs(object, method);
    if (!capsules_) {
      if (PyErr_ExceptionMatches(PyExc_Exception)) PyErr_Clear();
      return false;
    }
    schema = static_cast<ArrowSchema*>(pointer(0, "arrow_schema"));
    array = static_cast<ArrowArray*>(pointer(1, "arrow_array"));
    return schema && array;
  }

  bool is_batch = false;
  const ArrowSchema* schema = nullptr;
  const ArrowArray* array = nullptr;

 private:
  void* pointer(int number, const char* name) const {
    return PyCapsule_GetPointer(PyTuple_GET_ITEM(capsules_, number), name);
  }

  PyObject* capsules_ = nullptr;
};

struct Bytes {
  const u8* data;
  size_t size;
};

template <class T>
GS_INLINE T load(const u8* at) {
  T item;
  std::memcpy(&item, at, sizeof item);
  return item;
}

class UserColumn {
 public:
  enum Kind { SIGNED, UNSIGNED, FLOAT, OBJECTS, TEXT, BINARY };

  UserColumn() = default;
  UserColumn(const UserColumn&) = delete;
  ~UserColumn() {
    if (has_buffer_) PyBuffer_Release(&buffer_);
  }

  // A list, a tuple, an array of exactly the type `ndarray`, or one of pyarrow's arrays.
  bool open(PyObject* object, PyObject* ndarray) {
    if (reinterpret_cast<PyObject*>(Py_TYPE(object)) == ndarray) return open_numpy(object);
    if (PyList_CheckExact(object) || PyTuple_CheckExact(object)) {
      open_items(object, PySequence_Fast_GET_SIZE(object));
      return true;
    }
    return arrow_.open(object) && !arrow_.is_batch && open_arrow(*arrow_.schema, *arrow_.array);
  }

  // One item as a column of one row.
  void open_single(PyObject* item) {
    kind = OBJECTS;
    count = 1;
    single_ = item;
    data = reinterpret_cast<const u8*>(&single_);
    stride = 0;
  }

  // One part of each tuple in a list, where a tuple has so many `parts`.
  void open_part(PyObject* list, int part, int parts) {
    open_items(list, PyList_GET_SIZE(list));
    part_ = part;
    parts_ = parts;
  }

  // An array that something else keeps alive.
  bool open_arrow(const ArrowSchema& schema, const ArrowArray& array) {
    const std::string_view format = schema.format;
    if (array.null_count || schema.dictionary || is_extension(schema)) return false;
    count = size_t(array.length);
    if (format == "vu" || format == "vz") {
      kind = format == "vu" ? TEXT : BINARY;
      size = 16;
    } else if (format.size() != 1 || !take_arrow_format(format[0])) {
      return false;
    }
    stride = size;
    data = static_cast<const u8*>(array.buffers[1]) + array.offset * size;
    strings_ = array.buffers + 2;
    return true;
  }

  // Call this once no more Python code will run, since that could have changed a list.
  bool settle() {
    if (!sequence_) return true;
    data = reinterpret_cast<const u8*>(PySequence_Fast_ITEMS(sequence_));
    return size_t(PySequence_Fast_GET_SIZE(sequence_)) == count;
  }

  bool holds_integers() const { return kind == SIGNED || kind == UNSIGNED; }

  // Row i of a column of objects. Null if it should be a tuple, and is not.
  GS_INLINE PyObject* object(size_t i) const {
    PyObject* item = load<PyObject*>(data + i64(i) * stride);
    if (!parts_) return item;
    const bool fits = PyTuple_CheckExact(item) && PyTuple_GET_SIZE(item) == parts_;
    return fits ? PyTuple_GET_ITEM(item, part_) : nullptr;
  }

  // The bytes of row i, if it is text or binary as wanted.
  GS_INLINE bool string(size_t i, bool text, Bytes& found) const {
    if (kind == OBJECTS) return string_of(object(i), text, found);
    if (kind != (text ? TEXT : BINARY)) return false;
    const u8* at = data + i * size;
    if (size == 16) {  // a view: the length, then up to 12 bytes, or else a buffer and a place
      found.size = load<u32>(at);
      found.data = found.size <= 12 ? at + 4 : buffer(load<u32>(at + 8)) + load<u32>(at + 12);
    } else {
      const i64 start = offset(i);
      found = {buffer(0) + start, size_t(offset(i + 1) - start)};
    }
    return true;
  }

  // For Arrow's strings that lie end to end: where row i begins, and the bytes of them all.
  bool has_offsets() const { return (kind == TEXT || kind == BINARY) && size != 16; }
  GS_INLINE i64 offset(size_t i) const {
    return size == 4 ? load<int32_t>(data + 4 * i) : load<i64>(data + 8 * i);
  }
  GS_INLINE const u8* buffer(size_t number) const {
    return static_cast<const u8*>(strings_[number]);
  }

  // Copies `rows` integers from `first` on, extending their signs. Returns the largest as unsigned.
  GS_CLONES u64 widen(size_t first, size_t rows, u64* out) const {
    const bool is_signed = kind == SIGNED;
    switch (size) {
      case 1:
        return is_signed ? widen_as<int8_t>(first, rows, out) : widen_as<u8>(first, rows, out);
      case 2:
        return is_signed ? widen_as<int16_t>(first, rows, out) : widen_as<u16>(first, rows, out);
      case 4:
        return is_signed ? widen_as<int32_t>(first, rows, out) : widen_as<u32>(first, rows, out);
      default:
        return widen_as<u64>(first, rows, out);
    }
  }

  Kind kind = OBJECTS;
  int size = 0;  // of an item, of an offset, or of a view
  size_t count = 0;
  const u8* data = nullptr;
  i64 stride = 0;

 private:
  void open_items(PyObject* sequence, Py_ssize_t length) {
    kind = OBJECTS;
    count = size_t(length);
    sequence_ = sequence;
    stride = sizeof(PyObject*);
  }

  bool open_numpy(PyObject* array) {
    has_buffer_ = PyObject_GetBuffer(array, &buffer_, PyBUF_RECORDS_RO) == 0;
    if (!has_buffer_) {
      PyErr_Clear();
      return false;
    }
    const char* format = buffer_.format + (buffer_.format[0] == '=');  // as a record's field has
    if (buffer_.ndim != 1 || !format[0] || format[1]) return false;
    count = size_t(buffer_.shape[0]);
    data = static_cast<const u8*>(buffer_.buf);
    stride = buffer_.strides[0];
    size = int(buffer_.itemsize);
    if (std::strchr("bhilq", format[0])) {
      kind = SIGNED;
    } else if (std::strchr("BHILQ", format[0])) {
      kind = UNSIGNED;
    } else if (std::strchr("fd", format[0])) {
      kind = FLOAT;
    } else {
      return format[0] == 'O';
    }
    return true;
  }

  bool take_arrow_format(char letter) {
    static constexpr struct {
      char letter;
      Kind kind;
      int size;
    } FORMATS[] = {{'u', TEXT, 4},     {'U', TEXT, 8},     {'z', BINARY, 4},   {'Z', BINARY, 8},
                   {'c', SIGNED, 1},   {'s', SIGNED, 2},   {'i', SIGNED, 4},   {'l', SIGNED, 8},
                   {'C', UNSIGNED, 1}, {'S', UNSIGNED, 2}, {'I', UNSIGNED, 4}, {'L', UNSIGNED, 8},
                   {'f', FLOAT, 4},    {'g', FLOAT, 8}};
    for (const auto& format : FORMATS) {
      if (format.letter != letter) continue;
      kind = format.kind;
      size = format.size;
      return true;
    }
    return false;
  }

  // An extension type, such as pandas' periods, is exported as its storage with a mark.
  static bool is_extension(const ArrowSchema& schema) {
    if (!schema.metadata) return false;
    const u8* at = reinterpret_cast<const u8*>(schema.metadata);
    const int32_t pairs = load<int32_t>(at);
    at += 4;
    for (int32_t i = 0; i < 2 * pairs; ++i) {  // a name, then its value, each behind its length
      const std::string_view text(reinterpret_cast<const char*>(at + 4), load<u32>(at));
      if (text == "ARROW:extension:name") return true;
      at += 4 + text.size();
    }
    return false;
  }

  static bool string_of(PyObject* item, bool text, Bytes& found) {
    if (!item || !(text ? PyUnicode_CheckExact(item) : PyBytes_CheckExact(item))) return false;
    Py_ssize_t length = text ? 0 : PyBytes_GET_SIZE(item);
    const char* bytes = text ? PyUnicode_AsUTF8AndSize(item, &length) : PyBytes_AS_STRING(item);
    if (!bytes) PyErr_Clear();
    found = {reinterpret_cast<const u8*>(bytes), size_t(length)};
    return bytes;
  }

  template <class T>
  GS_INLINE u64 widen_as(size_t first, size_t rows, u64* __restrict out) const {
    const i64 step = stride;
    const u8* __restrict const from = data + i64(first) * step;
    u64 largest = 0;
    const auto copy = [&](i64 apart) GS_LAMBDA {
      for (size_t i = 0; i < rows; ++i) {
        out[i] = u64(load<T>(from + i64(i) * apart));
        largest = std::max(largest, out[i]);
      }
    };
    if (step == sizeof(T)) {
      copy(sizeof(T));  // a constant, so that the loop is vectorised
    } else {
      copy(step);
    }
    return largest;
  }

  Py_buffer buffer_;
  bool has_buffer_ = false;
  ArrowExport arrow_;
  PyObject* sequence_ = nullptr;
  PyObject* single_ = nullptr;
  int part_ = 0;
  int parts_ = 0;
  const void* const* strings_ = nullptr;
};

}  // namespace gs::cpu
