"""The parts that schemes are made of: identification, the weak system, intervals and the result."""

from .decoder import Decoder, Names, Precision
from .result import Recovery, Round
from .weak import Approximation, point_estimates

__all__ = ["Approximation", "Decoder", "Names", "Precision", "Recovery", "Round", "point_estimates"]
