// A block's tile of encoded nodes, in shared memory.
#pragma once
#include "../common/device.cuh"
#include "encoding.cuh"

namespace gs {

class NodeTile {
 public:
  // Ends with a barrier. The stage lives here too, since its fields would take half the registers.
  __device__ __forceinline__ const Stage& begin(const u64* descriptor) {
    Stage* s = reinterpret_cast<Stage*>(stage_);
    if (threadIdx.x == 0) {
      *s = Stage(descriptor);
      pitch_ = s->codeword_limbs() | 1;  // odd, to spread the threads over the banks
      size = lesser(THREADS, LIMBS / pitch_);
    }
    __syncthreads();
    return *s;
  }

  __device__ __forceinline__ u64* codeword(u32 node) { return codewords_ + node * pitch_; }

  u32 size;  // how many nodes fit
  u32 places[THREADS];
  Amount amounts[THREADS];

 private:
  static constexpr int LIMBS = 2304;  // 256 codewords of up to 72 symbols; fewer of longer ones
  u64 codewords_[LIMBS], stage_[sizeof(Stage) / 8];
  int pitch_;
};

}  // namespace gs
