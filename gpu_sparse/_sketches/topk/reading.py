"""From a ledger and a sketch to estimates, and to the largest entries with their bounds."""

import functools
from typing import NamedTuple

import numpy as np

from ..._base.types import Host
from ..._columns.keys import encoded
from ..._columns.keys.encoded import EncodedKeys
from ..._core.decode import Recovery
from ..._core.decode.intervals import JOINTLY, after_selection, shrunk
from ..._core.decoding import Decoding, Weighed
from .counts import Counts
from .ledger import Accounts, Ledger

_SHARP = 1e-9  # bounds that are this near each other, for their size, differ only by rounding


class _Listing(NamedTuple):
    """Candidates with their estimates."""

    ledger: Ledger  #: with an entry for each candidate
    values: Host
    errors: Host


def clipped(values: Host, entries: Accounts) -> Host:
    """Estimates, each moved to the nearest point within its key's bounds."""
    return np.asarray(np.clip(values, *entries.bounds()))


class Readout:
    """A copy of some counts, which needs no lock. It works within the backend's session."""

    def __init__(self, counts: Counts, suggested: Host | None = None) -> None:
        """`suggested` has users' keys to weigh besides those that it holds or decodes."""
        self._suggested = suggested
        self._counts = counts.copy(counts.backend)
        self._ledger = self._counts.ledger()

    @functools.cached_property
    def _of_all(self) -> Decoding:
        """The sketch of all the updates: of the rest, and of the ledger's counts."""
        return self._counts.whole_sketch(self._ledger).decoding()

    def prepare(self, k: int) -> tuple[Ledger, Recovery] | None:
        """Decode the sketch, if there is one, and subtract what is known of the candidates.

        Returns the ledger with an entry for each candidate, and the sketch's own result.
        """
        if not self._counts.rest:
            return None
        found = self._of_all.run(k).result(k)
        ledger = self._ledger
        for keys in found.keys, self._suggested:
            if keys is not None:
                ledger = ledger.including(self._counts.phi.encode_all(keys))
        if not self._of_all.decoder.explained:
            guesses = shrunk(*self._first_estimates(ledger))
            self._of_all.assume(ledger.keys, clipped(guesses, ledger.entries))
        return ledger, found

    def _first_estimates(self, ledger: Ledger) -> Weighed:
        """Each key's two estimates, from the two sketches, weighted by their inverse variances."""
        assert self._counts.rest
        of_rest = self._counts.rest.decoding()
        direct, rest = self._of_all.weigh(ledger.keys), of_rest.weigh(ledger.keys)
        noises = np.array([self._of_all.noise, of_rest.noise])
        share = float((noises[1] / np.hypot(*noises)) ** 2) if noises.any() else 0.5
        values = share * direct.values + (1 - share) * (ledger.entries.counted + rest.values)
        return _within(ledger.entries, values, share * direct.errors + (1 - share) * rest.errors)

    def weigh(self, keys: EncodedKeys) -> Weighed:
        """Estimates of any keys, after `prepare`."""
        return self._weighed(keys, self._ledger.look_up(keys))

    def _weighed(self, keys: EncodedKeys, entries: Accounts) -> Weighed:
        if not self._counts.rest:
            return _within(entries, entries.counted, np.inf)
        values, errors = self._of_all.weigh(keys)
        return _within(entries, values, errors + self._counts.record.drift)

    def recover(self, k: int) -> Recovery:
        """The k largest entries."""
        entries = self._ledger.entries
        counted = _Listing(self._ledger, *_within(entries, entries.counted, np.inf))
        result = self._result(counted, k, None)
        if result.exact or not (prepared := self.prepare(k)):
            return result
        ledger, found = prepared
        return self._result(_Listing(ledger, *self._weighed(ledger.keys, ledger.entries)), k, found)

    def _result(self, listing: _Listing, k: int, found: Recovery | None) -> Recovery:
        """The k largest candidates. `found` is the sketch's own result, if it was decoded."""
        counts, (ledger, values, errors) = self._counts, listing
        lower, upper = ledger.entries.bounds()
        sizes = abs(values)
        listed, keys = self._largest(ledger, sizes, k)
        is_listed = np.zeros(len(ledger), bool)
        is_listed[listed] = True
        reach = np.maximum(upper, -lower)
        ceiling = max(ledger.below, ledger.above, reach[~is_listed].max(initial=0).item())

        exact = _is_proved(lower[listed], upper[listed], ceiling, k)
        threshold = float(ceiling)
        if found is not None:
            exact = exact or (found.exact and self._agrees(ledger, values))
            if not exact:
                widest = np.maximum(upper - values, values - lower)
                errors = np.minimum(after_selection(sizes, errors, k), widest)
            likely = np.minimum(sizes + JOINTLY * errors, reach)[~is_listed].max(initial=0)
            unseen = min(found.threshold, max(ledger.below, ledger.above))
            threshold = min(threshold, float(max(likely, unseen)))
        stands_clear = len(listed) > 0 and sizes[listed[0]] > threshold
        return Recovery(
            keys=keys,
            values=values[listed],
            errors=errors[listed],
            threshold=threshold,
            status="exact" if exact else "approximate" if stands_clear else "unresolved",
            trace=found.trace if found is not None else (),
            plan=counts.plan,
            lower=lower[listed],
            upper=upper[listed],
            ceiling=ceiling if counts.phi.integral else float(ceiling),
            total=counts.total(self._ledger),
            _has_shares=not counts.record.negative,
        )

    def _agrees(self, ledger: Ledger, values: Host) -> bool:
        """Whether the decoded sketch is within the bounds, as it is unless Φ has been fooled."""
        direct = self._of_all.weigh(ledger.keys)
        return bool(
            (abs(direct.values - values) <= direct.errors + self._counts.record.drift).all()
        )

    def _largest(self, ledger: Ledger, sizes: Host, k: int) -> tuple[Host, Host]:
        """The places and the keys of the k largest that are not zero, with ties by key."""
        order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
        cut = sizes[order[:k]].min(initial=sizes.max(initial=0))
        top = order[sizes[order] >= cut] if k else order[:0]
        keys = encoded.decoded(self._counts.phi.codec, encoded.selected(ledger.keys, top))
        by_key = np.argsort(keys, kind="stable")
        chosen = by_key[np.argsort(-sizes[top[by_key]], kind="stable")[:k]]
        return top[chosen], keys[chosen]


def _within(entries: Accounts, values: Host, errors: Host | float) -> Weighed:
    """Estimates moved within their bounds, with no interval wider than those allow."""
    lower, upper = entries.bounds()
    values = np.clip(values, lower, upper)
    widest = np.maximum(upper - values, values - lower).astype(np.float64)
    return Weighed(values, np.minimum(errors, widest))


def _is_proved(lower: Host, upper: Host, ceiling: float, k: int) -> bool:
    """Whether the bounds alone show that these are the true top entries, with their values."""
    sizes = np.maximum(np.maximum(lower, -upper), 0)  # the least that each can be
    tolerance = 0 if lower.dtype.kind == "i" else _SHARP
    width = upper - lower
    if (width > np.minimum(tolerance * sizes, np.maximum(0.5, 64 * np.spacing(sizes * 1.0)))).any():
        return False
    if not len(sizes):
        return not (k and ceiling)
    smallest = sizes.min().item()
    if len(sizes) < k:
        return bool(ceiling <= min(tolerance * smallest, 0.5))
    return bool(ceiling <= smallest + width.max().item())
