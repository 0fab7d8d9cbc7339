// The entry points that read users' keys.
#include <arpa/inet.h>

#include <cmath>
#include <cstring>

#include "../words.cuh"
#include "bindings.h"
#include "parallel.h"

namespace gs::bindings {
namespace {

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

GS_CLONES u64 largest_of(const u64* keys, size_t count) {
  u64 most = 0;
  for (size_t i = 0; i < count; ++i) most = greater(most, keys[i]);
  return most;
}

u64 largest(In<u64> keys, int threads) {
  const nb::gil_scoped_release unlocked;
  const size_t count = keys.size(), parts = cpu::threads_for(0.5 * count, threads);
  std::vector<u64> found(parts);
  cpu::parallel(int(parts), parts, [&](size_t i) {
    const size_t first = count * i / parts;
    found[i] = largest_of(keys.data() + first, count * (i + 1) / parts - first);
  });
  return *std::max_element(found.begin(), found.end());
}

// One key's fingerprint, with its labelled chunks at `out`. Chunks go GROUP at a time, so that short
// keys take the same branches whatever their length. That may read and write a group too many.
template <size_t GROUP> GS_INLINE u64 spell_key(const u64* salts, const u8* bytes, i64 length, u64* out) {
  u64 terms = 0;
  for (i64 first = 0; 8 * first < length; first += GROUP) {
#pragma GCC unroll 4
    for (i64 j = first; j < first + i64(GROUP); ++j) {
      const i64 left = length - 8 * j;
      const u64 inside = 0 - u64(left > 0);
      u64 chunk = 0;
      std::memcpy(&chunk, bytes + 8 * j, GROUP > 1 ? 8 : lesser<i64>(left, 8));
      out[2 * j + 1] = chunk &= ~0ull >> ((64 - 8 * lesser<i64>(left, 8)) & 63);
      terms += chunk_term(salts, chunk, j) & inside;
    }
  }
  const u64 print = fingerprint(salts, terms, length);
  for (i64 first = 0; 8 * first < length; first += GROUP) {
#pragma GCC unroll 4
    for (i64 j = first; j < first + i64(GROUP); ++j) out[2 * j] = chunk_label(print, j);
  }
  return print;
}

void spell_range(const u64* given, const i64* offsets, const u8* data, size_t count, u64* prints,
                           u64* out, const u64* last) {
  const u64 salts[] = {given[0], given[1], given[2]};
  const i64 size = offsets[count];
  for (size_t i = 0; i < count; ++i) {
    const i64 start = offsets[i], length = offsets[i + 1] - start;
    u64* const next = out + 2 * ((length + 7) / 8);
    const bool room = start + length + 24 <= size && last - next >= 4;
    prints[i] = room ? spell_key<3>(salts, data + start, length, out) : spell_key<1>(salts, data + start, length, out);
    out = next;
  }
}

// Byte strings to their fingerprints, and to their chunks with labels. Returns how many chunks there
// are, and the most in one key.
std::pair<size_t, i64> spell(In<u64> salts, In<i64> offsets, In<u8> data, Out<u64> prints, Out<u64> chunks, int threads) {
  const size_t count = prints.size(), parts = cpu::threads_for(10.0 * count, threads);
  const i64* at = offsets.data();
  require(salts.size() == 3 && offsets.size() == count + 1, "the outputs do not match the keys");
  const nb::gil_scoped_release unlocked;
  std::vector<size_t> ends(parts + 1);
  i64 longest = 0, signs = at[0] | (i64(data.size()) - at[count]);
  for (size_t part = 0; part < parts; ++part) {
    size_t end = ends[part];
    for (size_t i = count * part / parts, stop = count * (part + 1) / parts; i < stop; ++i) {
      signs |= at[i + 1] - at[i], longest = greater(longest, at[i + 1] - at[i]);
      end += 2 * (u64(at[i + 1] - at[i] + 7) / 8);
    }
    ends[part + 1] = end;
  }
  require(signs >= 0 && ends[parts] <= chunks.size(), "the offsets do not match the data");
  cpu::parallel(int(parts), parts, [&](size_t part) {
    const size_t first = count * part / parts, stop = count * (part + 1) / parts;
    spell_range(salts.data(), at + first, data.data(), stop - first, prints.data() + first,
                chunks.data() + ends[part], chunks.data() + ends[part + 1]);
  });
  return {ends[parts] / 2, (longest + 7) / 8};
}

// Single updates of integer keys that wait to be measured as one batch. The GIL guards it.
struct Queue {
  bool is_signed, takes_floats;
  u64 largest;
  size_t capacity;
  double limit = -1;  // on the size of a value; below zero, the queue is closed
  bool floats = false;
  std::vector<u64> keys, values;

