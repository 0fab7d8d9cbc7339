"""The two hash layers (Definition 2.6). `cuda_kernels/common/hashing.cuh` is the native twin.

The mixers are the finalisers of SplitMix64 and MurmurHash3. Each repetition absorbs the whole key
under its own salt, so keys that collide in one need not collide in another, however wide they are.
"""

import hashlib

import numpy as np

from ..._base.types import Array, Host
from .bits import limb_masks

GOLDEN = np.uint64(0x9E3779B97F4A7C15)  #: odd, and close to 2^64 over the golden ratio


def salts(label: str, count: int) -> Host:
    """`count` 64-bit values that depend on `label` alone."""
    data = hashlib.shake_128(f"gpu_sparse {label}".encode()).digest(8 * count)
    return np.frombuffer(data, "<u8")


def random_limbs(label: str, count: int, bits: int) -> Host:
    """The limbs of `count` keys of `bits` bits that depend on `label` alone."""
    masks = limb_masks(bits)
    return salts(label, count * len(masks)).reshape(count, -1) & masks


def mix64(x: Host) -> Host:
    """A bijection on 64 bits."""
    x = (x ^ (x >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> 27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(x ^ (x >> 31))


def unmix64(x: Host) -> Host:
    """The inverse of `mix64`."""
    x = (x ^ (x >> 31) ^ (x >> 62)) * np.uint64(0x319642B2D24D8EC3)
    x = (x ^ (x >> 27) ^ (x >> 54)) * np.uint64(0x96DE1B173F119089)
    return np.asarray(x ^ (x >> 30) ^ (x >> 60))


def hash_limbs(limbs: Host, salt: Host) -> Host:
    """Hash along the last axis of `limbs`; the other axes broadcast against `salt`."""
    state = salt
    for limb in np.moveaxis(limbs, -1, 0):
        state = mix64(state ^ limb)
    return state


def hash_bucket(buckets: Array, salt: Array) -> Array:
    """The second layer's 32-bit hash of uint32 buckets, in NumPy or CuPy, broadcast."""
    x = buckets ^ salt.astype(np.uint32)
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B) + (salt >> 32).astype(np.uint32)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def unhash_bucket(x: Host, salt: Host) -> Host:
    """The inverse of `hash_bucket`."""
    x = (x ^ (x >> 16)) * np.uint32(0x7ED1B41D)
    x = ((x ^ (x >> 13) ^ (x >> 26)) - (salt >> 32).astype(np.uint32)) * np.uint32(0xA5CB9243)
    return np.asarray(x ^ (x >> 16) ^ salt.astype(np.uint32))
