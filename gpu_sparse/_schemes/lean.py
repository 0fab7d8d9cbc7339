"""`lean`: one hash layer of cells that each hold a whole codeword, decoded by peeling.

The head takes keys of up to 64 bits. A longer key puts a fingerprint there, and its bytes in a
body.
"""

import contextlib
import dataclasses
import functools
import math
from fractions import Fraction

import numpy as np

from .._backends.protocol import Peeled, Peeler, PeelingRules, rank_scale, to_host
from .._codes.word_code import LEAST_CHECKS
from .._decode import Decoder, Names
from .._decode.body import Speller
from .._decode.identify import Candidates, vote_evidence
from .._decode.intervals import noise_level
from .._decode.rounds import Rounds, Step
from .._decode.rows import distinct_rows
from .._keys import KeyType, key_bits, ragged_codec
from .._matrix import KeyWords, WordBlock, blocks_of
from .._plan import Plan, Stage, Tuning, sizing
from .._support.types import Host
from .base import Scheme

_TABLES = 3
_HEAD_CELLS = Fraction(5, 9)  # in a table, for each entry of the hardest flat signal
_BODY_CELLS = Fraction(74, 100)  # in a table, for each of the head's and each chunk of a mean key
_LEAST_BODY = 1024  # room for one key of the greatest length
_ADMISSION_BITS = 1  # of evidence beyond what its own cell can give, to estimate a key at all
_CERTAINTY_BITS = 24  # and to list it


class Lean(Scheme):
    """Three tables of 32 or 64 lanes, and for long keys three more."""

    name = "lean"
    most_key_bytes = 1024
    untunable = ("b1", "d1", "d2", "degree", "m", "h")
    takes_tuples = True

    def stages(self, k: int, n: int, eps: Fraction, tuning: Tuning) -> tuple[Stage, ...]:
        b2 = tuning.b2 or max(sizing.MIN_CELLS, int(sizing.flat_size(k, eps) * _HEAD_CELLS))
        if b2 < 2**LEAST_CHECKS:
            raise ValueError(f"b2 must be at least {2**LEAST_CHECKS} in the lean scheme, got {b2}")
        lanes = 32 if key_bits(n) <= 32 else 64
        return (
            Stage(kind="key words", b1=2**lanes, d1=1, b2=b2, d2=_TABLES, lanes=lanes, sparsity=k),
        )

    def stages_for(
        self, keys: KeyType, key_bytes: int | None, k: int, n: int, eps: Fraction, tuning: Tuning
    ) -> tuple[Stage, ...]:
        if keys in ("index", "int64") and n <= 2**64:
            return self.stages(k, n, eps, tuning)
        (head,) = self.stages(k, 2**64, eps, tuning)
        b2 = math.ceil(head.b2 * _BODY_CELLS * _mean_chunks(keys, key_bytes, n))
        return head, dataclasses.replace(
            head, kind="chunk words", b2=max(b2, 0 if tuning.b2 else _LEAST_BODY)
        )

    def shape_for(self, rows: int, k: int, n: int, tuning: Tuning) -> Tuning:
        return tuning

    def spells(self, plan: Plan) -> bool:
        return len(plan.stages) > 1

    def decode(self, decoder: Decoder, k: int, shortcuts: bool) -> None:
        x, (block,) = decoder.x, decoder.x.blocks
        assert isinstance(block, KeyWords)
        rules = PeelingRules(k, x.whole, decoder.floor, _evidence_table(block.stage.lanes))
        peeler = x.backend.words.peeler(block, x.residual, rules)
        (_DeviceRounds(decoder, peeler) if peeler else _Rounds(decoder, shortcuts)).run(k)

    def names(self, decoder: Decoder, plan: Plan) -> Names:
        if not self.spells(plan):
            return super().names(decoder, plan)
        x, body, codec = decoder.x, blocks_of(plan)[-1], ragged_codec(plan.keys, plan.n)
        assert isinstance(body, WordBlock)
        speller = Speller(body, to_host(x.residual[body.rows]), x.words, x.values)
        speller.run()
        keys, valid = np.empty(len(x.words), object), np.zeros(len(x.words), bool)
        for position, data in speller.spelled.items():
            with contextlib.suppress(ValueError):
                keys[position], valid[position] = codec.decode(data), True
        complete = abs(speller.residual.astype(np.float64)).mean(axis=1).max() <= decoder.floor
        return Names(keys, valid, speller.lengths, bool(complete))


