"""Layout 1: every size of every scheme, from k, n and ε.

The shapes are the paper's (Lemma 2.12 and section 4.1) and the constants come from the audit; see
docs/algorithm.md. All arithmetic is exact, so every machine derives the same Φ. Saved sketches
depend on each number here: a change needs a new layout.
"""

import dataclasses
from fractions import Fraction
from math import ceil

from .._checks import show
from .._codes.parvaresh_vardy import COEFFICIENT_BITS
from .._codes.reed_solomon import MAX_LENGTH, SYMBOL_BITS
from .._codes.short_code import SHORT_BITS
from .stage import Stage, Tuning

MIN_CELLS = 640  # a top 20 is expected even where the bound promises nothing
MAX_CELLS = 2**26  # a 32-bit hash must give the cell and, apart from it, the lanes' signs
MAX_BUCKET_BITS = 31
MAX_SCAN = 2**30
PAPER_ALPHA = Fraction(3, 4)  # η shrinks by this factor at each level
_BLOCK_SYMBOLS = 36
_COMPACT_LOADS = ((1, 150), (2, 125), (7, 120), (16, 100))  # (symbols up to, percent)


def key_bits(n: int) -> int:
    """Bits in a key from a space of n."""
    return max(1, (n - 1).bit_length())


def _log2(value: Fraction | int) -> int:
    return (ceil(value) - 1).bit_length()


def _even(value: int) -> int:
    return 2 * ceil(Fraction(value, 2))


def _refuse(tuning: Tuning, scheme: str, *names: str) -> None:
    for name in names:
        if getattr(tuning, name) is not None:
            raise ValueError(f"the {scheme} scheme has no {name} to tune")


def _with_inner_code(
    stage: Stage, bits: int, stretch: Fraction, spare: int, d2: int | None
) -> Stage:
    """Add the Reed-Solomon code for a message of `bits` bits, and the d2 tables that it fills."""
    needed = max(1, ceil(Fraction(bits, SYMBOL_BITS)))
    blocks = ceil(Fraction(needed, _BLOCK_SYMBOLS))
    symbols = ceil(Fraction(needed, blocks))
    unit = 8 if blocks > 1 else 1  # a block then starts on a word of the packed codeword
    cells = blocks * (SHORT_BITS if stage.lanes == 2 else 1)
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


