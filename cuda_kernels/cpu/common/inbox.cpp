// The quick way into `update`: from Python's objects to an inbox, in one call.
#include "inbox.h"

#include "bindings.h"

namespace gs::bindings {
namespace {

using namespace cpu;

constexpr size_t MOST_PARTS = 16;
PyObject* ndarray_type = nullptr;

bool is_single(PyObject* item) {
  return PyLong_CheckExact(item) || PyFloat_CheckExact(item) || PyUnicode_CheckExact(item) ||
         PyBytes_CheckExact(item);
}

// One key or value, or a column of them.
bool open_column(PyObject* given, UserColumn& column) {
  if (!is_single(given)) return column.open(given, ndarray_type);
  column.open_single(given);
  return true;
}

// A column for each part: from one tuple, a list of them, a tuple of columns, or a record batch.
bool open_parts(PyObject* given, int parts, UserColumn* columns, ArrowExport& batch) {
  if (PyList_CheckExact(given)) {
    for (int part = 0; part < parts; ++part) columns[part].open_part(given, part, parts);
    return true;
  }
  if (PyTuple_CheckExact(given)) {
    if (PyTuple_GET_SIZE(given) != parts) return false;
    const bool single = is_single(PyTuple_GET_ITEM(given, 0));
    for (int part = 0; part < parts; ++part) {
      PyObject* const item = PyTuple_GET_ITEM(given, part);
      if (PyTuple_Check(item) || is_single(item) != single) return false;
      if (!open_column(item, columns[part])) return false;
    }
    return true;
  }
  if (!batch.open(given) || !batch.is_batch) return false;
  if (batch.array->n_children != parts || batch.array->offset) return false;
  for (int part = 0; part < parts; ++part) {
    if (!columns[part].open_arrow(*batch.schema->children[part], *batch.array->children[part])) {
      return false;
    }
  }
  return true;
}

// Takes `rows` rows, whose keys write_keys() writes. No Python code may run before it is called.
template <class WriteKeys>
Inbox::Outcome take(Inbox& inbox, PyObject* given, UserColumn& values, size_t rows,
                    const WriteKeys& write_keys) {
  if (!values.settle() || (values.count != rows && !is_single(given))) return Inbox::REFUSED;
  const u64 version = ++inbox.version;
  Inbox::Outcome outcome = inbox.write_values(values, rows);
  if (outcome == Inbox::TAKEN) outcome = write_keys();
  if (outcome != Inbox::TAKEN) return outcome;
  // A Ctrl-C that came during this call must not find its rows kept. A handler may use the sketch.
  if (rows > 1 && PyErr_CheckSignals()) return Inbox::REFUSED;
  return version == inbox.version && inbox.room >= 0 ? inbox.commit() : Inbox::FULL;
}

template <bool TUPLES>
Inbox::Outcome push(Inbox& inbox, PyObject* keys, PyObject* given) {
  const int parts = TUPLES ? int(inbox.fields.size()) : 1;
  UserColumn columns[TUPLES ? MOST_PARTS : 1];
  UserColumn values;
  ArrowExport batch;
  const bool opened =
      TUPLES ? open_parts(keys, parts, columns, batch) : open_column(keys, columns[0]);
  if (!opened || !open_column(given, values)) return Inbox::REFUSED;
  for (int part = 0; part < parts; ++part) {
    if (!columns[part].settle() || columns[part].count != columns[0].count) return Inbox::REFUSED;
  }
  return take(inbox, given, values, columns[0].count, [&] { return inbox.write_keys(columns); });
}

// True if the rows were taken, False if they cannot be, and None if they may be once it is empty.
PyObject* as_python(Inbox::Outcome outcome) {
  if (outcome == Inbox::TAKEN) Py_RETURN_TRUE;
  if (PyErr_Occurred()) return nullptr;
  return Py_NewRef(outcome == Inbox::FULL ? Py_None : Py_False);
}

// A plain C function of Python's, since a binding's dispatch would cost as much as a single update.
template <bool TUPLES>
PyObject* push_to(PyObject* self, PyObject* const* arguments, Py_ssize_t count) {
  Inbox& inbox = *nb::inst_ptr<Inbox>(self);
  if (count != 2 || inbox.fields.empty()) Py_RETURN_FALSE;
  if (!TUPLES && inbox.take_single(arguments[0], arguments[1])) Py_RETURN_TRUE;
  try {
    return as_python(push<TUPLES>(inbox, arguments[0], arguments[1]));
  } catch (const std::bad_alloc&) {
    return PyErr_NoMemory();
  }
}

nb::object pusher(nb::pointer_and_handle<Inbox> self, bool tuples) {
  using Plain = void (*)();
  static PyMethodDef methods[] = {
      {"push", PyCFunction(reinterpret_cast<Plain>(push_to<false>)), METH_FASTCALL, nullptr},
      {"push", PyCFunction(reinterpret_cast<Plain>(push_to<true>)), METH_FASTCALL, nullptr}};
  return nb::steal(PyCFunction_New(&methods[tuples], self.h.ptr()));
}

template <class Keys>
nb::object push_encoded(Inbox& inbox, const Keys& keys, size_t rows, nb::handle given) {
  UserColumn values;
  if (!open_column(given.ptr(), values)) return nb::bool_(false);
  const auto write_keys = [&] { return inbox.write_keys(keys); };
  PyObject* const outcome = as_python(take(inbox, given.ptr(), values, rows, write_keys));
  if (!outcome) throw nb::python_error();
  return nb::steal(outcome);
}

nb::object push_limbs(Inbox& inbox, In<u64> limbs, nb::handle values) {
  require(limbs.ndim() == 2 && int(limbs.shape(1)) == inbox.width, "keys have the wrong width");
  return push_encoded(inbox, limbs.data(), limbs.shape(0), values);
}

nb::object push_strings(Inbox& inbox, In<i64> offsets, In<u8> data, nb::handle values) {
  require(offsets.size() && !inbox.width, "the keys are not strings");
  const Strings keys{offsets.data(), data.data(), offsets.size() - 1, data.size()};
  keys.checked();
  return push_encoded(inbox, keys, keys.count, values);
}

// A copy of the keys (or of their offsets), of the keys' bytes, and of the values.
std::tuple<nb::bytes, nb::bytes, nb::bytes> contents(const Inbox& inbox) {
  const size_t limbs = inbox.width ? inbox.count * inbox.width : inbox.count + (inbox.count > 0);
  const Strings strings = inbox.width ? Strings{} : inbox.strings();
  return {nb::bytes(inbox.limbs(), 8 * limbs), nb::bytes(strings.data, strings.size),
          nb::bytes(inbox.values(), 8 * inbox.count)};
}

using GivenField = std::tuple<int, u64, int, int, bool>;
using GivenCapacity = std::tuple<size_t, size_t, size_t>;

Capacity capacity_of(const GivenCapacity& given) {
  const auto [rows, bytes, enough] = given;
  return {rows, bytes, enough};
}

void construct(Inbox* self, const std::vector<GivenField>& given, int width, bool integral,
               GivenCapacity for_whole, GivenCapacity for_real) {
  require(given.size() <= MOST_PARTS, "a key has too many parts");
  std::vector<Field> fields;
  for (const auto& [kind, most, shift, size, marked] : given) {
    require(size <= 64 && (!width || shift + 8 * size <= 64 * width), "a part is beyond the key");
    fields.push_back({Field::Kind(kind), most, shift, size, marked});
  }
  if (!ndarray_type) {
    ndarray_type = nb::object(nb::module_::import_("numpy").attr("ndarray")).release().ptr();
  }
  new (self)
      Inbox(std::move(fields), width, integral, capacity_of(for_whole), capacity_of(for_real));
}

}  // namespace

void define_inbox(nb::module_& m) {
  nb::class_<Weight>(m, "Weight")
      .def_ro("mass", &Weight::mass)
      .def_ro("least", &Weight::least)
      .def_ro("whole", &Weight::whole)
      .def_ro("has_integers", &Weight::has_integers);
  nb::class_<Inbox>(m, "Inbox")
      .def("__init__", &construct)
      .def("__len__", [](const Inbox& inbox) { return inbox.count; })
      .def_rw("room", &Inbox::room)
      .def_ro("real", &Inbox::real)
      .def_ro("weight", &Inbox::weight)
      .def_prop_ro("memory", &Inbox::memory)
      .def("pusher", &pusher)
      .def("push_limbs", &push_limbs)
      .def("push_strings", &push_strings)
      .def("contents", &contents)
      .def("release", &Inbox::release);
  nb::set_leak_warnings(false);  // a sketch may well outlive the interpreter's last collection
}

}  // namespace gs::bindings
