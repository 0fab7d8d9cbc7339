// The ceiling for cell updates: nothing but 64-byte adds at random places in one table.
#include <cstdint>

extern "C" void bare_adds(double* table, uint64_t cells, uint64_t count, uint64_t state) {
  typedef double Cell __attribute__((vector_size(64)));
  const Cell step = {1, -1, 1, 1, -1, -1, 1, -1};
  for (uint64_t i = 0; i < count; ++i) {
    state = state * 6364136223846793005ull + 1442695040888963407ull;
    reinterpret_cast<Cell*>(table)[(state >> 32) * cells >> 32] += step;
  }
}
