"""Regrouping little-endian bit strings into fields of other widths."""

from collections.abc import Sequence

import numpy as np

from ..._base.types import Host


def regroup(fields: Host, widths: Sequence[int], new_widths: Sequence[int]) -> Host:
    """Concatenate the fields along the last axis, lowest bit first, and cut them anew.

    The result is uint64. Bits beyond the input are zero.
    """
    source = np.ascontiguousarray(np.moveaxis(fields, -1, 0), np.uint64)
    result = np.zeros((len(new_widths), *source.shape[1:]), np.uint64)
    index = start = position = 0  # field `index` begins at bit `start`
    for out, width in zip(result, new_widths, strict=True):
        end = position + width
        while index < len(widths) and start < end:
            shift = start - position
            out |= source[index] << shift if shift >= 0 else source[index] >> -shift
            if start + widths[index] > end:
                break
            start, index = start + widths[index], index + 1
        out &= np.uint64((1 << width) - 1)
        position = end
    return np.ascontiguousarray(np.moveaxis(result, 0, -1))


def limb_masks(bits: int) -> Host:
    """The limbs of 2^bits - 1."""
    return np.array([(1 << width) - 1 for width in limb_widths(bits)], np.uint64)


def limb_widths(bits: int) -> list[int]:
    """The bits in each 64-bit limb of a `bits`-bit integer."""
    return [min(64, bits - start) for start in range(0, bits, 64)]
