"""A ledger as a saved file holds it. docs/format.md specifies the header's fields and the bytes."""

import dataclasses
import math
import zlib
from typing import Any

import numpy as np

from ..._base.types import Host
from ..._columns.keys import encoded
from ..._columns.keys.encoded import EncodedKeys
from ..._columns.keys.ragged import LONGEST
from .counts import Counts, StreamRecord
from .ledger import Accounts, Ledger

LEAST_ROOM = 8
MOST_ROOM = 2**28


class BadLedger(ValueError):
    """Bytes or fields that are no ledger, with the reason."""


@dataclasses.dataclass(frozen=True)
class Description:
    """The part of a file's header that describes its ledger."""

    room: int
    keys: int
    key_bytes: int  #: of all the keys together, if they are byte strings
    below: float
    above: float
    integers: bool  #: whether the entries are stored as integers
    packed_bytes: int
    record: StreamRecord

    def as_fields(self) -> dict[str, object]:
        """What the header holds."""
        return dataclasses.asdict(self)

    @classmethod
    def of_fields(cls, fields: dict[str, Any], integral: bool) -> "Description":
        """A description from a header. Raises if any field is out of its range."""
        record = StreamRecord(**fields["record"])
        given: dict[str, Any] = {**fields, "record": record}
        found = cls(**given)
        sizes = found.room, found.keys, found.key_bytes, found.packed_bytes
        amounts = found.below, found.above, record.dropped
        number_types = (int,) if integral else (int, float)
        _require(
            all(type(size) is int and size >= 0 for size in sizes)
            and LEAST_ROOM <= found.room <= MOST_ROOM
            and found.keys <= 2 * found.room
            and found.key_bytes <= LONGEST * found.keys
            and all(type(flag) is bool for flag in (found.integers, record.whole, record.negative))
            and all(type(amount) in number_types and math.isfinite(amount) for amount in amounts)
            and all(
                type(size) is float and 0 <= size < math.inf
                for size in (record.bound, record.drift)
            )
            and 0
            <= min(found.below, found.above)
            <= max(found.below, found.above)
            <= record.bound * 2
            and (found.integers or not integral),
            "its ledger's description is out of range",
        )
        return found


def _require(holds: object, problem: str) -> None:
    if not holds:
        raise BadLedger(problem)


def _planes(numbers: Host) -> bytes:
    """All the numbers' first bytes, then all their second bytes, and so on, which compress well."""
    little = np.ascontiguousarray(numbers, numbers.dtype.newbyteorder("<"))
    return little.reshape(-1, 1).view(np.uint8).T.tobytes()


def _from_planes(data: bytes, dtype: str) -> Host:
    planes = np.frombuffer(data, np.uint8).reshape(np.dtype(dtype).itemsize, -1)
    return np.ascontiguousarray(planes.T).reshape(-1).view(dtype)


def pack(counts: Counts) -> tuple[Description, bytes]:
    """A ledger's description and its bytes. The keys are sorted, whatever order they came in."""
    ledger = counts.ledger()
    order = encoded.sorting_order(ledger.keys)
    numbers = np.stack(ledger.entries.take(order))
    integers = numbers.dtype.kind == "i" or bool(
        ((numbers % 1 == 0) & (abs(numbers) < 2**53)).all()
    )
    if integers:  # the sign goes in the lowest bit, so that small numbers have high bytes of zero
        whole = numbers.astype(np.int64)
        numbers = (whole << 1) ^ (whole >> 63)
    limbs, data = encoded.as_buffers(encoded.selected(ledger.keys, order))
    keys = limbs.T if counts.width else np.diff(limbs).astype(np.uint16)
    packed = zlib.compress(_planes(keys) + data.tobytes() + b"".join(map(_planes, numbers)), 3)
    below, above = np.array([ledger.below, ledger.above], counts.dtype).tolist()
    description = Description(
        counts.room, len(ledger), len(data), below, above, integers, len(packed), counts.record
    )
    return description, packed


def unpack(description: Description, packed: bytes, counts: Counts) -> Ledger:
    """The ledger in these bytes, for counts of the same plan."""
    count, width = description.keys, counts.width
    keys_end = count * (8 * width or 2)
    numbers_start = keys_end + description.key_bytes
    size = numbers_start + 4 * 8 * count
    inflater = zlib.decompressobj()
    try:
        data = inflater.decompress(packed, size + 1)
    except zlib.error as error:
        raise BadLedger(f"its ledger does not decompress ({error})") from None
    _require(inflater.eof and len(data) == size, "its ledger has the wrong length")

    keys = _keys(data[:keys_end], data[keys_end:numbers_start], width)
    _require(len(encoded.numbered(keys)[1]) == count, "its ledger has a key twice")
    starts = range(numbers_start, size, 8 * count) if count else [size] * 4
    columns = [data[start : start + 8 * count] for start in starts]
    if description.integers:
        folded = np.stack([_from_planes(column, "<u8") for column in columns])
        numbers = ((folded >> 1) ^ (0 - (folded & 1))).view(np.int64).astype(counts.dtype)
    else:
        numbers = np.stack([_from_planes(column, "<f8") for column in columns])
    entries = Accounts(*numbers)
    largest = min(2 * description.record.bound, counts.limit)
    in_range = (abs(numbers.astype(np.float64)) <= largest).all()
    _require(in_range and (entries.lower <= entries.upper).all(), "a count is out of range")
    return Ledger(keys, entries, description.below, description.above)


def _keys(planes: bytes, data: bytes, width: int) -> EncodedKeys:
    if width:
        _require(not data, "its ledger has the wrong length")
        return np.ascontiguousarray(_from_planes(planes, "<u8").reshape(width, -1).T)
    lengths = _from_planes(planes, "<u2").astype(np.int64)
    _require(lengths.sum() == len(data), "its ledger has the wrong length")
    _require(lengths.max(initial=0) <= LONGEST, "a key is too long")
    return encoded.from_buffers(0, np.concatenate([[0], lengths.cumsum()]).tobytes(), data)
