// What emulated kernels call: scheduling and atomics, which runtime.cpp provides.
#pragma once

namespace emulator {

using Word = unsigned long long;
enum WarpOperation { SHUFFLE, BALLOT, MATCH };
struct Index { unsigned x; };

// One launch. modules.py fills it in, and reads the counts, which are of global memory alone.
struct Launch {
  Word blocks, threads, reversed, traced, range_count;
  const Word* ranges;  // where each allocation behind an argument starts and ends
  void** arguments;
  const char* error;
  Word atomics;
  // If traced: the most atomics on one address; and requests by warps, with their 32-byte segments.
  Word hottest, atomic_requests, atomic_segments, other_requests, other_segments;
  Word warps, busiest_warp;  // and the most requests that one of those made
};

extern Index thread, block, size, grid;
void run(Launch& launch, void (*body)(void**), char* shared, char* shared_end);
void barrier();
Word across_warp(WarpOperation operation, unsigned mask, Word value, int source);
void atomic(const void* address);

}  // namespace emulator
