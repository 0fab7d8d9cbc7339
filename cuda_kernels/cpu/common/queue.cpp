// The queue of single updates.
#include <cmath>
#include <vector>

#include "bindings.h"

namespace gs::bindings {
namespace {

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

void define_queue(nb::module_& m) {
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
