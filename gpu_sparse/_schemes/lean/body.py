"""Spelling out long keys: from their fingerprints and values, the signs they left in the body.

Each of the 64 lanes is a sparse system y = Σ value · sign + noise over the same graph of chunks and
cells. Belief propagation solves them side by side, taking the other chunks of a cell as Gaussian.
A key whose bytes hash to its fingerprint is confirmed, and subtracted exactly.
"""

import numpy as np

from ..._base import extension
from ..._base.types import Host
from ..word_cells import WordBlock
from . import fingerprints as sp

_PASSES = 64
_STEPS = 4  # of belief propagation between confirmations
_PATIENCE = 3  # passes that confirm nothing before giving up
_LOAD = 2  # chunks for each cell; lighter keys than that are left as noise
_DAMPING = np.float32(0.25)
_FLIPS = 6  # the least certain bits of a key, whose every subset is tried
_FAINT = np.float32(1e-6)  # of a cell's energy: float32 cannot tell a smaller variance from none


def spell_out(
    block: WordBlock, body: Host, prints: Host, values: Host, wanted: int, budget: int
) -> tuple[Host, Host]:
    """Spell out keys, given by falling size, and subtract them from `body`, the block's rows.

    Returns the first keys' chunks, key after key, and which of those keys were confirmed. After
    renewing the beliefs of `budget` chunks, it may care only for the first `wanted` keys.
    """
    ends = np.cumsum((sp.lengths_of(prints) + 7) // 8)
    count = int(np.searchsorted(ends, _LOAD * len(body) // 64, side="right"))
    keys = prints[:count], values[:count]
    found = np.zeros(ends[count - 1] if count else 0, np.uint64), np.zeros(count, bool)
    if extension.native:
        salts = block.first_salts[0]
        extension.native.spell_out(block.descriptor, body, salts, *keys, wanted, budget, *found)
    else:
        _Speller(block, body, *keys).run(*found)
    return found


class _Speller:
    """All the messages of a sweep at once. `cuda_kernels/cpu/lean/speller.h` is its native twin."""

    def __init__(self, block: WordBlock, body: Host, prints: Host, values: Host) -> None:
        self._block, self._prints, self._values = block, prints, values
        self.residual = body.reshape(-1, 64)
        self.lengths = sp.lengths_of(prints)
        self._sizes = (self.lengths + 7) // 8

    def run(self, found: Host, spelled: Host) -> None:
        self._begin(np.arange(len(spelled)))
        self._found, self._spelled, self._places = found, spelled, np.arange(len(found))
        idle = 0
        for _ in range(_PASSES):
            if not len(self._keys) or idle == _PATIENCE:
                return
            beliefs = self._propagate()
            idle = 0 if self._confirm(beliefs) else idle + 1

    def _begin(self, keys: Host) -> None:
        sizes = self._sizes[keys]
        labels = sp.labels_of(self._prints[keys], sizes)
        cells, masks = self._block.locate(np.stack([labels, np.zeros_like(labels)], axis=1))
        self._keys, self._cells = keys, self._block.across_tables(cells).T
        self._masks = _signs(masks.T)  # (tables, chunks, lanes)
        # Padding is known to be zeros, which are plus.
        bits = 8 * (self.lengths[keys].repeat(sizes) - 8 * sp.positions(sizes))
        self._known = np.where(np.arange(64) >= bits[:, None], np.float32(1e4), np.float32(0))
        #: What each chunk tells each of its cells: the expected sign, before the mask.
        self._means = np.broadcast_to(np.tanh(self._known), self._masks.shape).copy()

    def _propagate(self) -> Host:
        """Half the log-likelihood ratio of each bit being zero, as (chunks, lanes)."""
        import scipy.sparse

        values = self._values[self._keys].astype(np.float64).repeat(self._sizes[self._keys])
        tables = []
        for cells in self._cells:
            used, where = np.unique(cells, return_inverse=True)
            # Each cell gets units of its own, so that float32 serves values of any spread.
            lanes = self.residual[used].astype(np.float64)
            units = abs(lanes).max(axis=1)
            np.maximum.at(units, where, abs(values))
            ones, starts = np.ones(len(where), np.float32), np.arange(len(where) + 1)
            adding = scipy.sparse.csc_array((ones, where, starts), shape=(len(used), len(where)))
            own = (values / units[where]).astype(np.float32)[:, None]
            tables.append((where, adding, (lanes / units[:, None]).astype(np.float32), own))
        says = np.zeros_like(self._means)
        for _ in range(_STEPS):
            for t, (where, adding, lanes, own) in enumerate(tables):
                signed = own * self._masks[t]
                mean = signed * self._means[t]
                spread = own * own - mean * mean
                left, doubt = lanes - adding @ mean, adding @ spread
                noise = (left * left - doubt).mean(axis=1, keepdims=True)
                doubt += np.maximum(noise, _FAINT + doubt.mean(axis=1, keepdims=True) / 20)
                says[t] = signed * (left[where] + mean) / np.maximum(doubt[where] - spread, _FAINT)
            beliefs = self._known + says.sum(axis=0)
            self._means *= _DAMPING
            self._means += (1 - _DAMPING) * np.tanh(beliefs - says)
        return np.asarray(beliefs)

    def _confirm(self, beliefs: Host) -> bool:
        """Keep and subtract the keys that hash to their fingerprints. Says if there were any."""
        sizes = self._sizes[self._keys]
        chunks = np.packbits(beliefs < 0, axis=1, bitorder="little").view("<u8")[:, 0]
        right = self._matches(self._keys, sizes, chunks)
        if 4 * right.sum() < len(right):  # the easy ones are gone
            right |= self._mend(~right, chunks, abs(beliefs))
        done = right.repeat(sizes)
        self._found[self._places[done]], self._spelled[self._keys[right]] = chunks[done], True
        self._places = self._places[~done]
        amounts = self._values[self._keys].repeat(sizes)[done, None]
        for cells, masks in zip(self._cells, self._masks, strict=True):
            rows = cells[done, None] * 64 + np.arange(64)
            terms = amounts * (masks[done] * _signs(chunks[done]))
            np.subtract.at(self.residual.reshape(-1), rows.ravel(), terms.ravel())
        self._keys, self._known = self._keys[~right], self._known[~done]
        self._cells, self._masks, self._means = (
            part[:, ~done] for part in (self._cells, self._masks, self._means)
        )
        return bool(right.any())

    def _matches(self, keys: Host, sizes: Host, chunks: Host) -> Host:
        sums = sp.sums_by_key(sp.terms_of(self._block, chunks, sp.positions(sizes)), sizes)
        return np.asarray(
            sp.prints_from(self._block, sums, self.lengths[keys]) == self._prints[keys, 0]
        )

    def _mend(self, wrong: Host, chunks: Host, certainty: Host) -> Host:
        """Try flipping the least certain bits of the `wrong` keys. Corrects `chunks` in place."""
        all_sizes, mended = self._sizes[self._keys], np.zeros(len(wrong), bool)
        wrong = wrong & (all_sizes > 0)
        keys, sizes, rows = (
            self._keys[wrong],
            all_sizes[wrong],
            np.flatnonzero(wrong.repeat(all_sizes)),
        )
        lanes = np.argpartition(certainty[rows], _FLIPS, axis=1)[:, :_FLIPS]
        doubts = np.take_along_axis(certainty[rows], lanes, axis=1).ravel()
        order = np.lexsort((doubts, np.arange(len(keys)).repeat(_FLIPS * sizes)))
        picked = order[_FLIPS * (np.cumsum(sizes) - sizes)[:, None] + np.arange(_FLIPS)]
        places, bits = picked // _FLIPS, np.uint64(1) << lanes.ravel()[picked].astype(np.uint64)
        trial, found = chunks[rows], np.zeros(len(keys), bool)
        for step in range(1, 2**_FLIPS):  # a Gray code: one flip a step
            flip = (step & -step).bit_length() - 1
            trial[places[~found, flip]] ^= bits[~found, flip]
            found = self._matches(keys, sizes, trial)
        chunks[rows], mended[wrong] = trial, found
        return mended


def _signs(limbs: Host) -> Host:
    bits = np.unpackbits(
        np.ascontiguousarray(limbs, "<u8")[..., None].view(np.uint8), axis=-1, bitorder="little"
    )
    return 1 - 2 * bits.view(np.int8)
