"""Φ, computed and never stored: hashing, nodes, cells, and the tables that kernels read."""

from .block import Block
from .nodes import LinkedNodes, WholeKeyNodes, blocks_of

__all__ = ["Block", "LinkedNodes", "WholeKeyNodes", "blocks_of"]
