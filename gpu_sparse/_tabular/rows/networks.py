"""Cells as addresses, and for --prefix as the networks that hold them, such as 192.0.2.0/24."""

import contextlib
import ipaddress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._base.types import ArrowArray, Host
from ..._columns.columns import BadItem, as_column
from ..._columns.keys.addresses import AddressCodec

_CODEC = AddressCodec(2**128)
_OCTETS = pa.array(map(str, range(256)))

_QUAD = r"\d{1,3}(?:\.\d{1,3}){3}"
_SIX = r"[0-9a-fA-F]*:[0-9a-fA-F]*:[0-9a-fA-F:.]*"
_ZONE = r"(?:%[^],\s]+)?"
#: An address with any port or zone, and any addresses that it was forwarded through.
_WRITTEN = (
    rf"^(?:({_QUAD})(?::\d{{1,5}})?|\[({_SIX}){_ZONE}\](?::\d{{1,5}})?|({_SIX}){_ZONE})"
    r"(?:, ?[0-9a-fA-F:.\[\]]+)*$"
)


def _limbs(column: ArrowArray) -> Host:
    return np.asarray(_CODEC.encode(as_column(column, "keys")[0]))


def addresses_of(column: ArrowArray) -> tuple[Host, Host]:
    """Each cell's limbs, and whether it is an address. Integers are IPv4 addresses."""
    if not pa.types.is_string(column.type):
        return _limbs(column), np.ones(len(column), bool)
    column = column.fill_null("")
    with contextlib.suppress(BadItem):
        return _limbs(column), np.ones(len(column), bool)
    limbs = np.zeros((len(column), 2), np.uint64)
    valid = np.array(pc.match_substring_regex(column, _WRITTEN).to_numpy(zero_copy_only=False))
    if not valid.any():
        return limbs, valid
    bare = pc.replace_substring_regex(column.filter(valid), _WRITTEN, r"\1\2\3", max_replacements=1)
    try:
        limbs[valid] = _limbs(bare)
    except BadItem:  # some only look like addresses
        known = bare.dictionary_encode()
        is_address = np.array(list(map(_CODEC.accepts, known.dictionary.to_pylist())))
        is_address = is_address[known.indices.to_numpy()]
        valid[valid] = is_address
        if valid.any():
            limbs[valid] = _limbs(bare.filter(is_address))
    return limbs, valid


def exceed(limbs: Host, address: int) -> Host:
    """Which addresses are above this one."""
    if address < 0:
        return np.ones(len(limbs), bool)
    high, low = map(np.uint64, divmod(address, 2**64))
    return np.asarray((limbs[:, 1] > high) | ((limbs[:, 1] == high) & (limbs[:, 0] > low)))


def networks(limbs: Host, prefix: tuple[int, int]) -> ArrowArray:
    """Each address's network, as text."""
    four = (limbs[:, 1] == 0) & (limbs[:, 0] >> 32 == 0xFFFF)
    numbers = limbs[:, 0] & np.uint64(2**32 - 2 ** (32 - prefix[0]))
    octets = [_OCTETS.take(numbers >> shift & 255) for shift in (24, 16, 8, 0)]
    text = pc.binary_join_element_wise(
        pc.binary_join_element_wise(*octets, "."), str(prefix[0]), "/"
    )
    if four.all():
        return text
    mask = np.array(divmod(2**128 - 2 ** (128 - prefix[1]), 2**64), np.uint64)
    packed = np.ascontiguousarray(limbs[~four, ::-1] & mask, ">u8").view("V16")[:, 0]
    known, which = np.unique(packed, return_inverse=True)
    sixes = [f"{ipaddress.IPv6Address(key)}/{prefix[1]}" for key in known.tolist()]
    return pc.replace_with_mask(text, pa.array(~four), pa.array(sixes).take(which))
