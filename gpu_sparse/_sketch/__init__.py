"""`Sketch`, and what stands behind it: batches, y, its rounding history, and saved files."""

from .sketch import Sketch, from_bytes, load

__all__ = ["Sketch", "from_bytes", "load"]
