// gpu_sparse._native, the CPU backend's entry points. They are in several files, which compile
// side by side.
#include "bindings.h"

namespace gs::bindings {
void define_inbox(nb::module_&);
void define_ledger(nb::module_&);
void define_measuring(nb::module_&);
void define_decoding(nb::module_&);
void define_search(nb::module_&);
void define_words(nb::module_&);
void define_peeling(nb::module_&);
void define_soft(nb::module_&);
void define_packing(nb::module_&);
void define_cipher_cells(nb::module_&);
void define_tables(nb::module_&);
void define_times(nb::module_&);
void define_totals(nb::module_&);
void define_groups(nb::module_&);
}  // namespace gs::bindings

NB_MODULE(_native, m) {
  using namespace gs::bindings;
  define_inbox(m);
  define_ledger(m);
  define_measuring(m);
  define_decoding(m);
  define_search(m);
  define_words(m);
  define_peeling(m);
  define_soft(m);
  define_packing(m);
  define_cipher_cells(m);
  define_tables(m);
  define_times(m);
  define_totals(m);
  define_groups(m);
}
