"""The paper's three algorithms as it states them. The `paper` scheme runs these.

The other schemes reuse their parts in one loop on one matrix: `Rounds` in `_core/decode/rounds.py`.
"""

import numpy as np

from ...._base.types import Host
from ...._core.decode import Approximation, Candidates, Decoder
from ...._core.decode.intervals import after_selection, noise_level
from ...._core.matrix import Block
from .identify import Reader, linked_keys


def algorithm_1(x: Approximation, block: Block, candidates: Host) -> tuple[Host, Host, Host]:
    """The weak recovery system: each candidate's median over its cells, and the top O(s) of those.

    Returns their limbs, their values, and the half-widths of the values' intervals.
    """
    medians, count = x.estimate(candidates, block), 2 * block.stage.sparsity
    top = np.argsort(-abs(medians), kind="stable")[:count]
    noise = after_selection(abs(medians), np.full(len(medians), noise_level(x, block)), count)
    return candidates[top], medians[top], noise[top]


def algorithm_2(decoder: Decoder, block: Block) -> Candidates:
    """The encoding/decoding paradigm: inner decoding in each repetition, then outer decoding.

    Its encoding half is part of Φ, in `LinkedNodes.fields` and `NodeBlock.codewords`.
    """
    nodes = Reader.of(decoder, block, block.stage.b2).by_sums()
    return linked_keys(block, nodes, shortcuts=False)


def algorithm_3(decoder: Decoder) -> None:
    """The top-level system: at each level identify, estimate, and move x' from μ into x̂."""
    x = decoder.x
    for identifying, estimating in zip(x.blocks[::2], x.blocks[1::2], strict=True):
        found = Candidates(x.limbs[:0]) if decoder.explained else algorithm_2(decoder, identifying)
        if len(found.limbs):
            limbs, values, noise = algorithm_1(x, estimating, found.limbs)
            index = x.include(limbs)
            x.noise[index] = noise
            x.move(index, values)
            x.drop(abs(x.values) <= decoder.floor)
            decoder.survey()
        decoder.record(found.counts, x)
