"""Speck and SipHash, against the test vectors that their designers published."""

import numpy as np
import pytest

from gpu_sparse._core.matrix.ciphers import SPECK, siphash, speck, unspeck


def schedule(words, bits):
    """Speck's own key schedule, which the library replaces with independent round keys."""
    (rounds, alpha, beta), width = SPECK[bits], bits // 2
    keys, rest = words[:1], words[1:]
    for i in range(rounds - 1):
        rest.append(((rest[i] >> alpha | rest[i] << width - alpha) + keys[i] ^ i) % 2**width)
        keys.append((keys[i] << beta | keys[i] >> width - beta) % 2**width ^ rest[-1])
    return np.array(keys, np.uint64)


@pytest.mark.parametrize(
    ("bits", "key", "plain", "cipher"),
    [
        (32, [0x0100, 0x0908, 0x1110, 0x1918], 0x6574694C, 0xA86842F2),
        (48, [0x020100, 0x0A0908, 0x121110, 0x1A1918], 0x6D2073696874, 0x735E10B6445D),
        (
            64,
            [0x03020100, 0x0B0A0908, 0x13121110, 0x1B1A1918],
            0x3B7265747475432D,
            0x8C6FA548454E028B,
        ),
    ],
)
def test_speck(bits, key, plain, cipher):
    keys = schedule(key, bits)
    assert speck(np.array([plain], np.uint64), keys, bits).tolist() == [cipher]
    assert unspeck(np.array([cipher], np.uint64), keys, bits).tolist() == [plain]


@pytest.mark.parametrize(("size", "digest"), [(8, 0x93F5F5799A932462), (16, 0x3F2ACC7F57C29BDB)])
def test_siphash(size, digest):
    key, message = (np.frombuffer(bytes(range(n)), "<u8")[None] for n in (16, size))
    assert siphash(message, key).tolist() == [digest]
