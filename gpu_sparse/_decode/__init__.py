"""From y back to keys: identification, the weak system and the top-level loop."""

from .result import Recovery, Round
from .toplevel import Precision, recover
from .weak import point_estimates

__all__ = ["Precision", "Recovery", "Round", "point_estimates", "recover"]
