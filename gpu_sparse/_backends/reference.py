"""The NumPy backend: slow, readable, and the standard that the native backends are held to."""

import functools
from collections.abc import Callable

import numpy as np

from .._codes.word_code import WEAKEST
from .._matrix import Block, KeyWords
from .._matrix.cells import lane_mean, lane_signs
from .._matrix.products import tiles
from .._support.types import Array, Host
from .._support.values import split
from .protocol import (
    Backend,
    Decoded,
    Estimates,
    Survey,
    WordKernels,
    collect,
    split_ranks,
    to_host,
)

_SCAN_ENTRIES = 2**20


def _median(rows: Host) -> Host:
    """The median of each row, by sorting, which beats `np.median` on short rows."""
    ordered, count = np.sort(rows, axis=1), rows.shape[1]
    return np.asarray((ordered[:, (count - 1) // 2] + ordered[:, count // 2]) / 2)


def add_entries(
    blocks: tuple[Block, ...], y: Host, words: Array, values: Array, repeats: bool, grid: float
) -> int:
    """y += Φ·x, entry by entry."""
    words, values = to_host(words), np.broadcast_to(to_host(values), len(words))
    if repeats:
        words, inverse = np.unique(words, axis=0, return_inverse=True)
        totals = np.zeros((2, len(words)), values.dtype)
        for total, part in zip(totals, split(values, grid) if grid else [values], strict=False):
            np.add.at(total, inverse.ravel(), part)
        values = totals.sum(axis=0)
    values = values.astype(y.dtype)
    for block in blocks:
        lanes = np.arange(block.stage.lanes)
        for tile in tiles((block,), len(words)):
            for cells, signs in block.entries(words[tile]):
                rows = cells[..., None] * len(lanes) + lanes
                terms = signs * values[tile, None, None]
                np.add.at(y[block.rows], rows.ravel(), terms.ravel())
    return 1


def _wide_mean(lanes: Host) -> Host:
    """The mean along the last axis, added in the order of `wide_mean` in words.cuh."""
    eighths = np.split(lanes, lanes.shape[-1] // 8, axis=-1)
    return np.asarray(lane_mean(functools.reduce(np.add, eighths)) / len(eighths))


def _survey(block: Block, y: Host, floor: float, mean: Callable[[Host], Host]) -> Survey:
    peaks, empty = [], 0
    for table in y[block.rows].reshape(-1, *block.shape[2:]):
        sizes = mean(abs(table.astype(np.float64)))
        peaks.append(sizes.max())
        empty += int((sizes <= floor).sum())
    return Survey(np.array(peaks), empty)


class NumpyWords(WordKernels):
    """Each step of `lean`."""

    def accumulate(
        self,
        blocks: tuple[Block, ...],
        y: Array,
        words: Array,
        values: Array,
        repeats: bool,
        grid: float = 0.0,
    ) -> int:
        return add_entries(blocks, y, words, values, repeats, grid)

    def survey(self, block: Block, y: Array, floor: float) -> Survey:
        return _survey(block, y, floor, _wide_mean)

    def read(self, block: KeyWords, y: Array, scale: float, floor: float) -> Host:
        lanes = y[block.rows].reshape(-1, block.stage.lanes).astype(np.float64)
        cells = np.flatnonzero((abs(lanes) <= floor).sum(axis=1) <= WEAKEST)
        sizes = (abs(lanes[cells]) * scale).astype(np.float32).view(np.uint32) >> 6
        weakest = np.argsort(sizes, axis=1, kind="stable")[:, :WEAKEST]
        messages, decoded = block.code.decode(lanes[cells], weakest)
        keys, exists = block.keys_in(*np.divmod(cells, block.stage.b2), messages)
        return np.asarray(keys[decoded & exists, None])

    def weigh(self, block: Block, y: Array, words: Host, bias: Host) -> tuple[Host, Host]:
        ((cells, signs),) = block.entries(words)
        lanes = y[block.rows].reshape(-1, block.stage.lanes)[cells] * signs
        lanes = (lanes + bias[:, None, None]).astype(np.float64)
        means = _wide_mean(lanes)
        spreads = _wide_mean(abs(lanes - means[..., None]))
        least = spreads.min(axis=1, keepdims=True)
        best = np.take_along_axis(means, spreads.argmin(axis=1)[:, None], axis=1)
        weights = np.divide(least, spreads, out=np.ones_like(spreads), where=spreads > least) ** 2
        shift, total = (
            functools.reduce(np.add, part.T) for part in (weights * (means - best), weights)
        )
        votes = np.stack([(lanes > 0).sum(axis=2), (lanes < 0).sum(axis=2)], axis=2)
        return best[:, 0] + shift / total, votes.astype(np.int32)


class NumpyBackend(Backend):
    """Every step as the paper states it."""

    device = "numpy"
    batch_cells = 2**21
    words = NumpyWords()

    def accumulate(
        self,
        blocks: tuple[Block, ...],
        y: Array,
        words: Array,
        values: Array,
        repeats: bool,
        grid: float = 0.0,
    ) -> int:
        return add_entries(blocks, y, words, values, repeats, grid)

    def survey(self, block: Block, y: Array, floor: float) -> Survey:
        return _survey(block, y, floor, lane_mean)

    def heavy_buckets(self, block: Block, y: Array, scale: float, count: int) -> Array:
        """Algorithm 1 on each repetition's signal of length B1, with I = [B1]."""
        tables, step = np.arange(block.scan_tables), max(count, _SCAN_ENTRIES // block.stage.d2)
        result = []
        for repetition, measured in enumerate(y[block.rows].reshape(block.shape)):
            sums = (measured[: len(tables), :, 0] * scale).astype(np.float32)
            best = np.zeros(0, np.uint64)
            for start in range(0, block.stage.b1, step):
                buckets = np.arange(start, min(start + step, block.stage.b1), dtype=np.uint32)
                cells, masks = (
                    a[:, : len(tables)] for a in block.second_layer(repetition, buckets)
                )
                medians = _median(sums[tables, cells] * lane_signs(masks, 1)[..., 0])
                sizes = abs(medians).view(np.uint32).astype(np.uint64)
                ranks = sizes << 33 | (~buckets).astype(np.uint64) << 1 | (medians < 0)
                best = np.partition(np.concatenate([best, ranks]), -count)[-count:]
            result.append(best)
        return np.stack(result)

    def decode_buckets(
        self, block: Block, y: Array, scale: float, floor: float, ranks: Array
    ) -> Decoded:
        stage = block.stage
        messages = np.zeros((*ranks.shape, stage.blocks * stage.symbols), np.uint8)
        decoded = np.zeros(ranks.shape, bool)
        for repetition, measured in enumerate(y[block.rows].reshape(block.shape)):
            buckets, medians = split_ranks(ranks[repetition])
            heavy = np.flatnonzero(abs(medians) > np.float32(floor * scale))
            cells, masks = block.second_layer(repetition, buckets[heavy])
            lanes = (measured[np.arange(stage.d2), cells] * scale).astype(np.float32)
            lanes *= lane_signs(masks, stage.lanes)
            symbols, distances = block.cells.read(lanes, medians[heavy])
            found, ok = block.inner.decode_soft(
                symbols.reshape(-1, stage.length), distances.reshape(-1, stage.length)
            )
            messages[repetition, heavy] = found.reshape(-1, messages.shape[2])
            decoded[repetition, heavy] = ok.reshape(-1, stage.blocks).all(axis=1)
        return collect(ranks, messages, decoded)

    def estimate(self, block: Block, y: Array, words: Host, bias: Host) -> Estimates:
        """Algorithm 1 with I = these keys."""
        measured = y[block.rows].reshape(-1, block.stage.lanes)
        medians, votes = np.zeros(len(words)), np.zeros((2, len(words)), np.int32)
        for tile in tiles((block,), len(words)):
            parts = block.entries(words[tile])
            lanes = np.concatenate([measured[cells] * signs for cells, signs in parts], axis=1)
            lanes = (lanes + bias[tile, None, None]).astype(np.float64)
            medians[tile] = _median(lane_mean(lanes))
            votes[:, tile] = (lanes > 0).sum(axis=(1, 2)), (lanes < 0).sum(axis=(1, 2))
        return Estimates(medians, *votes)
