"""The ledger as a native hash table, for as long as it is taking updates."""

import numpy as np

from ..._base import extension
from ..._base.types import Host
from ..._columns.keys import encoded
from ..._columns.keys.encoded import EncodedKeys
from .ledger import Accounts, Ledger


class LedgerTable:
    """Takes rows, and prunes whenever it has more than `room` keys."""

    def __init__(self, ledger: Ledger, width: int, room: int, may_round: bool) -> None:
        self._width = width
        self._dtype = ledger.entries.pending.dtype
        kind = "IntegerLedger" if self._dtype.kind == "i" else "FloatLedger"
        self.native = getattr(extension.native, f"{kind}{width}")(room, encoded.random_salts())
        if may_round:
            self.native.allow_rounding()
        floors = np.array([ledger.below, ledger.above], self._dtype).tolist()
        self.native.load(*encoded.as_buffers(ledger.keys), np.stack(ledger.entries), *floors)

    def add(self, keys: EncodedKeys, values: Host) -> None:
        """Add a value for each key, or one for all."""
        self.native.add(*encoded.as_buffers(keys), len(keys), values)

    def ledger(self) -> Ledger:
        """A copy of what it holds."""
        limbs, data, numbers = self.native.contents()
        entries = Accounts(*np.frombuffer(numbers, self._dtype).reshape(4, -1))
        keys = encoded.from_buffers(self._width, limbs, data)
        return Ledger(keys, entries, self.native.below, self.native.above)

    def take_dropped(self) -> tuple[EncodedKeys, Host]:
        """The keys that it has pruned since the last call, and their counts."""
        limbs, data, totals = self.native.take_dropped()
        return encoded.from_buffers(self._width, limbs, data), np.frombuffer(totals, self._dtype)
