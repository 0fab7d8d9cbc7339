"""The resolved sizes of one block of Φ, and the sizes that a researcher may set."""

import dataclasses

from ..._base.checks import integer


@dataclasses.dataclass(frozen=True, kw_only=True)
class Tuning:
    """Sizes that override the planner's, under the paper's names. `None` keeps the planner's.

    The audit's evidence covers the planner's sizes only. In `paper`, `b2` is that of level 0, and
    the later levels shrink from it.

    Attributes:
        b1: first-layer buckets, a power of two.
        d1: first-layer repetitions.
        b2: cells in a second-layer table.
        d2: second-layer tables in a repetition: the inner code's length.
        degree: degree of the expander that links the repetitions.
        m: Parvaresh-Vardy symbols at each point.
        h: Parvaresh-Vardy exponent, a power of two.
    """

    b1: int | None = None
    d1: int | None = None
    b2: int | None = None
    d2: int | None = None
    degree: int | None = None
    m: int | None = None
    h: int | None = None

    def __post_init__(self) -> None:
        ranges = {
            "b1": (2, 2**31),
            "d1": (1, 256),
            "b2": (1, 2**26),
            "d2": (1, 1024),
            "degree": (2, 8),
            "m": (1, 8),
            "h": (2, 256),
        }
        for name, (low, high) in ranges.items():
            if getattr(self, name) is not None:
                value = integer(name, getattr(self, name), low, high)
                if name in ("b1", "h") and value.bit_count() != 1:
                    raise ValueError(f"{name} must be a power of two, got {value}")
                object.__setattr__(self, name, value)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stage:
    """One (B1, d1, B2, d2) two-layer hash with its messages: a block of rows of Φ.

    The rows are ordered as an array of shape (d1, d2, b2, lanes).
    """

    kind: str  #: the kind of block, by its name in `KINDS` of `matrix/block.py`
    b1: int  #: first-layer buckets
    d1: int  #: first-layer repetitions
    b2: int  #: cells in a table
    d2: int  #: tables in a repetition
    lanes: int  #: rows in a cell: its sum, then its signed bits
    signed: bool = True  #: whether both layers apply pseudo-random signs
    sparsity: int  #: s, the number of heavy keys that this stage is sized for
    blocks: int = 0  #: Reed-Solomon codewords in a node
    symbols: int = 0  #: message symbols in each of them
    length: int = 0  #: symbols in each of them
    coefficients: int = 0  #: D, the 16-bit coefficients of a key's polynomial
    points: int = 0  #: Parvaresh-Vardy evaluation points in a node
    m: int = 0  #: symbols at each point
    h: int = 0  #: the exponent between them
    degree: int = 0  #: links in a node
    link_bits: int = 0  #: leading bits of the neighbour's bucket in a link

    @property
    def rows(self) -> int:
        """Rows of Φ in this stage."""
        return self.d1 * self.d2 * self.b2 * self.lanes

    @property
    def bucket_bits(self) -> int:
        """Bits in a first-layer bucket's number."""
        return (self.b1 - 1).bit_length()

    @property
    def nodes_per_key(self) -> int:
        """How many correct nodes determine a key."""
        return -(-self.coefficients // (self.points * self.m)) if self.points else 1
