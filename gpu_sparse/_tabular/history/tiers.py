"""The lengths of period that a history holds, and how long it keeps each."""

import datetime
import itertools
from collections.abc import Mapping
from typing import NamedTuple

from ..._base.checks import show
from ..._base.messages import option
from ..errors import OptionError
from ..periods import Periods, duration, written_duration

FOREVER = "forever"
#: As users give it: from a length of period to how long such periods are kept.
Keep = Mapping[str, str | datetime.timedelta | None]


class Tier(NamedTuple):
    """All the periods of one length."""

    periods: Periods
    kept: int | None  #: in microseconds, or None for ever

    @property
    def name(self) -> str:
        """Its length, such as "1h"."""
        return str(self.periods)

    @property
    def kept_text(self) -> str:
        """How long it is kept, as `keep` takes that."""
        return FOREVER if self.kept is None else written_duration(self.kept)


def tiers_of(fine: Periods, keep: Keep) -> tuple[Tier, ...]:
    """The tiers from the finest to the coarsest. Each period is made of whole ones of the last."""
    if not isinstance(keep, Mapping):
        raise TypeError(f'keep must be a mapping such as {{"1h": "90d"}}, got {show(keep)}')
    kept: dict[Periods, int | None] = {}
    for length, time in keep.items():
        periods = Periods.parse(length, fine.zone, "keep")
        if periods in kept:
            raise OptionError(option("keep") + f" names periods of {periods} twice")
        kept[periods] = None if time in (None, FOREVER) else duration(time, "keep", rough=True)
    ordered = sorted({fine, *kept}, key=lambda periods: periods.longest)
    if ordered[0] != fine:
        raise OptionError(option("keep") + f" names {ordered[0]}, which is shorter than {fine}")
    for shorter, longer in itertools.pairwise(ordered):
        if not longer.is_made_of(shorter):
            raise OptionError(
                option("keep") + f": a period of {longer} is not made of whole ones of {shorter}"
            )
    return tuple(Tier(periods, kept.get(periods)) for periods in ordered)


def keep_of(text: str) -> dict[str, str]:
    """From the command's form, such as 1m=2d,1h=90d. A length alone is kept for ever."""
    pairs = [item.strip().partition("=") for item in text.split(",")]
    keep = {length.strip(): time.strip() if sign else FOREVER for length, sign, time in pairs}
    if len(keep) < len(pairs):
        raise ValueError(f"a length comes twice in {show(text)}")
    return keep


def written_keep(tiers: tuple[Tier, ...]) -> str:
    """Tiers in the command's form."""
    return ",".join(f"{tier.name}={tier.kept_text}" for tier in tiers)
