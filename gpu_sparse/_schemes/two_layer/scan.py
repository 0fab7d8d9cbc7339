"""`scan`: Algorithm 1 on a one-layer hash, with every key as a candidate."""

import dataclasses
import math
from fractions import Fraction

import numpy as np

from ..._base.checks import show
from ..._base.types import Host
from ..._columns.keys import key_bits
from ..._core.backends.protocol import rank_scale, to_host
from ..._core.decode import Candidates, Decoder
from ..._core.decode.intervals import unsettled
from ..._core.decode.rounds import Rounds
from ..._core.decode.rows import find_rows
from ..._core.plan import Stage, Tuning
from ..base import MIN_CELLS, flat_size
from .block import NodeBlock
from .decoding.chance import Chance
from .kernels.base import NodeKernels, split_ranks
from .scheme import TwoLayerScheme

_MOST_KEYS = 2**30
_BUDGET_TABLES = 5
_CHEAP_SCANS = 2**29  # cells read by all the scans of a recovery, unless two alone read more
_CLIP = 2.5  # standard deviations
_POOL = 8  # keys for each that a fill asks for
_SETTLING = 4


class Scan(TwoLayerScheme):
    """One signed one-layer hash of single-row cells."""

    name = "scan"
    untunable = ("b1", "d1", "degree", "m", "h")

    def stages(self, k: int, n: int, eps: Fraction, tuning: Tuning) -> tuple[Stage, ...]:
        if n > _MOST_KEYS:
            raise ValueError(
                f"the scan scheme visits every key to recover, so n must be at most 2**30, got "
                f"{show(n)}; scheme='compact' recovers in a time that does not grow with n"
            )
        b2 = tuning.b2 or max(2 * MIN_CELLS, math.ceil(flat_size(k, eps) * 3))
        d2 = tuning.d2 or max(7, (key_bits(n) * 5 // 8) | 1)
        return (Stage(kind="direct", b1=n, d1=1, b2=b2, d2=d2, lanes=1, sparsity=k),)

    def decode(self, decoder: Decoder, k: int, shortcuts: bool) -> None:
        _Rounds(decoder, shortcuts).run(k)

    def fill(self, decoder: Decoder, k: int, shortcuts: bool) -> None:
        _Rounds(decoder, shortcuts, wanted=k).run(k)

    def shape_for(self, rows: int, k: int, n: int, tuning: Tuning) -> Tuning:
        return dataclasses.replace(tuning, d2=tuning.d2 or _BUDGET_TABLES)


def _largest(sizes: Host, count: int) -> Host:
    """The places of the `count` largest, in rising order. Ties go to the earliest."""
    if count >= len(sizes):
        return np.arange(len(sizes))
    cut = np.partition(sizes, -count)[-count]
    taken = sizes > cut
    taken[np.flatnonzero(sizes == cut)[: count - taken.sum()]] = True
    return np.flatnonzero(taken)


class _Rounds(Rounds):
    """A scan keeps many more keys than a round can take, and later rounds look among those."""

    block: NodeBlock

    def __init__(self, decoder: Decoder, shortcuts: bool, wanted: int = 0) -> None:
        super().__init__(decoder, shortcuts)
        stage, self._wanted = self.block.stage, wanted
        self._pool = self.x.limbs
        self._chances: dict[int, Chance] = {}  # the latest, by the moves of the residual
        # A fill is for dense vectors, which no number of scans will explain.
        self._scans = 1 if wanted else max(2, _CHEAP_SCANS // (stage.b1 * stage.d2))

    def _scan(self) -> Host:
        """Renew the pool, and return its keys' medians."""
        x, stage, scale = self.x, self.block.stage, rank_scale(self.decoder.peak)
        count = min(max(_POOL * self._wanted or 2 * stage.b2, stage.b2 // 4, 1), stage.b1)
        # In a dense vector, noise alone lifts a known number of keys past a given size.
        guess = self._chance().level(2 * count) if self._wanted and 8 * count < stage.b1 else 0.0
        assert isinstance(x.kernels, NodeKernels)
        found = x.kernels.heavy_buckets_near(self.block, x.residual, scale, count, guess)
        ranks = to_host(found)[0]
        by_key = np.sort(ranks << 31 | ranks >> 33)[::-1]  # a rank holds its key inverted
        keys, medians = split_ranks(by_key >> 31 | by_key << 33)
        self._pool, self._scans = keys.astype(np.uint64)[:, None], self._scans - 1
        return medians.astype(np.float64) / scale

    def _heavy(self, medians: Host) -> Candidates:
        b2, sizes = self.block.stage.b2, abs(medians)
        heavy = np.flatnonzero(sizes > max(self.decoder.floor, self._chance().level(b2 / 32)))
        heavy = heavy[_largest(sizes[heavy], max(1, b2 // 2))]
        return Candidates(self._pool[heavy], len(heavy))

    def candidates(self, thorough: bool) -> Candidates:
        return self._heavy(self.x.estimate(self._pool) if len(self._pool) else self._scan())

    def hidden_candidates(self) -> Candidates:
        return self._heavy(self._scan()) if self._scans > 0 else Candidates(self._pool[:0], 0)

    def doubtful(self, final: bool) -> Host:
        # Until the end, as many absent keys may pass as the loop can weed out again.
        sizes = abs(self.x.values)
        return np.asarray(sizes <= self._chance().level(self.block.stage.b2 / 32))

    def finish(self, k: int) -> None:
        x, decoder = self.x, self.decoder
        self.refine()
        chance = self._chance()
        # Keys that were chosen by chance took the largest noise with them, and dropping them gives
        # it back, which may show more of them.
        for _ in range(_SETTLING):
            bar = chance.bar(abs(x.values))
            weak = abs(x.values) <= bar
            if not weak.any():
                break
            x.drop(weak)
            chance = self._chance()
        if self._wanted > len(x):
            decoder.chance = bar
            others = self._pool[find_rows(self._pool, x.limbs) < 0]
            amounts = self._clipped_means(others, _CLIP * chance.deviation)
            top = _largest(abs(amounts), self._wanted - len(x))
            top = top[abs(amounts[top]) > decoder.floor]
            decoder.chance = max(bar, abs(amounts[top]).max(initial=0))
            x.move(x.include(others[top]), amounts[top])
        decoder.survey()
        if len(x):
            sizes = abs(x.values).astype(np.float64)
            # A key within the noise may be nothing at all.
            x.noise[:] = np.maximum(chance.half_widths(sizes), sizes * (sizes <= decoder.chance))
            if not self._wanted:  # a fill's values are not medians
                x.noise[:] = np.maximum(x.noise, unsettled(x))

    def _clipped_means(self, limbs: Host, limit: float) -> Host:
        """Among noise from many small entries a mean beats a median, if outliers are cut."""
        x = self.x
        if not limit:
            return x.estimate(limbs)
        cells, minus = self.block.second_layer(0, limbs[:, 0].astype(np.uint32))
        sums = to_host(x.residual[x.kernels.backend.take(self.block.across_tables(cells))])
        means = (sums.clip(-limit, limit) * (1.0 - 2 * minus)).mean(axis=1)
        return np.asarray(np.rint(means) if x.whole else means, x.values.dtype)

    def _chance(self) -> Chance:
        x, stage = self.x, self.block.stage
        if x.moves not in self._chances:
            sample = abs(x.residual[: max(stage.b2, 2**15)].astype(np.float64))
            self._chances = {
                x.moves: Chance(to_host(x.kernels.backend.xp.sort(sample)), stage.d2, stage.b1)
            }
        return self._chances[x.moves]
