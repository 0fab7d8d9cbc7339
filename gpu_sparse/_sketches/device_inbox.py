"""Small batches that wait on a GPU, at one launch each. It has run under emulation alone."""

import numpy as np

from .._base.types import Array
from .._core.backends import to_host
from .._core.backends.cuda_runtime import Runtime
from .._core.backends.device_columns import REVIEW_TOTALS, DeviceColumns, Review
from .._core.phi import Phi
from .updates import Encoded

LARGEST_BATCH = 2**16
_MOST_ROWS = 2**20


class DeviceInbox:
    """Checked rows, as limbs and weights. It works within the backend's session."""

    def __init__(self, phi: Phi, like: DeviceColumns) -> None:
        """Its weights are integers if those of `like` are, or if the sketch takes no others."""
        assert isinstance(phi.backend, Runtime)
        self._phi = phi
        self._gpu = phi.backend
        rows, xp = self.capacity(phi, like), self._gpu.xp
        self._limbs = xp.empty((rows, like.limbs), np.uint64)
        self._weights = xp.empty(rows, self._dtype_for(like))
        self._rows = 0
        self._totals: Array | None = None  # a review of all the batches that needed one
        self._reviewed_mass = 0.0  # what that last said
        self.mass = 0.0  #: a bound on the sum of the weights' sizes

    @staticmethod
    def capacity(phi: Phi, columns: DeviceColumns) -> int:
        """The rows that one holds."""
        size = 3 * phi.plan.nbytes // 2 + 500_000
        return min(size // (8 * columns.limbs + 8), phi.batch_rows, _MOST_ROWS)

    @classmethod
    def is_for(cls, phi: Phi, columns: DeviceColumns) -> bool:
        """Whether a batch is small enough to wait."""
        return len(columns) <= min(cls.capacity(phi, columns) // 2, LARGEST_BATCH)

    def _dtype_for(self, columns: DeviceColumns) -> type[np.generic]:
        is_real = columns.weights.dtype.kind == "f" and not self._phi.integral
        return np.float64 if is_real else np.int64

    def has_room(self, columns: DeviceColumns, most_mass: float) -> bool:
        """Whether a batch fits beside the rows that it has, as far as can be told unread."""
        return (
            self._rows + len(columns) <= len(self._weights)
            and self._weights.dtype == self._dtype_for(columns)
            and self.mass + (columns.mass_by_types() or 0) <= most_mass
        )

    def push(self, columns: DeviceColumns, most_mass: float) -> bool:
        """Take a batch, unless a row may be bad or its `mass` would pass `most_mass`.

        It waits for the device only if the columns' types leave something to check.
        """
        self.keep_alive()
        mass = columns.mass_by_types()
        if mass is None:
            mass = self._copy_and_review(columns)
        else:
            self._copy(columns, totals=None)
        if mass is None or self.mass + mass > most_mass:
            return False
        self.mass += mass
        self._rows += len(columns)
        return True

    def _copy(self, columns: DeviceColumns, totals: Array | None) -> None:
        """Write a batch behind the rows that it has, and add its review to any `totals`."""
        limbs = self._limbs[self._rows :]
        weights = self._weights[self._rows :]
        is_checked = totals is not None
        review = totals if is_checked else self._limbs  # an unchecked launch ignores this
        arguments = limbs, weights, np.bool_(is_checked), review, *columns.arguments(self._gpu)
        self._gpu.launch(
            "gather.gather_rows", weights.dtype, len(columns), *arguments, defines=columns.defines
        )

    def _copy_and_review(self, columns: DeviceColumns) -> float | None:
        """Copy a batch and wait for its review. Returns its mass, or None if a row may be bad."""
        totals = self._totals
        self._totals = None  # until the batch proves good, since a bad one spoils them
        if totals is None:
            totals = self._gpu.xp.zeros(REVIEW_TOTALS, np.uint64)
            self._reviewed_mass = 0.0
        self._copy(columns, totals)
        found = Review.of(to_host(totals))
        if not found.is_good(self._phi.integral):
            return None
        mass = found.tally.mass - self._reviewed_mass
        self._reviewed_mass = found.tally.mass
        self._totals = totals
        return mass

    def keep_alive(self) -> None:
        """Have its arrays outlive the kernels that the current session queues."""
        for array in self._limbs, self._weights:
            self._gpu.keep(array)

    def contents(self) -> Encoded | None:
        """Its rows, if it has any. This waits for the tally of their weights."""
        self.keep_alive()
        rows = slice(self._rows)
        return Encoded.of(self._phi, self._limbs[rows], self._weights[rows]) if self._rows else None