def _mean_chunks(keys: KeyType, key_bytes: int | None, n: int) -> Fraction:
    """Eight-byte chunks in a key. Where lengths vary, the last is half empty on average."""
    if keys == "index":
        return Fraction(2 * -(-key_bits(n) // 64) + 1, 2)
    parts = keys if isinstance(keys, tuple) else (keys,)
    fixed = {"index": 8, "int64": 8, "ip": 16}
    size = sum(fixed.get(part, key_bytes or 0) + 2 for part in parts) - 2
    return max(Fraction(2 * size + 7, 16), Fraction(1))


@functools.cache
def _evidence_table(lanes: int) -> Host:
    """A cell's bits of evidence for a key, by the lanes that agree and disagree with it."""
    agree, disagree = np.indices((lanes + 1,) * 2)
    return np.where(agree > disagree, vote_evidence(agree, disagree), 0)


class _Rounds(Rounds):
    def run(self, k: int) -> None:
        super().run(k)
        if self.decoder.explained and self.decoder.peak:
            self.refine()  # estimates converge in steps, and the floor is well above rounding

    def candidates(self, thorough: bool) -> Candidates:
        assert isinstance(self.block, KeyWords)
        scale = rank_scale(self.decoder.peak)
        words = self.x.backend.words.read(self.block, self.x.residual, scale, self.decoder.floor)
        return Candidates(distinct_rows(words), len(words))

    def admit(self, words: Host) -> Host:
        return words[
            self._evidence(words, np.zeros(len(words), self.x.values.dtype)) >= _ADMISSION_BITS
        ]

    def doubtful(self, final: bool) -> Host:
        bar = _CERTAINTY_BITS if final else _ADMISSION_BITS
        return self._evidence(self.x.words, self.x.values) < bar

    def _evidence(self, words: Host, values: Host) -> Host:
        """Bits beyond a word's own, cell by cell: one that a larger key fills says nothing."""
        estimates, votes = self.x.backend.words.weigh(self.block, self.x.residual, words, values)
        votes = np.where(estimates[:, None, None] < 0, votes[..., ::-1], votes)
        lanes = self.block.stage.lanes
        return np.asarray(_evidence_table(lanes)[votes[..., 0], votes[..., 1]].sum(axis=1) - lanes)


class _DeviceRounds(_Rounds):
    """The same steps with x̂ on a GPU. The host sees a few numbers of each, and x̂ at the end."""

    def __init__(self, decoder: Decoder, peeler: Peeler) -> None:
        super().__init__(decoder, shortcuts=True)
        self._peeler, self._last = peeler, Peeled(0, 0, 0, 0.0, 0, 0.0, decoder.cells)

    @property
    def size(self) -> int:
        return self._last.keys

    def kth_largest(self, k: int) -> float:
        return self._last.kth_largest

    def beyond_top(self, k: int) -> float:
        return self._peeler.beyond_top()

    def step(self, thorough: bool, last_resort: bool) -> Step:
        last = self._peel(rank_scale(self.decoder.peak), _ADMISSION_BITS)
        return Step((last.cells, 0, 0, last.candidates), last.new, last.largest_new)

    def refine(self, final: bool = False) -> None:
        if self.size:
            self._peel(None, _CERTAINTY_BITS if final else _ADMISSION_BITS)

    def run(self, k: int) -> None:
        super().run(k)
        if self.decoder.explained:
            self._fetch(0.0)

    def finish(self, k: int) -> None:
        self.refine(final=True)
        self._fetch(noise_level(self.x, 0))

    def _peel(self, scale: float | None, bits: int) -> Peeled:
        self._last = self._peeler.step(scale, bits)
        self.decoder.cells = self._last.survey
        return self._last

    def _fetch(self, noise: float) -> None:
        self.x.words, self.x.values = self._peeler.entries()
        self.x.noise = np.full(self.size, noise)
