// What the files of gpu_sparse._native share. No argument is converted, since a write to a
// converted array would go to a copy.
#pragma once
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "../../lean/words.cuh"

namespace nb = nanobind;

namespace gs::bindings {

template <class T> using Out = nb::ndarray<T, nb::c_contig, nb::device::cpu>;
template <class T> using In = Out<const T>;

inline void require(bool holds, const char* what) {
  if (!holds) throw std::invalid_argument(what);
}

// The stage of a descriptor, checked against its rows of y.
template <class Y> Stage stage_for(const In<u64>& descriptor, const Y& y) {
  const Stage s(descriptor.data());
  require(y.size() == s.row(s.tables(), 0), "y does not match the stage");
  return s;
}

template <class Y> Words words_for(const In<u64>& descriptor, const Y& y) {
  const Words w(descriptor.data());
  require(y.size() == w.row(WORD_TABLES, 0), "y does not match the block");
  return w;
}

template <class Result, class... Args>
void define(nb::module_& m, const char* name, Result (*function)(Args...)) {
  m.def(name, function, (void(sizeof(Args)), nb::arg().noconvert())...);
}

}  // namespace gs::bindings
