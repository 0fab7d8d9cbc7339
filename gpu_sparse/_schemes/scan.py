"""`scan`: Algorithm 1 on a one-layer hash, with every key as a candidate."""

import math
from fractions import Fraction

import numpy as np

from .._backends.protocol import rank_scale, split_ranks, to_host
from .._decode import Decoder
from .._decode.identify import Candidates
from .._decode.rounds import Rounds
from .._keys import key_bits
from .._plan import Stage, Tuning, sizing
from .._support.checks import show
from .._support.types import Host
from .base import Scheme

_MOST_KEYS = 2**30


class Scan(Scheme):
    """One signed one-layer hash of single-row cells."""

    name = "scan"
    untunable = ("b1", "d1", "degree", "m", "h")

    def stages(self, k: int, n: int, eps: Fraction, tuning: Tuning) -> tuple[Stage, ...]:
        if n > _MOST_KEYS:
            raise ValueError(
                f"the scan scheme visits every key to recover, so n must be at most 2**30, got "
                f"{show(n)}; scheme='compact' recovers in a time that does not grow with n"
            )
        b2 = tuning.b2 or max(2 * sizing.MIN_CELLS, math.ceil(sizing.flat_size(k, eps) * 3))
        d2 = tuning.d2 or max(7, (key_bits(n) * 5 // 8) | 1)
        return (Stage(kind="direct", b1=n, d1=1, b2=b2, d2=d2, lanes=1, sparsity=k),)

    def decode(self, decoder: Decoder, k: int, shortcuts: bool) -> None:
        _Rounds(decoder, shortcuts).run(k)


class _Rounds(Rounds):
    def candidates(self, thorough: bool) -> Candidates:
        x, stage, scale = self.x, self.block.stage, rank_scale(self.decoder.peak)
        count = min(max(1, stage.b2 // 2), stage.b1)
        ranks = x.backend.heavy_buckets(self.block, x.residual, scale, count)
        keys, medians = split_ranks(to_host(ranks)[0])
        bar = max(self.decoder.floor, self._chance_level(stage.b2 / 32))
        heavy = abs(medians) > np.float32(bar * scale)
        return Candidates(np.sort(keys[heavy]).astype(np.uint64)[:, None], int(heavy.sum()))

    def doubtful(self, final: bool) -> Host:
        # Until the end, as many absent keys may pass as the loop can weed out again.
        stage = self.block.stage
        allowed = 1 + stage.sparsity / 100 if final else stage.b2 / 32
        return np.asarray(abs(self.x.values) <= self._chance_level(allowed))

    def _chance_level(self, allowed: float) -> float:
        """The size that the medians of only `allowed` absent keys are expected to pass.

        An absent key's signed cells are random draws from the tables. If a share q of the cells is
        larger than τ, its median is when most of them are, with one sign: a binomial tail in q / 2.
        """
        stage, most = self.block.stage, (self.block.stage.d2 + 1) // 2
        log_share = math.log(allowed / (2 * stage.b1)) - math.log(math.comb(stage.d2, most))
        share = min(1.0, 2 * math.exp(log_share / most))
        sample = self.x.residual[: max(stage.b2, 2**15)]
        sizes = self.x.backend.xp.sort(abs(sample.astype(np.float64)))
        return float(sizes[int((1 - share) * (len(sizes) - 1))])
