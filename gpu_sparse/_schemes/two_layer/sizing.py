"""The rules that schemes size their stages by.

All arithmetic is exact, so every machine derives the same Φ. Saved sketches depend on each number
here and in `_schemes/`: none may change once a scheme that uses it is released.
"""

import dataclasses
from fractions import Fraction
from math import ceil

from ..._core.plan import Stage, Tuning
from ..base import MIN_CELLS
from .codes.parvaresh_vardy import COEFFICIENT_BITS
from .codes.reed_solomon import MAX_LENGTH, SYMBOL_BITS

MAX_BUCKET_BITS = 31
_BLOCK_SYMBOLS = 36
_WHOLE_KEY_LOADS = ((1, 150), (2, 125), (7, 120), (16, 100))  # (symbols up to, percent)


def log2(value: Fraction | int) -> int:
    """The base-two logarithm, rounded up."""
    return (ceil(value) - 1).bit_length()


def even(value: int) -> int:
    """Rounded up to an even number."""
    return 2 * ceil(Fraction(value, 2))


def with_inner_code(
    stage: Stage, bits: int, stretch: Fraction, spare: int, d2: int | None, symbol_cells: int = 1
) -> Stage:
    """Add the Reed-Solomon code for a message of `bits` bits, and the d2 tables that it fills."""
    needed = max(1, ceil(Fraction(bits, SYMBOL_BITS)))
    blocks = ceil(Fraction(needed, _BLOCK_SYMBOLS))
    symbols = ceil(Fraction(needed, blocks))
    unit = 8 if blocks > 1 else 1  # a block then starts on a limb of the packed codeword
    cells = blocks * symbol_cells
    length = unit * ceil(max(symbols * stretch, Fraction(symbols + spare)) / unit)
    if d2 is not None:
        length = d2 // cells
        if d2 % (cells * unit) or not symbols < length <= MAX_LENGTH:
            raise ValueError(
                f"d2 must be a multiple of {cells * unit} from {cells * (symbols + 1)} to "
                f"{cells * MAX_LENGTH} to hold this plan's {bits}-bit messages, got {d2}"
            )
    return dataclasses.replace(
        stage, d2=cells * length, blocks=blocks, symbols=symbols, length=length
    )


def with_outer_code(stage: Stage, bits: int, points: int, degree: int, tuning: Tuning) -> Stage:
    """Add the Parvaresh-Vardy code and the expander's degree."""
    stage = dataclasses.replace(
        stage,
        coefficients=coefficients(bits),
        points=points,
        m=tuning.m or 2,
        h=tuning.h or 2,
        degree=tuning.degree or min(degree, max(3, stage.d1 // 2)),
    )
    least = max(4, even(ceil(Fraction(stage.coefficients, points))))
    if stage.d1 % 2 or stage.d1 < least:
        raise ValueError(f"d1 must be even and at least {least} for these keys, got {stage.d1}")
    if stage.degree > max(3, stage.d1 // 2):
        raise ValueError(f"degree must be at most {max(3, stage.d1 // 2)}, got {stage.degree}")
    if stage.h**stage.m > 256:
        raise ValueError(f"h**m must be at most 256, got {stage.h}**{stage.m}")
    return stage


def coefficients(bits: int) -> int:
    """D, the coefficients of a key's polynomial in the outer code."""
    return max(2, ceil(Fraction(bits, COEFFICIENT_BITS)))


def node_shape(bits: int) -> tuple[int, int]:
    """The outer code's points in a linked node, and how many nodes (1 to 4) determine a key."""
    points = ceil(Fraction(coefficients(bits), 8))
    return points, ceil(Fraction(coefficients(bits), 2 * points))


def linked_cells(bits: int, flat: Fraction) -> int:
    """B2 for linked nodes: the more of them a key needs, the lower the load that they stand."""
    load = Fraction({1: 100, 2: 80}.get(node_shape(bits)[1], 62), 100)
    return max(MIN_CELLS, ceil(flat / load))


def with_short_links(stage: Stage, bits: int, tuning: Tuning) -> Stage:
    """Add both codes, for messages of outer symbols and the leading bits of the neighbours."""
    points, nodes = node_shape(bits)
    stage = with_outer_code(stage, bits, points, 3 if nodes <= 2 else 4, tuning)
    # An arc needs two links to agree, so of about B2 nodes one in 16 or more has a false match.
    link_bits = ceil(Fraction(log2(stage.b2) + (4 if nodes <= 2 else 6), 2))
    outer_bits = COEFFICIENT_BITS * points * stage.m
    room = SYMBOL_BITS * ceil(Fraction(outer_bits + stage.degree * link_bits, SYMBOL_BITS))
    link_bits = min((room - outer_bits) // stage.degree, stage.bucket_bits)
    stage = dataclasses.replace(stage, link_bits=link_bits)
    message_bits = outer_bits + stage.degree * link_bits
    return with_inner_code(stage, message_bits, Fraction(7, 4), 4, tuning.d2)


def with_whole_keys(stage: Stage, message_bits: int, flat: Fraction, tuning: Tuning) -> Stage:
    """Add the inner code and B2, for nodes that each give a key."""
    # For a short message a rate just under 1/2 needs the fewest rows. For a long one it would save
    # few rows and cost many more cells in each update.
    symbols = max(1, ceil(Fraction(message_bits, SYMBOL_BITS)))
    spare = max(symbols + 2, 6 - symbols) if symbols <= 16 else 4
    stage = with_inner_code(stage, message_bits, Fraction(7, 4), spare, tuning.d2)
    # A short codeword is often lucky in all the cells that it needs, so it stands a higher load.
    percent = next((load for most, load in _WHOLE_KEY_LOADS if symbols <= most), 62)
    return dataclasses.replace(stage, b2=tuning.b2 or max(MIN_CELLS, ceil(flat * 100 / percent)))
