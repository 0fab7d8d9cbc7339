"""The launches of `cuda_kernels/two_layer/dense.cu`, for far more keys than buckets or cells."""

import numpy as np
from numpy import int32 as i32
from numpy import uint64 as u64

from ...._base.types import Array
from ...._core.backends.cuda_runtime import Runtime
from ...._core.backends.sources import THREADS
from ..block import NodeBlock
from ..nodes import DirectNodes

_KEYS_A_BUCKET = 8  # from which sorting the keys is taken to pay
_RUN = 2**14  # sorted keys for a block
_KEYS_A_CELL = 16  # that a block sums before it adds its window of cells to the table
_WINDOW = 4096
_MOST_WINDOWS = 8  # each hashes every key again
_LARGEST_BATCH = 2**27
_BYTES_A_KEY = 32  # its limb, its value, its label and the sort's copy of that


def _by_windows(block: NodeBlock) -> bool:
    return isinstance(block, DirectNodes) and block.stage.lanes == 1


def least_keys(blocks: tuple[NodeBlock, ...]) -> float:
    """The smallest batch of distinct keys that `sums_of` is for."""
    block, stage = blocks[0], blocks[0].stage
    if len(blocks) > 1:
        return np.inf
    if _by_windows(block):
        return _KEYS_A_CELL * stage.b2 if stage.b2 <= _MOST_WINDOWS * _WINDOW else np.inf
    return _KEYS_A_BUCKET * stage.b1


def batch_size(gpu: Runtime, blocks: tuple[NodeBlock, ...]) -> int:
    """A bucket costs its atomics once in a batch, so take up to a quarter of the free memory."""
    if _by_windows(blocks[0]) or least_keys(blocks) > _LARGEST_BATCH:
        return 0
    free: int = gpu.xp.cuda.Device(gpu.number).mem_info[0]
    return min(_LARGEST_BATCH, free // (4 * _BYTES_A_KEY))


def sums_of(gpu: Runtime, block: NodeBlock, limbs: Array, values: Array) -> Array:
    """The block's rows of Φ·x in an array of their own, since sorting allocates, and may fail."""
    stage, count, descriptor = block.stage, len(limbs), gpu.descriptor(block)
    sums, stride = gpu.xp.zeros(stage.rows, values.dtype), u64(len(values) > 1)
    if _by_windows(block):
        run = -(-count // (count // (_KEYS_A_CELL * stage.b2)))
        items = -(-count // run) * -(-stage.b2 // _WINDOW) * stage.d2
        batch = limbs, values, stride, u64(count), u64(run)
        gpu.launch("dense.add_windows", values.dtype, items * THREADS, descriptor, *batch, sums)
        return sums
    labels = gpu.xp.empty(count, u64)
    items = -(-count // _RUN) * -(-stage.d2 * stage.lanes // THREADS)
    for r in map(i32, range(stage.d1)):
        gpu.launch(
            "dense.label_keys", values.dtype, count, descriptor, r, limbs, u64(count), labels
        )
        labels.sort()
        arguments = descriptor, r, limbs, values, stride, labels, u64(count), u64(_RUN), sums
        gpu.launch("dense.add_buckets", values.dtype, items * THREADS, *arguments)
    return sums
