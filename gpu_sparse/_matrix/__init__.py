"""Φ, computed and never stored: hashing, nodes, cells, and the tables that kernels read."""

from .block import Block
from .nodes import LinkedNodes, WholeKeyNodes, blocks_of
from .words import KeyWords, WordBlock

__all__ = ["Block", "KeyWords", "LinkedNodes", "WholeKeyNodes", "WordBlock", "blocks_of"]
