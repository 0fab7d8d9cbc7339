// Appending a small batch to the rows that wait on the device.
#include "columns.cuh"

using namespace gs;

// With `checked`, the batch is added to `review`. The host keeps the rows only if that is good.
GS_KERNEL gather_rows(u64* __restrict__ limbs, Amount* __restrict__ amounts, bool checked,
                      u64* review, GS_COLUMN_PARAMETERS) {
  const Columns columns = GS_COLUMNS;
  Review own;
  GS_FOR_THREADS(row, count) {
    u64 key[GS_KEY_LIMBS];
    const Weight weight = columns.weight(u32(row));
    own.take(columns.read_key(u32(row), key), weight);
    for (int limb = 0; limb < GS_KEY_LIMBS; ++limb) limbs[row * GS_KEY_LIMBS + limb] = key[limb];
    amounts[row] = magnitude(double(weight)) < 0x1p62 || Amount(0.5) != 0 ? Amount(weight) : 0;
  }
  if (checked) own.report(review);
}
