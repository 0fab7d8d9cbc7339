"""What the rest of the library asks of a scheme."""

import abc
from fractions import Fraction
from typing import ClassVar

from .._columns.keys import KeyNames
from .._core.decode import Decoder
from .._core.phi import Phi
from .._core.plan import Plan, Stage, Tuning

MIN_CELLS = 640  #: in a table: a top 20 is expected even where the bound promises nothing


def flat_size(k: int, eps: Fraction) -> Fraction:
    """The hardest signal to find is flat, with this many entries: k·(1 + 1/ε)."""
    return k * (1 + 1 / eps)


class Scheme(abc.ABC):
    """A way to size Φ and to decode it. It has no state."""

    name: ClassVar[str]
    most_key_bytes: ClassVar[int] = 64
    untunable: ClassVar[tuple[str, ...]] = ()  #: the fields of `Tuning` that it has no use for
    takes_tuples: ClassVar[bool] = False  #: of any parts; every scheme takes packed ones
    estimating_stage: ClassVar[int] = 0  #: the stage that answers point queries

    @abc.abstractmethod
    def stages(self, k: int, n: int, eps: Fraction, tuning: Tuning) -> tuple[Stage, ...]:
        """The blocks of Φ, in exact arithmetic. Raises `ValueError` for what it cannot take."""

    @abc.abstractmethod
    def decode(self, decoder: Decoder, k: int, shortcuts: bool) -> None:
        """Move as much as it can of x, or at least its k largest entries, into `decoder.x`."""

    def fill(self, decoder: Decoder, k: int, shortcuts: bool) -> None:
        """`decode`, and then as many more keys as make k, setting `decoder.chance`."""
        raise ValueError(
            f"fill=True needs an estimate of every key, which the {self.name} scheme cannot give"
        )

    def stages_for(
        self, keys: KeyNames, key_bytes: int | None, k: int, n: int, eps: Fraction, tuning: Tuning
    ) -> tuple[Stage, ...]:
        """`stages`, for a scheme that needs to know more of its keys than their number."""
        return self.stages(k, n, eps, tuning)

    def shape_for(self, rows: int, k: int, n: int, tuning: Tuning) -> Tuning:
        """The sizes for a budget of rows, apart from B2, which the planner then fits to it."""
        raise ValueError(f"the {self.name} scheme is sized by k and eps, and takes no rows")

    @abc.abstractmethod
    def family(self, plan: Plan) -> type[Phi]:
        """The form of a plan's Φ."""
