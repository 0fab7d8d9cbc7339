"""The first layer of `robust`, in NumPy. `cuda_kernels/common/ciphers.cuh` is the native twin.

Speck (Beaulieu et al., 2013) is a block cipher on 32, 48 or 64 bits, used here with independent
round keys. SipHash-2-4 (Aumasson and Bernstein, 2012) is a keyed hash. Libraries offer neither for
arrays of inputs, nor for a GPU.
"""

import numpy as np

from ..._base.types import Host

#: By block size: the rounds, and the two rotations.
SPECK = {32: (22, 7, 2), 48: (23, 8, 3), 64: (27, 8, 3)}
_SIP_START = (0x736F6D6570736575, 0x646F72616E646F6D, 0x6C7967656E657261, 0x7465646279746573)


def speck_bits(key_bits: int) -> int:
    """The smallest block that holds a key of up to 64 bits."""
    return min(bits for bits in SPECK if bits >= key_bits)


def _rotate(x: Host, left: int, width: int) -> Host:
    return np.asarray((x << left | x >> (width - left)) & np.uint64(2**width - 1))


def speck(blocks: Host, round_keys: Host, bits: int) -> Host:
    """Encrypt uint64 blocks. The last axis of `round_keys` is the round; the others broadcast."""
    (rounds, alpha, beta), width = SPECK[bits], bits // 2
    mask = np.uint64(2**width - 1)
    x, y = blocks >> width & mask, blocks & mask
    for i in range(rounds):
        x = ((_rotate(x, width - alpha, width) + y) ^ round_keys[..., i]) & mask
        y = _rotate(y, beta, width) ^ x
    return np.asarray(x << width | y)


def unspeck(blocks: Host, round_keys: Host, bits: int) -> Host:
    """The inverse of `speck`."""
    (rounds, alpha, beta), width = SPECK[bits], bits // 2
    mask = np.uint64(2**width - 1)
    x, y = blocks >> width & mask, blocks & mask
    for i in reversed(range(rounds)):
        y = _rotate(y ^ x, width - beta, width)
        x = _rotate(((x ^ round_keys[..., i]) - y) & mask, alpha, width)
    return np.asarray(x << width | y)


def _sip_rounds(v: list[Host], count: int) -> None:
    for _ in range(count):
        for first, second, one, other in ((0, 2, 13, 16), (2, 0, 17, 21)):
            v[first], v[second] = v[first] + v[1], v[second] + v[3]
            v[1] = _rotate(v[1], one, 64) ^ v[first]
            v[3] = _rotate(v[3], other, 64) ^ v[second]
            v[first] = _rotate(v[first], 32, 64)


def siphash(limbs: Host, keys: Host) -> Host:
    """Hash along the last axis of `limbs`, under the two limbs on the last axis of `keys`."""
    v = [keys[..., i % 2] ^ np.uint64(start) for i, start in enumerate(_SIP_START)]
    for limb in (*np.moveaxis(limbs, -1, 0), np.uint64(8 * limbs.shape[-1] % 256 << 56)):
        v[3] = v[3] ^ limb
        _sip_rounds(v, 2)
        v[0] = v[0] ^ limb
    v[2] = v[2] ^ np.uint64(0xFF)
    _sip_rounds(v, 4)
    return np.asarray(v[0] ^ v[1] ^ v[2] ^ v[3])
