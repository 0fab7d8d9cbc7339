"""What the rest of the library asks of a scheme."""

import abc
from fractions import Fraction
from typing import ClassVar

from .._decode import Decoder
from .._plan import Stage, Tuning


class Scheme(abc.ABC):
    """A way to size Φ and to decode it. It has no state."""

    name: ClassVar[str]
    most_key_bytes: ClassVar[int] = 64
    untunable: ClassVar[tuple[str, ...]] = ()  #: the fields of `Tuning` that it has no use for
    estimating_stage: ClassVar[int] = 0  #: the stage that answers point queries

    @abc.abstractmethod
    def stages(self, k: int, n: int, eps: Fraction, tuning: Tuning) -> tuple[Stage, ...]:
        """The blocks of Φ, in exact arithmetic. Raises `ValueError` for what it cannot take."""

    @abc.abstractmethod
    def decode(self, decoder: Decoder, k: int, shortcuts: bool) -> None:
        """Move as much as it can of x, or at least its k largest entries, into `decoder.x`."""
