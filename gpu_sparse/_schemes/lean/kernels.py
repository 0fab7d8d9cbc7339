"""What a backend must do for word cells."""

import abc
import functools
import itertools
from typing import NamedTuple

import numpy as np

from ..._base.types import Array, Host
from ..._core.backends.protocol import Entries, Estimates, Kernels, Survey, to_host
from ..._core.decode.approximation import Found
from ..._core.decode.intervals import vote_evidence
from ..._core.matrix import Block
from ..._core.matrix.hashing import mix64
from ..word_cells import WordBlock
from .block import KeyWords
from .fingerprints import split_keys

_SPLIT_BYTES = 2**24


class Rules(NamedTuple):
    """What a `Peeler` must know of its recovery."""

    k: int
    whole: bool  #: whether estimates are rounded to integers
    floor: float  #: sizes up to this are nothing


class Peeled(NamedTuple):
    """All that the host learns of one step of a `Peeler`."""

    cells: int  #: that decoded to a key
    candidates: int  #: distinct keys among those
    new: int  #: keys that joined x̂
    largest_new: float
    survey: Survey


class Peeler(Found):
    """Holds the keys found so far, and the measurements that they leave unexplained.

    `kth_largest` and `beyond_top` need only answer for the k of its `Rules`.
    """

    @abc.abstractmethod
    def step(self, scale: float | None, bits: float) -> Peeled:
        """With a `scale`, read new keys. Estimate all, and keep those with `bits` of evidence."""


def labels_of(limbs: Host) -> Host:
    """One number for each key, to sort them by. Wide keys share one with a chance of 2^-64."""
    return limbs[:, 0] if limbs.shape[1] == 1 else limbs[:, 0] ^ mix64(limbs[:, 1])


@functools.cache
def evidence_table(lanes: int) -> Host:
    """A cell's bits of evidence for a key, by the lanes that agree and disagree with it."""
    agree, disagree = np.indices((lanes + 1,) * 2)
    return np.where(agree > disagree, vote_evidence(agree, disagree), 0)


class WordKernels(Kernels):
    """The kernels of cells that hold a whole word."""

    def accumulate_strings(self, blocks: tuple[WordBlock, ...], y: Array, entries: Entries) -> int:
        """`accumulate` for long keys, into a head and a body. They are split a part at a time."""
        keys, values = entries.limbs, to_host(entries.values)
        steps = 0
        marks = (keys.offsets[:-1] - keys.offsets[0] + 8 * np.arange(len(keys))) // _SPLIT_BYTES
        starts = [0, *(np.flatnonzero(np.diff(marks)) + 1).tolist(), len(keys)]
        # Splitting allocates, and may fail, so y changes last.
        change = self.backend.zeros(len(y), y.dtype) if len(starts) > 2 else y
        for start, stop in itertools.pairwise(starts):
            own = values[start:stop] if len(values) > 1 else values
            part = entries._replace(limbs=keys[start:stop], values=own)
            steps += self._add_split(blocks, change, self._split(blocks[1], part))
        if change is not y:
            y += change
        return steps + (change is not y)

    def _split(self, body: WordBlock, entries: Entries) -> list[Entries]:
        """The entries of the head, and of the body."""
        split, values = split_keys(body, entries.limbs), entries.values
        amounts = values.repeat(split.sizes) if len(values) > 1 else values
        head = entries._replace(limbs=split.prints)
        return [head, entries._replace(limbs=split.chunks, values=amounts)]

    def _add_split(self, blocks: tuple[WordBlock, ...], y: Array, parts: list[Entries]) -> int:
        steps = self.accumulate(blocks[:1], y, parts[0])
        try:
            return max(steps, self.accumulate(blocks[1:], y, parts[1]))
        except MemoryError:
            self.accumulate(blocks[:1], y, Entries(parts[0].limbs, -parts[0].values))
            raise

    @abc.abstractmethod
    def peeler(self, block: KeyWords, y: Array, rules: Rules) -> Peeler:
        """A peeler that works on the residual `y`, and changes it."""

    @abc.abstractmethod
    def weigh(self, block: KeyWords, y: Array, limbs: Host, bias: Host) -> tuple[Host, Host]:
        """The keys' values, and each one's (tables, 2) lanes above and below zero.

        A cell's estimate is the mean of its sign-corrected lanes, each plus `bias`. Its weight is
        the inverse square of their mean distance from that, so a cell with one key decides alone.
        """

    def estimate(self, block: Block, y: Array, limbs: Host, bias: Host) -> Estimates:
        assert isinstance(block, KeyWords)
        values, votes = self.weigh(block, y, limbs, bias)
        return Estimates(values, *votes.sum(axis=1).T)

    def trial(self, block: KeyWords, y: Array, scale: float, limbs: Host) -> dict[str, list[Host]]:
        peeler = self.peeler(block, y, Rules(3, True, 0.0))
        steps = [peeler.step(reading, 1) for reading in (scale, scale, None)]
        numbers = [[*step[:-1], *step.survey.peaks, step.survey.empty] for step in steps]
        return {"peeling": [np.array(numbers), np.array(peeler.kth_largest(3)), *peeler.entries()]}