  Queue(bool is_signed, bool takes_floats, u64 largest, size_t capacity)
      : is_signed(is_signed), takes_floats(takes_floats), largest(largest), capacity(capacity) {}

  // Takes only an int with an int or a float that need no other check, and only one type of value.
  bool push(PyObject* key, PyObject* value) {
    const bool real = PyFloat_CheckExact(value);
    if (!PyLong_CheckExact(key) || !(real ? takes_floats : PyLong_CheckExact(value))) return false;
    if (keys.size() == capacity || (real != floats && !keys.empty())) return false;
    int beyond = 0;
    const i64 small = PyLong_AsLongLongAndOverflow(key, &beyond);
    const u64 word = beyond > 0 && !is_signed ? PyLong_AsUnsignedLongLong(key) : u64(small);
    if (beyond && PyErr_Occurred()) return PyErr_Clear(), false;
    if (is_signed ? beyond != 0 : (small < 0 && beyond <= 0) || word > largest) return false;
    beyond = 0;
    const i64 whole = real ? 0 : PyLong_AsLongLongAndOverflow(value, &beyond);
    const double number = real ? PyFloat_AS_DOUBLE(value) : double(whole);
    if (beyond || !(std::fabs(number) <= limit)) return false;
    if (keys.empty()) keys.reserve(capacity), values.reserve(capacity);
    keys.push_back(word), values.push_back(real ? bits_as<u64>(number) : u64(whole));
    floats = real;
    return true;
  }
};

// A plain C function of Python's, since a binding's dispatch would cost as much as all the rest.
PyObject* push_to(PyObject* queue, PyObject* const* arguments, Py_ssize_t count) {
  try {
    return PyBool_FromLong(count == 2 && nb::inst_ptr<Queue>(queue)->push(arguments[0], arguments[1]));
  } catch (const std::bad_alloc&) {
    return PyErr_NoMemory();
  }
}

nb::bytes bytes_of(const std::vector<u64>& words) { return nb::bytes(words.data(), 8 * words.size()); }

}  // namespace

void define_input(nb::module_& m) {
  define(m, "parse_addresses", &parse_addresses);
  define(m, "largest", &largest);
  define(m, "spell", &spell);
  static PyMethodDef push{"push", PyCFunction(reinterpret_cast<void (*)()>(push_to)), METH_FASTCALL, nullptr};
  nb::class_<Queue>(m, "Queue")
      .def(nb::init<bool, bool, u64, size_t>())
      .def_rw("limit", &Queue::limit)
      .def_ro("floats", &Queue::floats)
      .def("__len__", [](const Queue& queue) { return queue.keys.size(); })
      .def("pusher", [](nb::pointer_and_handle<Queue> self) { return nb::steal(PyCFunction_New(&push, self.h.ptr())); })
      .def("contents", [](const Queue& queue) { return std::pair(bytes_of(queue.keys), bytes_of(queue.values)); })
      .def("clear", [](Queue& queue) { queue.keys = std::vector<u64>(), queue.values = std::vector<u64>(); });
  nb::set_leak_warnings(false);  // a sketch may well outlive the interpreter's last collection
}

}  // namespace gs::bindings