def _with_outer_code(stage: Stage, bits: int, points: int, degree: int, tuning: Tuning) -> Stage:
    """Add the Parvaresh-Vardy code and the expander's degree."""
    stage = dataclasses.replace(
        stage,
        coefficients=_coefficients(bits),
        points=points,
        m=tuning.m or 2,
        h=tuning.h or 2,
        degree=tuning.degree or min(degree, max(3, stage.d1 // 2)),
    )
    least = max(4, _even(ceil(Fraction(stage.coefficients, points))))
    if stage.d1 % 2 or stage.d1 < least:
        raise ValueError(f"d1 must be even and at least {least} for these keys, got {stage.d1}")
    if stage.degree > max(3, stage.d1 // 2):
        raise ValueError(f"degree must be at most {max(3, stage.d1 // 2)}, got {stage.degree}")
    if stage.h**stage.m > 256:
        raise ValueError(f"h**m must be at most 256, got {stage.h}**{stage.m}")
    return stage


def _coefficients(bits: int) -> int:
    return max(2, ceil(Fraction(bits, COEFFICIENT_BITS)))


def expander(k: int, n: int, eps: Fraction, tuning: Tuning) -> tuple[Stage, ...]:
    """One signed stage with eight-lane cells and short links."""
    bits = key_bits(n)
    points = ceil(Fraction(_coefficients(bits), 8))
    nodes = ceil(Fraction(_coefficients(bits), 2 * points))  # that determine a key: 1 to 4
    # The hardest signal to find is flat, with k·(1 + 1/ε) entries. This many fit in a cell.
    load = Fraction({1: 100, 2: 80}.get(nodes, 62), 100)
    b2 = tuning.b2 or max(MIN_CELLS, ceil(k * (1 + 1 / eps) / load))
    # Hiding a key must cost more than 1/ε times its size, at about its size for each node spoilt.
    d1 = tuning.d1 or _even(max(2 * nodes + 4, ceil(min(nodes + 1, 4) / eps)))
    b1 = tuning.b1 or 1 << min(MAX_BUCKET_BITS, _log2(32 * b2))
    stage = Stage(kind="linked", b1=b1, d1=d1, b2=b2, d2=0, lanes=8, sparsity=k)
    stage = _with_outer_code(stage, bits, points, 3 if nodes <= 2 else 4, tuning)
    # An arc needs two links to agree, so of about B2 nodes one in 16 or more has a false match.
    link_bits = ceil(Fraction(_log2(b2) + (4 if nodes <= 2 else 6), 2))
    outer_bits = COEFFICIENT_BITS * points * stage.m
    room = SYMBOL_BITS * ceil(Fraction(outer_bits + stage.degree * link_bits, SYMBOL_BITS))
    link_bits = min((room - outer_bits) // stage.degree, stage.bucket_bits)
    stage = dataclasses.replace(stage, link_bits=link_bits)
    message_bits = outer_bits + stage.degree * link_bits
    return (_with_inner_code(stage, message_bits, Fraction(7, 4), 4, tuning.d2),)


def paper(k: int, n: int, eps: Fraction, tuning: Tuning) -> tuple[Stage, ...]:
    """An identification and an estimation stage for each level j = 0, ..., log k."""
    bits, stages = key_bits(n), []
    for level in range(k.bit_length()):
        s, eta = k >> level, eps * PAPER_ALPHA**level
        b2 = max(64, ceil(6 * s / eta))
        if tuning.b2:
            b2 = ceil(tuning.b2 * s * eps / (k * eta))
        b1 = tuning.b1 or 1 << min(MAX_BUCKET_BITS, max(12, _log2(s * bits / eta**2)))
        d1 = tuning.d1 or _even(max(8, ceil(_coefficients(bits) * (1 + 1 / eps))))
        stage = Stage(kind="linked", b1=b1, d1=d1, b2=b2, d2=0, lanes=2, signed=False, sparsity=s)
        stage = _with_outer_code(stage, bits, 1, 4, tuning)
        stage = dataclasses.replace(stage, link_bits=stage.bucket_bits)
        message_bits = COEFFICIENT_BITS * stage.m + stage.degree * stage.link_bits
        stages.append(_with_inner_code(stage, message_bits, Fraction(3, 2), 4, tuning.d2))
        # One-layer hashing: a first layer this wide only folds the key into 31 bits.
        depth = ceil(max(bits, 32) / (2 * eps)) | 1
        stages.append(
            Stage(
                kind="plain", b1=2**31, d1=depth, b2=2 * b2, d2=1, lanes=1, signed=False, sparsity=s
            )
        )
    return tuple(stages)


def compact(k: int, n: int, eps: Fraction, tuning: Tuning) -> tuple[Stage, ...]:
    """One signed stage in which a bucket and its message together are the key."""
    _refuse(tuning, "compact", "degree", "m", "h")
    bits = key_bits(n)
    flat = k * (1 + 1 / eps)
    bucket_bits = _log2(tuning.b1 or 64 * max(Fraction(MIN_CELLS), flat))
    bucket_bits = min(bucket_bits, bits, MAX_BUCKET_BITS)
    stage = Stage(
        kind="rest", b1=1 << bucket_bits, d1=tuning.d1 or 2, b2=0, d2=0, lanes=8, sparsity=k
    )
    # For a short message a rate just under 1/2 needs the fewest rows. For a long one it would save
    # few rows and cost many more cells in each update.
    symbols = max(1, ceil(Fraction(bits - bucket_bits, SYMBOL_BITS)))
    spare = max(symbols + 2, 6 - symbols) if symbols <= 16 else 4
    stage = _with_inner_code(stage, bits - bucket_bits, Fraction(7, 4), spare, tuning.d2)
    # A short word is often lucky in all the cells that it needs, so it stands a higher load.
    percent = next((load for most, load in _COMPACT_LOADS if symbols <= most), 62)
    b2 = tuning.b2 or max(MIN_CELLS, ceil(flat * 100 / percent))
    return (dataclasses.replace(stage, b2=b2),)


def scan(k: int, n: int, eps: Fraction, tuning: Tuning) -> tuple[Stage, ...]:
    """One signed one-layer hash of single-row cells."""
    _refuse(tuning, "scan", "b1", "d1", "degree", "m", "h")
    if n > MAX_SCAN:
        raise ValueError(
            f"the scan scheme visits every key to recover, so n must be at most 2**30, got "
            f"{show(n)}; scheme='compact' recovers in a time that does not grow with n"
        )
    b2 = tuning.b2 or max(2 * MIN_CELLS, ceil(k * (1 + 1 / eps) * 3))
    d2 = tuning.d2 or max(7, (key_bits(n) * 5 // 8) | 1)
    return (Stage(kind="direct", b1=n, d1=1, b2=b2, d2=d2, lanes=1, sparsity=k),)


SCHEMES = {"expander": expander, "paper": paper, "compact": compact, "scan": scan}


def stages(scheme: str, k: int, n: int, eps: float, tuning: Tuning) -> tuple[Stage, ...]:
    """The stages of a scheme. ε counts as the decimal that it prints as."""
    result = SCHEMES[scheme](k, n, Fraction(repr(eps)), tuning)
    if max(stage.b2 for stage in result) > MAX_CELLS:
        raise ValueError(
            f"k={k} and eps={eps} need tables of more than 2**26 cells, too large for any "
            "memory; lower k or raise eps"
        )
    return result
