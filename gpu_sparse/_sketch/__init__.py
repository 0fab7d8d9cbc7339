"""`Sketch`, and what stands behind it: batches, y, its rounding history, and saved files."""

from .sketch import Sketch, from_bytes, load
from .window import Window

__all__ = ["Sketch", "Window", "from_bytes", "load"]
