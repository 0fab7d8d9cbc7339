"""Φ, computed and never stored: hashing, messages, and the tables that kernels read."""

from .block import Block, blocks_of

__all__ = ["Block", "blocks_of"]
