// Adding whole weights to word cells by a counting sort: count each cell's keys, give each cell its
// run of records, deal the records out, and sum them in registers. Every warp gets an equal share
// of each step, however often a key repeats. Cells are numbered across the three tables.
#include "records.cuh"

using namespace gs;

constexpr u32 MOST_CELLS = GS_SHARED_CELLS ? 1792 : THREADS;  // of a table, in shared memory
constexpr u32 COUNTED = 4;                                    // keys that a thread holds at once
constexpr u32 DEALT = GS_KEY_LIMBS > 1 ? 8 : 16;

// A place in a cell's run for each thread that `wants` one, with one atomic for a warp's equal
// cells.
__device__ __forceinline__ u32 take_place(u32* cursors, u32 cell, bool wants) {
  const u32 peers = __match_any_sync(WHOLE_WARP, wants ? cell : ~0u);
  const int leader = trailing_zeros(peers), lane = lane_of_thread();
  const u32 first = wants && lane == leader ? atomicAdd(cursors + cell, u32(__popc(peers))) : 0;
  return __shfl_sync(WHOLE_WARP, first, leader) + __popc(peers & ((1u << lane) - 1));
}

// Step 1, which also checks the input. `counts` and `review` start as zeros.
GS_KERNEL count_cells(const u64* __restrict__ descriptor, u32* counts, u64* review,
                      GS_COLUMN_PARAMETERS) {
  __shared__ u32 own_counts[WORD_TABLES * MOST_CELLS];
  const Words w(descriptor);
  const Columns columns = GS_COLUMNS;
  const DealtTable tables[] = {{w, 0}, {w, 1}, {w, 2}};
  const u32 cells = WORD_TABLES * w.b2;
  if constexpr (GS_SHARED_CELLS) {
    for (u32 cell = threadIdx.x; cell < cells; cell += THREADS) own_counts[cell] = 0;
    __syncthreads();
  }

  Review own;
  constexpr u32 TILE = COUNTED * THREADS;
  GS_ROLLED
  for (u32 tile = blockIdx.x * TILE; tile < count; tile += gridDim.x * TILE) {
    u64 keys[COUNTED][GS_KEY_LIMBS];
    GS_UNROLL
    for (u32 j = 0; j < COUNTED; ++j) {
      const u32 row = tile + j * THREADS + threadIdx.x, in_range = lesser(row, count - 1);
      const Weight weight = columns.weight(in_range);
      own.take(columns.read_key(in_range, keys[j]), row < count ? weight : Weight(0));
    }
    GS_UNROLL
    for (u32 j = 0; j < COUNTED; ++j) {
      const bool present = tile + j * THREADS + threadIdx.x < count;
      GS_UNROLL
      for (u32 t = 0; t < WORD_TABLES; ++t) {
        Record::Part word;
        const u32 cell = t * w.b2 + Record::locate(tables[t], keys[j], word);
        if constexpr (GS_SHARED_CELLS) {
          atomicAdd(own_counts + cell, u32(present));
        } else {
          take_place(counts, cell, present);
        }
      }
    }
  }
  own.report(review);

  if constexpr (GS_SHARED_CELLS) {
    __syncthreads();
    for (u32 cell = threadIdx.x; cell < cells; cell += THREADS) {
      if (own_counts[cell]) atomicAdd(counts + cell, own_counts[cell]);
    }
  }
}

// Step 2, in the first block: each cell's cursor is set to the start of its run.
GS_KERNEL start_cells(const u32* __restrict__ counts, u32* __restrict__ cursors, u32 cells) {
  __shared__ u32 sums[THREADS];
  if (blockIdx.x) return;
  const u32 share = u32(ceil_div(cells, THREADS));
  const u32 first = lesser(threadIdx.x * share, cells), stop = lesser(first + share, cells);
  u32 sum = 0;
  for (u32 cell = first; cell < stop; ++cell) sum += counts[cell];
  sums[threadIdx.x] = sum;
  __syncthreads();
  u32 start = 0;
  for (u32 earlier = 0; earlier < threadIdx.x; ++earlier) start += sums[earlier];
  for (u32 cell = first; cell < stop; ++cell) {
    cursors[cell] = start;
    start += counts[cell];
  }
}

