"""A run of measurements as the bytes of one frame, without loss. docs/format.md specifies them."""

import zlib

import numpy as np

from .._base.types import Host

STORED, DEFLATED, PLANES = 0, 1, 2
_CACHED_ROWS = 2**13  # that are unpacked at a time


class BadFrame(ValueError):
    """A frame that holds no measurements, with the reason."""


def pack(cells: Host) -> tuple[int, bytes]:
    """The encoding and the body for the rows of some cells, as (cells, rows in a cell)."""
    if body := _as_planes(cells):
        deflater = zlib.compressobj(1, strategy=zlib.Z_RLE)
        return PLANES, deflater.compress(body) + deflater.flush()
    rows = cells.reshape(-1)
    data = rows[rows != 0].astype(rows.dtype.newbyteorder("<"), copy=False).tobytes()
    # Arbitrary floats do not compress, and finding that out from a sample is much quicker.
    sample = data[: 2**16]
    dense = len(data) > len(rows) and len(zlib.compress(sample, 1)) > 0.9 * len(sample)
    body = np.packbits(rows != 0, bitorder="little").tobytes() + data
    return (STORED, body) if dense else (DEFLATED, zlib.compress(body, 1))


def _as_planes(cells: Host) -> bytes | None:
    """Cells of whole numbers as planes of bytes, or None if they are not such cells.

    The rows of a cell have one parity, and mostly about one size. So a cell is stored as its least
    size, and a row as the even number that it is above that, plus its sign.
    """
    if (cells[:64] % 1).any():
        return None
    used = (cells != 0).any(axis=1)
    cells = cells if used.all() else cells[used]
    with np.errstate(invalid="ignore"):
        whole = cells.astype(np.int64, copy=False)
    if whole is not cells and not ((whole == cells).all() and whole.min(initial=0) > -(2**63)):
        return None
    rests = abs(whole)
    least = rests.min(axis=1)
    rests -= least[:, None]
    if (together := int(np.bitwise_or.reduce(rests, axis=None))) & 1:
        return None
    rests |= whole < 0
    widths = [(size.bit_length() + 7) // 8 for size in (int(least.max(initial=0)), together | 1)]
    planes = (
        part.astype("<i8", copy=False).reshape(-1, 1).view(np.uint8)[:, :width].T.tobytes()
        for part, width in zip((least, rests), widths, strict=True)
    )
    return b"".join([bytes(widths), np.packbits(used, bitorder="little").tobytes(), *planes])


def unpack(encoding: int, body: bytes, shape: tuple[int, int], dtype: np.dtype[np.generic]) -> Host:
    """The rows of a frame, flat."""
    count = shape[0] * shape[1]
    if encoding not in (STORED, DEFLATED, PLANES):
        raise BadFrame(f"a frame has the unknown encoding {encoding}")
    if encoding != STORED:
        inflater = zlib.decompressobj()
        try:
            body = inflater.decompress(body, 9 * (count + shape[0]) + 3)
        except zlib.error as error:
            raise BadFrame(f"a frame does not decompress ({error})") from None
        _require(inflater.eof and not inflater.unused_data)
    if encoding == PLANES:
        return _from_planes(np.frombuffer(body, np.uint8), shape, dtype).reshape(-1)
    nonzero, data = _marked(np.frombuffer(body, np.uint8), count)
    _require(len(data) == np.count_nonzero(nonzero) * dtype.itemsize)
    rows = np.zeros(count, dtype)
    rows[nonzero] = data.view(dtype.newbyteorder("<"))
    return rows


def _require(right_length: bool) -> None:
    if not right_length:
        raise BadFrame("a frame has the wrong length")


def _marked(data: Host, count: int) -> tuple[Host, Host]:
    """A bitmap of `count` marks, and the bytes after it."""
    _require(len(data) >= (size := -(-count // 8)))
    return np.unpackbits(data[:size], count=count, bitorder="little").view(bool), data[size:]


def _numbers(planes: Host) -> Host:
    """The int64 numbers whose bytes, lowest first, lie along the first axis."""
    numbers = np.zeros(planes.shape[1:], np.int64)
    for plane in planes[::-1]:
        numbers <<= 8
        numbers |= plane
    return numbers


def _from_planes(data: Host, shape: tuple[int, int], dtype: np.dtype[np.generic]) -> Host:
    (used, planes), widths = _marked(data[2:], shape[0]), data[:2].tolist()
    count = int(np.count_nonzero(used))
    _require(max(widths) <= 8 and len(planes) == count * (widths[0] + widths[1] * shape[1]))
    least = _numbers(planes[: count * widths[0]].reshape(widths[0], count, 1))
    rest_planes = planes[count * widths[0] :].reshape(widths[1], count, shape[1])
    sizes = np.empty((count, shape[1]), dtype)
    step = max(1, _CACHED_ROWS // shape[1])
    for first in range(0, count, step):
        own = slice(first, first + step)
        rests = _numbers(rest_planes[:, own])
        whole = (rests & -2) + least[own]
        if (least[own] | rests | whole).min() < 0:
            raise BadFrame("a measurement is out of range")
        sizes[own] = whole * (1 - 2 * (rests & 1))
    if count == shape[0]:
        return sizes
    cells = np.zeros(shape, dtype)
    cells[used] = sizes
    return cells
