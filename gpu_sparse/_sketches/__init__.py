"""What users hold, `TopK`, `Sketch` and `Window`, with their state and their saved form."""

from .holder import from_bytes, load
from .sketch import Sketch
from .top_k import TopK
from .window import Window

__all__ = ["Sketch", "TopK", "Window", "from_bytes", "load"]