// Step 3. A tile ranks its keys in shared memory, takes room in each cell with one atomic, and
// writes its records. Each cursor ends at the end of its run. `cursors` has MOST_CELLS to spare.
GS_KERNEL deal_records(const u64* __restrict__ descriptor, u32* cursors, u32* __restrict__ storage,
                       int place, GS_COLUMN_PARAMETERS) {
  __shared__ u32 taken[MOST_CELLS], starts[MOST_CELLS];
  const Words w(descriptor);
  const Columns columns = GS_COLUMNS;
  Record* const records = reinterpret_cast<Record*>(storage);
  for (u32 cell = threadIdx.x; cell < MOST_CELLS; cell += THREADS) taken[cell] = 0;
  __syncthreads();

  constexpr u32 TILE = DEALT * THREADS;
  GS_ROLLED
  for (u32 tile = blockIdx.x * TILE; tile < count; tile += gridDim.x * TILE) {
    const u32 first = tile + threadIdx.x;
    u64 keys[DEALT][GS_KEY_LIMBS];
    u32 digits[DEALT];
    GS_UNROLL
    for (u32 j = 0; j < DEALT; ++j) {
      const u32 row = lesser(first + j * THREADS, count - 1);
      columns.read_key(row, keys[j]);
      digits[j] = digit_of(columns.weight(row), place);
    }
    GS_ROLLED
    for (u32 t = 0; t < WORD_TABLES; ++t) {
      const DealtTable table(w, t);
      u32* const of_table = cursors + t * w.b2;
      u32 cells[DEALT], places[DEALT];
      Record::Part words[DEALT];
      GS_UNROLL
      for (u32 j = 0; j < DEALT; ++j) {
        const bool present = first + j * THREADS < count;
        cells[j] = Record::locate(table, keys[j], words[j]);
        if constexpr (GS_SHARED_CELLS) {
          places[j] = atomicAdd(taken + cells[j], u32(present));
        } else {
          places[j] = take_place(of_table, cells[j], present);
        }
      }
      if constexpr (GS_SHARED_CELLS) {
        __syncthreads();  // the tile's keys are ranked
        u32 granted[MOST_CELLS / THREADS];
        GS_UNROLL
        for (u32 j = 0; j < MOST_CELLS / THREADS; ++j) {
          const u32 cell = j * THREADS + threadIdx.x;
          granted[j] = atomicAdd(of_table + cell, taken[cell]);
          taken[cell] = 0;
        }
        GS_UNROLL
        for (u32 j = 0; j < MOST_CELLS / THREADS; ++j)
          starts[j * THREADS + threadIdx.x] = granted[j];
        __syncthreads();  // the tile has its room
        GS_UNROLL
        for (u32 j = 0; j < DEALT; ++j) places[j] += starts[cells[j]];
      }
      GS_UNROLL
      for (u32 j = 0; j < DEALT; ++j) {
        if (first + j * THREADS < count)
          records[places[j]] = Record::of(keys[j], words[j], digits[j]);
      }
    }
  }
}

// The cell whose run has this record, by a search 32 ways at a time. There are at most 2^20 cells.
__device__ __forceinline__ u32 cell_holding(const u32* ends, u32 cells, u32 record) {
  u32 cell = 0;
  for (u32 step = cells > 32768 ? 32768 : 1024; step; step /= WARP) {
    const u32 probe = lesser(cell + (lane_of_thread() + 1) * step, cells) - 1;
    cell += step * __popc(__ballot_sync(WHOLE_WARP, ends[probe] <= record));
  }
  return cell;
}

// A thread's sums over some records: of all the digits, and of those whose word has each bit set.
struct LaneSums {
  static constexpr u32 MOST_RECORDS = 256;  // as 256 * 2^15 * 2^7 fits an int

  int all = 0;
  int lanes[32] = {};  // each times its bit's value in a signed byte

