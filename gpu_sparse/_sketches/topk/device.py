"""A large batch on a GPU: its heaviest keys for the ledger, and the others for the sketch.

That is the sum with a pruned ledger of the batch, so the ledger's bounds hold. It has run under
emulation alone.
"""

from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._columns.values import summing_grid
from ..._core.backends import Backend, Entries, to_host
from ..._core.backends.cuda_runtime import Runtime
from ..updates import Batch
from . import ledger
from .outward import add_up


class Divided(NamedTuple):
    """A batch in two parts."""

    heavy: ledger.Ledger  #: on the host
    limbs: Array  #: all the keys, on the device
    light: Array  #: the other keys' totals, with zeros for the heavy keys and for repeats
    slack: float  #: the most that a total was rounded by


def divided(backend: Backend, batch: Batch, h: int) -> Divided:
    """Total a batch of more than 2·h rows by key, and take the h largest of each sign."""
    assert isinstance(backend, Runtime)
    xp, count, mass = backend.xp, len(batch.keys), batch.tally.mass
    exact = batch.values.dtype == np.int64 or (batch.tally.whole and mass < 2**53)
    grid = 0.0 if exact else summing_grid(mass)
    limbs, totals, *_ = backend.combined(Entries(batch.keys, batch.values, True, grid))
    ordered = xp.sort(totals)
    lowest, highest = (to_host(ordered[at : at + 1]) for at in (h, count - h - 1))
    floors = np.maximum(np.concatenate([-lowest, highest]), 0)
    is_heavy = (totals < -floors[0].item()) | (totals > floors[1].item())
    pending = to_host(totals[is_heavy])

    # A total is rounded once, after a sum of low parts that are each under 2^-50 of the mass.
    slack_of_lows = 0 if exact else mass * count**2 * 2.0**-100
    slack = np.zeros_like(pending) if exact else np.spacing(abs(pending)) + slack_of_lows
    if not exact:
        floors = add_up(floors, np.spacing(floors) + slack_of_lows)
    entries = ledger.Accounts(pending, np.zeros_like(pending), 0 - slack, slack)
    heavy = ledger.Ledger(to_host(limbs[is_heavy]), entries, *floors.tolist())
    return Divided(heavy, limbs, xp.where(is_heavy, 0, totals), float(slack.max(initial=0)))
