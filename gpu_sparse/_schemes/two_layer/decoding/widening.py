"""The rounds of `robust`: a few repetitions first, then all, and before giving up more buckets."""

import collections
import itertools
from collections.abc import Iterator

from ...._core.decode import Candidates, Decoder
from ..nodes import LinkedNodes
from .graph import Nodes
from .identify import Reader
from .rounds import LinkedRounds, NodeRounds, WholeKeyRounds

_FACTOR = 8  # by which each step widens the reading
_MOST_BUCKETS = 2**24  # of a repetition at once, which bounds the memory
#: Work is counted in scans of one repetition's buckets. An ordinary recovery takes 10 to 20.
_WORK = 900
_DECODING = 60  # the work of decoding every bucket of a repetition


class Widening(NodeRounds):
    """Each round reads a few repetitions, and the next round others. All are the last resort."""

    patience, top_only = 2, True

    def __init__(self, decoder: Decoder, shortcuts: bool) -> None:
        super().__init__(decoder, shortcuts)
        self._turns, self._work = itertools.count(), 0.0

    def few(self, turn: int) -> list[range]:
        """The repetitions to read in a round, as runs."""
        first = 2 * turn % self.block.stage.d1
        return [range(first, min(first + 2, self.block.stage.d1))]

    def candidates(self, thorough: bool) -> Candidates:
        if not self.shortcuts:
            return super().candidates(thorough)
        runs = self.few(next(self._turns))
        if not self._affords(sum(map(len, runs))):
            return Candidates(self.x.limbs[:0])
        return self.keys_of(Nodes.union([self.reader(thorough).by_sums(run) for run in runs]))

    def hidden_candidates(self) -> Candidates:
        affordable = self._affords(2 * self.block.stage.d1)
        return super().hidden_candidates() if affordable else Candidates(self.x.limbs[:0])

    def _affords(self, work: float) -> bool:
        """Whether the recovery has work left to begin with. `shortcuts=False` has no limit."""
        self._work += work
        return self._work - work < _WORK or not self.shortcuts

    def iterate(self, k: int) -> None:
        super().iterate(k)
        readings = self.wider_readings()
        while self._may_break_the_bound(k) and any(self._takes_new(each, k) for each in readings):
            super().iterate(k)

    def wider_readings(self) -> Iterator[Candidates]:
        """Ever more buckets of a few repetitions at a time, up to every bucket of every one.

        Empty buckets that share cells with a signal can outrank all of its own.
        """
        stage, count = self.block.stage, self.buckets(thorough=True)
        while count < min(stage.b1, _MOST_BUCKETS):
            count = min(count * _FACTOR, stage.b1, _MOST_BUCKETS)
            unread = set(range(stage.d1))
            for runs in map(self.few, range(stage.d1)):
                if not unread & set(rows := list(itertools.chain(*runs))):
                    continue
                unread -= set(rows)
                if not self._affords(len(rows) * (1 + _DECODING * count / stage.b1)):
                    return
                reader = Reader.of(self.decoder, self.block, count)
                yield self.keys_of(Nodes.union([reader.by_lanes(run) for run in runs]))

    def _takes_new(self, found: Candidates, k: int) -> bool:
        bar, step = self.x.kth_largest(k), self.take(found)
        if step.new:
            self.decoder.record(step.counts, self.x)
        return step.largest_new > bar

    def _may_break_the_bound(self, k: int) -> bool:
        """Whether keys that are hidden in the residual could cost half of what ε allows.

        That takes large cells among small ones. Where next to no cell is small, the residual is a
        dense tail, whose mass is far more than its cells show.
        """
        decoder, x, stage = self.decoder, self.x, self.block.stage
        bar, eps = x.kth_largest(k), decoder.plan.eps
        if decoder.explained or decoder.hidden <= bar or (decoder.until_found and len(x)):
            return False
        mean, cells = (
            float(abs(x.residual).sum(dtype=float)) / stage.rows,
            stage.rows // stage.lanes,
        )
        if 20 * x.survey(mean / 2).empty < cells:
            return False
        large = stage.b2 * (1 - x.survey(bar).empty / cells)
        cost = min(2 * large, k) * (decoder.hidden - bar)
        return 2 * cost * (1 + eps) > eps * (mean * stage.b2 + x.beyond_top(k))


class WideningWholeKeys(Widening, WholeKeyRounds):
    """Where any node gives a key."""


class WideningLinked(Widening, LinkedRounds):
    """Where nodes are linked."""

    def few(self, turn: int) -> list[range]:
        """A key needs nodes that are neighbours, so take those nearest to one repetition."""
        assert isinstance(self.block, LinkedNodes)
        stage, root = self.block.stage, turn % self.block.stage.d1
        reached, queue = {root: None}, collections.deque([root])
        while queue and len(reached) < 3 * stage.nodes_per_key:
            fresh = [r for r in self.block.neighbours[queue.popleft()].tolist() if r not in reached]
            reached.update(dict.fromkeys(fresh))
            queue.extend(fresh)
        return [range(r, r + 1) for r in reached]
