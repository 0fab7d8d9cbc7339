// Keys to nodes, for the sparse products and for estimates.
#include "../common/device.cuh"
#include "encoding.cuh"

using namespace gs;

// `places` is (count, d1), and `codewords` is (count, d1, codeword limbs).
GS_KERNEL encode_nodes(const u64* __restrict__ descriptor, const u64* __restrict__ keys, u64 count,
                       u32* __restrict__ places, u64* __restrict__ codewords) {
  const Stage s(descriptor);
  GS_FOR_THREADS(node, count * s.d1) {
    places[node] = encode_node(s, int(node % s.d1), keys + node / s.d1 * s.key_limbs(),
                               codewords + node * s.codeword_limbs());
  }
}
