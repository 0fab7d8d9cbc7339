"""One recovery from a copy of y: its largest entries, and estimates of any keys on what is left."""

import dataclasses
import functools
from typing import NamedTuple, Self

import numpy as np

from .._base.types import Array, Host
from .decode import Precision, Recovery
from .decode.intervals import JOINTLY, after_selection, discovery_level, noise_level, shrunk
from .decode.rows import find_rows
from .phi import Keys, Phi

_JOINT_STEPS = 3  # of estimating all the candidates together


class Weighed(NamedTuple):
    """Estimates of some keys."""

    values: Host
    errors: Host  #: the half-widths of their 95% intervals


class Decoding:
    """Works within the backend's session, and takes `y`, float64 or int64, as its own."""

    def __init__(self, phi: Phi, y: Array, precision: Precision) -> None:
        self.phi = phi
        self.decoder = phi.decoder(y, precision)
        self._shortcuts = True

    def run(self, k: int, shortcuts: bool = True, fill: bool = False) -> Self:
        """Find at least the k largest entries, as far as can be done."""
        self._shortcuts = shortcuts
        self.phi.decode(self.decoder, k, shortcuts, fill)
        return self

    def result(self, k: int) -> Recovery:
        """The k largest entries that were found. It may be asked only once."""
        return self.decoder.result(k, self.phi.names(self.decoder, k, self._shortcuts))

    def assume(self, keys: Keys, values: Host) -> None:
        """Set these distinct keys' values in x̂. Good guesses leave less noise for all estimates."""
        self._assume(self.phi.limbs_of(keys), values)

    def _assume(self, limbs: Host, values: Host) -> None:
        x = self.decoder.x
        places = x.include(limbs)
        values = np.rint(values) if x.whole else values
        x.move(places, values.astype(x.values.dtype) - x.values[places])
        self.decoder.survey()
        for stale in "noise", "_noise_of_found":
            vars(self).pop(stale, None)
        x.noise[:] = 0 if self.decoder.explained else np.minimum(x.noise, self.noise)

    @functools.cached_property
    def noise(self) -> float:
        """The half-width of an estimate's 95% interval, rounding aside."""
        if self.decoder.explained:
            return 0.0
        return noise_level(self.decoder.x, self.phi.estimating_block)

    def weigh(self, keys: Keys) -> Weighed:
        """Each key's part of x̂, plus its estimate on the residual."""
        return self._weigh(self.phi.limbs_of(keys))

    def _weigh(self, limbs: Host) -> Weighed:
        x = self.decoder.x
        places = find_rows(limbs, x.limbs)
        found = np.append(x.values, np.zeros(1, x.values.dtype))[places]  # -1 takes the zero
        if self.decoder.explained:
            return Weighed(found, np.full(len(found), self.decoder.rounding_when_explained))
        values = found + x.estimate(limbs, self.phi.estimating_block)
        noise = np.maximum(self.noise, np.append(self._noise_of_found, 0)[places])
        precision = self.decoder.precision
        return Weighed(values, noise + precision.rounding + precision.drift * abs(values))

    @functools.cached_property
    def _noise_of_found(self) -> Host:
        return self.decoder.half_widths()

    def improved(self, found: Recovery, suggested: Host, k: int) -> Recovery:
        """The k largest of the keys that were `found` here, and of users' keys from elsewhere.

        A key can be weighed at a far smaller size than it can be found at. A suggested key is
        listed only if its estimate stands clear of the noise.
        """
        keys = np.concatenate([found.keys, suggested])
        limbs = self.phi.limbs_of(self.phi.encode_all(keys))
        _, distinct = np.unique(limbs, axis=0, return_index=True)
        keys, limbs = keys[distinct], limbs[distinct]
        for _ in range(_JOINT_STEPS):
            self._assume(limbs, shrunk(*self._weigh(limbs)))
        values, errors = self._weigh(limbs)

        sizes = abs(values)
        level = discovery_level(self.decoder.x, sizes, self.phi.estimating_block)
        is_found = distinct < len(found)
        holds_up = (is_found | (sizes >= np.maximum(level, errors))) & (sizes > self.decoder.floor)
        by_key = np.flatnonzero(holds_up)[np.argsort(keys[holds_up], kind="stable")]
        listed = by_key[np.argsort(-sizes[by_key], kind="stable")[:k]]
        errors = after_selection(sizes, errors, len(listed))
        left_out = np.delete(sizes + JOINTLY * errors, listed).max(initial=0)
        threshold = max(found.threshold, float(left_out))
        stands_clear = len(listed) > 0 and sizes[listed[0]] > found.threshold
        return dataclasses.replace(
            found,
            keys=keys[listed],
            values=values[listed],
            errors=errors[listed],
            threshold=threshold,
            status="approximate" if stands_clear else "unresolved",
            unresolved=found.unresolved[:k],
        )
