// The entry points that read users' keys.
#include <arpa/inet.h>

#include <cmath>
#include <cstring>

#include "bindings.h"
#include "parallel.h"
#include "spelling.h"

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

// Fills `prints` and the start of `chunks`, and returns how many chunks there are.
size_t spell(In<u64> salts, In<i64> offsets, In<u8> data, Out<u64> prints, Out<u64> chunks, int threads) {
  const size_t count = prints.size(), parts = cpu::threads_for(10.0 * count, threads);
  require(salts.size() == 3 && offsets.size() == count + 1, "the outputs do not match the keys");
  const nb::gil_scoped_release unlocked;
  const cpu::Strings all{offsets.data(), data.data(), count, data.size()};
  const auto part = [&](size_t i) { return all.part(count * i / parts, count * (i + 1) / parts); };
  std::vector<size_t> ends(parts + 1);
  for (size_t i = 0; i < parts; ++i) ends[i + 1] = ends[i] + 2 * part(i).chunks();
  require(ends[parts] <= chunks.size(), "the outputs do not match the keys");
  cpu::parallel(int(parts), parts, [&](size_t i) {
    u64* const out = chunks.data();
    cpu::spell_strings(salts.data(), part(i), prints.data() + count * i / parts, out + ends[i], out + ends[i + 1]);
  });
  return ends[parts] / 2;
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
    const u64 limb = beyond > 0 && !is_signed ? PyLong_AsUnsignedLongLong(key) : u64(small);
    if (beyond && PyErr_Occurred()) return PyErr_Clear(), false;
    if (is_signed ? beyond != 0 : (small < 0 && beyond <= 0) || limb > largest) return false;
    beyond = 0;
    const i64 whole = real ? 0 : PyLong_AsLongLongAndOverflow(value, &beyond);
    const double number = real ? PyFloat_AS_DOUBLE(value) : double(whole);
    if (beyond || !(std::fabs(number) <= limit)) return false;
    if (keys.empty()) keys.reserve(capacity), values.reserve(capacity);
    keys.push_back(limb), values.push_back(real ? bits_as<u64>(number) : u64(whole));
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

nb::bytes bytes_of(const std::vector<u64>& limbs) { return nb::bytes(limbs.data(), 8 * limbs.size()); }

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
