"""When the rounds of a recovery stop, and how hard each of them looks."""

import enum
from typing import NamedTuple

from .approximation import Found
from .decoder import Decoder

_MOST_ROUNDS = 200
_TRICKLE = 1.01  # under a dense tail, a round that grows x̂ by less is not progress
_NEGLIGIBLE = 0.01  # of the error: half of the least ε


class Effort(enum.Enum):
    """How hard a round looks for candidates."""

    USUAL = enum.auto()
    THOROUGH = enum.auto()
    LAST_RESORT = enum.auto()


class Step(NamedTuple):
    """What one round did."""

    counts: tuple[int, int, int, int]  #: see `Candidates.counts`
    new: int  #: keys that joined x̂
    largest_new: float


class StoppingRule:
    """Decides when the rounds stop. Stopping does not show that the top k have all been found.

    The rounds stop when y is explained, after 200 of them, or under a dense tail as soon as the
    residual has no room for a key as large as x̂'s k-th. Otherwise they go on while x̂ grows. After
    `patience` rounds in which it does not, or one that adds only a few keys below the k-th, the
    next is a last resort. That is skipped if what it could find would change the error by under
    1%, and it ends the recovery unless it makes progress itself.

    While the residual is sparse, every new key is progress, since all of x may yet be found. With
    `top_only`, for a last resort that is dear, that holds only of keys as large as the k-th. And
    once the rounds have estimated `budget` keys, no room for the k-th is enough there too.
    """

    def __init__(
        self, decoder: Decoder, x: Found, k: int, patience: int, top_only: bool, budget: float
    ) -> None:
        self._decoder, self._x, self._k = decoder, x, k
        self._patience, self._top_only, self._budget = patience, top_only, budget
        self._stalls = self._most = 0

    def first_effort(self) -> Effort | None:
        """The effort of the coming round, or `None` to stop."""
        decoder = self._decoder
        if (
            decoder.explained
            or len(decoder.trace) >= _MOST_ROUNDS
            or (decoder.until_found and len(self._x))
        ):
            return None
        if self._stalls >= self._patience:
            return Effort.LAST_RESORT if decoder.sparse or self._could_matter() else None
        return Effort.THOROUGH if self._stalls or decoder.sparse else Effort.USUAL

    def grew(self, step: Step, before: int) -> bool:
        """Take note of a round that began with `before` keys, and say whether it made progress."""
        self._budget -= len(self._x)
        self._bar = self._x.kth_largest(self._k)
        below_top = self._bar > step.largest_new
        self._few_and_small = below_top and 8 * step.new < before
        self._every_key_counts = self._decoder.sparse and not (self._top_only and below_top)
        self._grew = len(self._x) > self._most * (1 if self._every_key_counts else _TRICKLE)
        self._most = max(self._most, len(self._x))
        return self._grew

    def effort_after(self, effort: Effort) -> Effort | None:
        """The effort of the round that follows one of this effort, or `None` to stop."""
        sparse = self._decoder.sparse
        if (not sparse or self._budget <= 0) and self._decoder.hidden < self._bar:
            return None
        if effort is Effort.LAST_RESORT:
            if not self._grew or (self._few_and_small and not self._every_key_counts):
                return None
            self._stalls = 0
        elif self._few_and_small and not sparse:
            self._stalls = self._patience
        else:
            self._stalls = 0 if self._grew else self._stalls + 1
        return self.first_effort()

    def _could_matter(self) -> bool:
        """Whether the residual has room for missed keys that would add much to the error.

        Listing the k-th key in place of a larger one costs their difference. Such a key leaves a
        large cell in each table, and the error is at least the mass found beyond the top k.
        """
        decoder, bar = self._decoder, self._x.kth_largest(self._k)
        block = decoder.x.blocks[0]
        large = block.stage.b2 - decoder.x.survey(bar).empty / block.cells_per_key
        return large * (decoder.hidden - bar) > _NEGLIGIBLE * self._x.beyond_top(self._k)
