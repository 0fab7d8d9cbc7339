"""--prefix: addresses as the networks that hold them, such as 192.0.2.0/24."""

import ipaddress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._base.types import ArrowArray
from ..._columns.columns import as_column
from ..._columns.keys.addresses import AddressCodec

_CODEC = AddressCodec(2**128)
_OCTETS = pa.array(map(str, range(256)))


def has_addresses(column: ArrowArray) -> bool:
    """Whether any of a text column's first cells is an address."""
    return pa.types.is_string(column.type) and any(map(_CODEC.accepts, column[:100].to_pylist()))


def networks(column: ArrowArray, prefix: tuple[int, int]) -> ArrowArray:
    """Each address's network, as text. Integers are IPv4 addresses."""
    limbs = _CODEC.encode(as_column(column, "keys")[0])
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
