"""One recovery from a copy of y: its largest entries, and estimates of any keys on what is left."""

import functools
from typing import NamedTuple, Self

import numpy as np

from .._base.types import Array, Host
from .decode import Precision, Recovery
from .decode.intervals import noise_level
from .decode.rows import find_rows
from .phi import Keys, Phi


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
        x = self.decoder.x
        places = x.include(self.phi.limbs_of(keys))
        values = np.rint(values) if x.whole else values
        x.move(places, values.astype(x.values.dtype) - x.values[places])
        self.decoder.survey()
        vars(self).pop("noise", None)

    @functools.cached_property
    def noise(self) -> float:
        """The half-width of an estimate's 95% interval, rounding aside."""
        if self.decoder.explained:
            return 0.0
        return noise_level(self.decoder.x, self.phi.estimating_block)

    def weigh(self, keys: Keys) -> Weighed:
        """Each key's part of x̂, plus its estimate on the residual."""
        x, limbs = self.decoder.x, self.phi.limbs_of(keys)
        places = find_rows(limbs, x.limbs)
        found = np.append(x.values, np.zeros(1, x.values.dtype))[places]  # -1 takes the zero
        if self.decoder.explained:
            return Weighed(found, np.full(len(found), self.decoder.rounding_when_explained))
        values = found + x.estimate(limbs, self.phi.estimating_block)
        precision = self.decoder.precision
        return Weighed(values, self.noise + precision.rounding + precision.drift * abs(values))