  // Takes four records. dp2a multiplies two digits by two bytes, and adds both products.
  __device__ __forceinline__ void take(const u32* words, const u32* digits) {
    const int first_two = int(__byte_perm(digits[0], digits[1], 0x5410));
    const int last_two = int(__byte_perm(digits[2], digits[3], 0x5410));
    const u32 low01 = __byte_perm(words[0], words[1], 0x5140);
    const u32 low23 = __byte_perm(words[2], words[3], 0x5140);
    const u32 high01 = __byte_perm(words[0], words[1], 0x7362);
    const u32 high23 = __byte_perm(words[2], words[3], 0x7362);
    const u32 bytes[] = {__byte_perm(low01, low23, 0x5410), __byte_perm(low01, low23, 0x7632),
                         __byte_perm(high01, high23, 0x5410), __byte_perm(high01, high23, 0x7632)};
    all = __dp2a_hi(last_two, 0x01010101, __dp2a_lo(first_two, 0x01010101, all));
    GS_UNROLL
    for (int lane = 0; lane < 32; ++lane) {
      const int bits = int(bytes[lane / 8] & 0x01010101u << lane % 8);
      lanes[lane] = __dp2a_hi(last_two, bits, __dp2a_lo(first_two, bits, lanes[lane]));
    }
  }

  // Makes the lanes signed sums, and adds them up across ACROSS threads. The thread in `slot` is
  // left with the totals of lanes slot, slot + ACROSS, ..., in places 0, ACROSS, ...
  template <u32 ACROSS>
  __device__ __forceinline__ void total(u32 slot) {
    GS_UNROLL
    for (int lane = 0; lane < 32; ++lane) {
      const int of_set_bits = lanes[lane] >> lane % 8;
      lanes[lane] = all + (lane % 8 == 7 ? 2 : -2) * of_set_bits;
    }
    GS_UNROLL
    for (u32 step = 1; step < ACROSS; step *= 2) {
      const bool upper = slot & step;
      GS_UNROLL
      for (u32 lane = 0; lane < 32; lane += 2 * step) {
        const int kept = upper ? lanes[lane + step] : lanes[lane];
        const int sent = upper ? lanes[lane] : lanes[lane + step];
        lanes[lane] = kept + __shfl_xor_sync(WHOLE_WARP, sent, step);
      }
    }
  }
};

// Step 4. Every warp takes an equal run of the `total` records, and adds its sums to y, times
// `factor`, at the end of each cell. The records have 512 to spare, which are read and not used.
GS_KERNEL sum_records(const u64* __restrict__ descriptor, Measurement* y,
                      const u32* __restrict__ ends, const u32* __restrict__ storage, u32 total,
                      i64 factor) {
  constexpr u32 ACROSS = WARP / Record::QUARTERS;  // records that a warp reads at once
  constexpr u32 STEP = 4 * ACROSS;
  const Words w(descriptor);
  const DealtTable table(w, 0);
  const Record* const records = reinterpret_cast<const Record*>(storage);
  const u32 quarter = lane_of_thread() / ACROSS, slot = lane_of_thread() % ACROSS;
  const u32 warp = (blockIdx.x * THREADS + threadIdx.x) / WARP, warps = gridDim.x * THREADS / WARP;
  const u32 run = u32(ceil_div(total, warps * STEP)) * STEP;
  const u32 cells = WORD_TABLES * w.b2;

  u32 at = lesser(warp * run, total), cell = 0;
  const u32 stop = lesser(at + run, total);
  while (at < stop) {
    if (ends[cell] <= at) cell = cell_holding(ends, cells, at);
    const u32 last = ends[cell];
    const u32 end = lesser(lesser(last, stop), at + LaneSums::MOST_RECORDS * ACROSS);
    LaneSums sums;
    Record next[4];
    GS_UNROLL
    for (u32 j = 0; j < 4; ++j) next[j] = records[at + slot + j * ACROSS];
    GS_ROLLED
    for (u32 i = at + slot; i - slot < end; i += STEP) {
      u32 words[4], digits[4];
      GS_UNROLL
      for (u32 j = 0; j < 4; ++j) {
        words[j] = next[j].signs(table, quarter);
        digits[j] = i + j * ACROSS < end ? next[j].digit() : 0;
      }
      GS_UNROLL
      for (u32 j = 0; j < 4; ++j) next[j] = records[i + STEP + j * ACROSS];
      sums.take(words, digits);
    }
    sums.total<ACROSS>(slot);
    Measurement* const lanes = y + u64(cell) * DealtTable::LANES + quarter * 32 + slot;
    GS_UNROLL
    for (u32 lane = 0; lane < 32; lane += ACROSS) {
      atomic_add(lanes + lane, Measurement(i64(u64(i64(sums.lanes[lane])) * u64(factor))));
    }
    at = end;
    cell += at == last;
  }
}
