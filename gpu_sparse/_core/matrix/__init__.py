"""What every Φ is made of: hashes, ciphers, and blocks of rows that are computed, never stored."""

from .block import Block, blocks_of

__all__ = ["Block", "blocks_of"]
