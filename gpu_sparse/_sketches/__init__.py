"""What users hold, `Sketch` and `Window`, with their measurements and their saved form."""

from .sketch import Sketch, from_bytes, load
from .window import Window

__all__ = ["Sketch", "Window", "from_bytes", "load"]
